!> The pieces and the nonlinear constraints, linearized at the centre: the subproblem that they
!! pose, its solution, and the certificate that its multipliers give.
!!
!! The pieces' gradients are the run's own, which stay those of the centre while points are tried.
!! A run without pieces has f as its only one. Its trials bring gradients, so the centre's is kept.
module nonsmooth_linearization
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use nonsmooth_kinds, only: wp
   use nonsmooth_absolute_sum, only: absolute_sum_solver
   use nonsmooth_arena, only: arena
   use nonsmooth_constraint_rows, only: constraint_rows, relaxation
   use nonsmooth_cuts, only: objective
   use nonsmooth_feasibility, only: excess_of, nearer_side
   use nonsmooth_kernels, only: add_product, add_scaled, copy, dot, multiply, multiply_transposed, &
                                norm
   use nonsmooth_kink_test, only: secant, secant_of
   use nonsmooth_metric, only: factored_metric
   use nonsmooth_qp, only: both_sides, metric_changed, qp_problem, qp_settings, qp_solver, &
                           solve_qp, upper_side
   use nonsmooth_run, only: run_sizes
   use nonsmooth_sqp_constants, only: longest_correction, penalty_margin, penalty_memory
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: linearization, next_penalty

   type :: linearization
      type(qp_problem) :: problem  !! with nonlinear constraints, their rows follow the linear ones
      type(constraint_rows) :: rows
      type(absolute_sum_solver) :: summed
      type(qp_solver) :: qp  !! for a sum, a view of that solver's
      real(wp), pointer, contiguous :: trial_values(:) => null(), trial_gradients(:, :) => null()
      real(wp), pointer, contiguous :: centre(:) => null()
      integer, pointer :: slot => null()  !! of the cut of f there
      integer, pointer :: source => null()  !! the evaluation there
      real(wp), pointer, contiguous :: values(:) => null()  !! of the pieces there
      real(wp), pointer :: f => null()  !! there
      real(wp), pointer :: share => null()  !! of the violations, that the last solution removes
      !> A step longer than this, in the norm of the quotients, is absurd.
      real(wp), pointer, contiguous :: credible(:) => null()
      ! Of the last solution that was adopted.
      real(wp), pointer, contiguous :: weights(:) => null(), multipliers(:) => null()
      real(wp), pointer, contiguous :: penalties(:) => null()  !! above those, and slow to fall
   contains
      procedure, non_overridable :: lay_out, pose, recentre, solve, solve_shifted, adopt
      procedure, non_overridable :: jacobian_change, lagrangian_gradient, penalty
      procedure, non_overridable :: way_to_constraints, is_maratos_step, secant_to_trial
   end type linearization

contains

   subroutine lay_out(self, memory, sizes, is_sum)
      class(linearization), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      logical, intent(in) :: is_sum

      associate (n => sizes%n, m => max(sizes%pieces, 1), rows => sizes%rows + sizes%nonlinear)
         if (sizes%pieces == 0) call memory%take(self%problem%gradients, n, 1)
         if (is_sum) then
            call self%summed%lay_out(memory, n, m, rows, sizes%bounds /= 0)
            self%qp = self%summed%qp
         else
            ! Every gradient changes from one solve to the next, so a Gram matrix would not last.
            call self%qp%lay_out(memory, n, m, rows, sizes%bounds /= 0, cache_gram=.false.)
            call memory%take(self%problem%sides, m)
         end if
         call self%rows%lay_out(memory, sizes, kept=0)
         call memory%take(self%problem%row_values, rows)
         call memory%take(self%problem%values, m)
         call memory%take(self%problem%metric%matrix, n, n)
         call memory%take(self%centre, n)
         call memory%take(self%slot, "centre_slot")
         call memory%take(self%source, "centre_source")
         call memory%take(self%values, m)
         call memory%take(self%f, "sqp_f")
         call memory%take(self%share, "sqp_share")
         call memory%take(self%credible, n)
         call memory%take(self%weights, m, "piece_weights")
         call memory%take(self%multipliers, sizes%nonlinear)
         call memory%take(self%penalties, sizes%nonlinear)
      end associate
   end subroutine lay_out

   !> Complete the problem's views.
   subroutine pose(self, run)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(in) :: run

      associate (problem => self%problem)
         problem%pieces = size(self%values)
         if (run%sizes%pieces > 0) then
            self%trial_values => run%pieces
            self%trial_gradients => run%jacobian
            problem%gradients => run%jacobian
         else
            call c_f_pointer(c_loc(run%f), self%trial_values, [1])
            self%trial_gradients(1:run%sizes%n, 1:1) => run%g
         end if
         problem%metric%form = factored_metric
         problem%x => self%centre
         problem%region = self%rows%region
         if (run%sizes%nonlinear == 0) problem%region = run%region
         problem%region%bounded = run%region%bounded
         problem%region%lower => run%region%lower
         problem%region%upper => run%region%upper
      end associate
   end subroutine pose

   !> The trial point, which has its derivatives, becomes the centre.
   subroutine recentre(self, run)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      if (run%sizes%nonlinear > 0) call self%rows%region%copy_rows(run%region)
      call self%rows%recentre(run, self%qp, self%centre)
      call copy(run%x, self%centre)
      call copy(self%trial_values, self%values)
      if (run%sizes%pieces == 0) call copy(run%g, self%problem%gradients(:, 1))
      call run%region%evaluate_rows(self%centre, self%problem%row_values)
      self%f = run%f
      self%slot = run%cuts%newest
      self%source = run%evaluations
      if (all(run%x == run%best_x)) self%source = run%best_source
      if (.not. run%outer%is_sum) then
         self%problem%sides = merge(both_sides, upper_side, run%outer%is_two_sided())
      end if
   end subroutine recentre

   !> With a new metric. The solution is left in self%qp.
   subroutine solve(self, run, share, solved)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: share  !! of the violations, that the step is to remove if it can
      logical, intent(out) :: solved

      call copy(self%values, self%problem%values)
      self%rows%bends = 0
      self%share = share
      call metric_changed(self%qp)
      call solve_posed(self, run, solved)
   end subroutine solve

   !> Again, with each function shifted by what its linearization has missed at the trial point.
   !! Where that has no pieces, theirs stay as they are.
   subroutine solve_shifted(self, run, margin, solved)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: margin  !! the share of an inequality's miss to keep inside it
      logical, intent(out) :: solved
      real(wp) :: step(run%sizes%n)
      integer :: k

      step = run%x - self%centre
      if (run%failures == 0) then
         call multiply_transposed(self%problem%gradients, step, self%problem%values)
         self%problem%values = self%trial_values - self%problem%values
      end if
      associate (rows => self%rows)
         rows%bends = rows%bends_at_trial(run, self%centre)
         do k = 1, rows%count
            if (margin == 0 .or. rows%is_equality(run, k)) cycle
            rows%bends(k) = rows%bends(k) + nearer_side(run, k, run%constraints(k)) &
                            *(margin*abs(rows%bends(k)) + rows%roundings(k))
         end do
      end associate
      call solve_posed(self, run, solved)
   end subroutine solve_shifted

   subroutine solve_posed(self, run, solved)
      type(linearization), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: solved
      type(qp_settings) :: settings
      type(relaxation) :: relaxed

      relaxed%share = self%share
      associate (qp => self%qp)
         do while (relaxed%is_open)
            call self%rows%set_limits(run, relaxed, settings%x_is_feasible)
            if (run%outer%is_sum) then
               call self%summed%solve(self%problem, run%outer%slopes, settings)
            else
               call solve_qp(qp, self%problem, settings)
            end if
            call self%rows%take_solution(run, qp, self%f - qp%s%level, &
                                         -dot(qp%aggregate, qp%direction), &
                                         norm(qp%direction/self%credible) > 1, relaxed)
         end do
      end associate
      self%share = relaxed%share
      solved = relaxed%is_solved
   end subroutine solve_posed

   !> With the adopted multipliers and the run's present derivatives, less its constant part.
   subroutine lagrangian_gradient(self, run, gradient)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(out) :: gradient(:)
      integer :: j

      gradient = 0
      do j = 1, size(self%weights)
         if (self%weights(j) == 0) cycle
         call add_scaled(self%weights(j), self%trial_gradients(:, j), gradient)
      end do
      if (run%sizes%nonlinear > 0) then
         call add_product(run%constraint_jacobian, self%multipliers, gradient)
      end if
   end subroutine lagrangian_gradient

   !> Of the nonlinear constraints, from the centre to the trial point. A change within the error of
   !! differences is none: over a short step it would pass for a huge curvature.
   subroutine jacobian_change(self, run, change, of_lagrangian)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(out) :: change(:, :)
      real(wp), contiguous, intent(inout) :: of_lagrangian(:)  !! the change of its gradient
      integer :: k

      do k = 1, run%sizes%nonlinear
         call self%problem%region%get_row(run%sizes%rows + k, change(:, k))
         associate (gradient => run%constraint_jacobian(:, k))
            change(:, k) = gradient - change(:, k)
            if (norm(change(:, k)) > 2*run%constraint_jacobian_error(k)*norm(gradient)) cycle
         end associate
         call add_scaled(-self%multipliers(k), change(:, k), of_lagrangian)
         change(:, k) = 0
      end do
   end subroutine jacobian_change

   !> The trial lowers the Lagrangian, and fails only by the constraints' curvature, which a short
   !! correction would undo. The next step includes that.
   pure logical function is_maratos_step(self, run)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: longest
      integer :: k

      is_maratos_step = self%f - run%f &
                        > dot(self%multipliers, run%constraints - self%rows%values)
      longest = longest_correction*norm(run%x - self%centre)
      do k = 1, run%sizes%nonlinear
         is_maratos_step = is_maratos_step .and. excess_of(run, k, run%constraints(k)) &
                           <= longest*self%problem%region%row_length(run%sizes%rows + k)
      end do
   end function is_maratos_step

   !> A penalty parameter follows its multiplier, so the constraint's unit does not matter.
   elemental real(wp) function next_penalty(penalty, multiplier)
      real(wp), intent(in) :: penalty, multiplier

      next_penalty = penalty_margin*abs(multiplier)
      next_penalty = next_penalty + penalty_memory*max(penalty - next_penalty, 0.0_wp)
   end function next_penalty

   !> No shorter step, in these units, satisfies the linearized constraints.
   pure real(wp) function way_to_constraints(self, run, units) result(way)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: units(:)
      real(wp) :: slope
      integer :: k

      way = 0
      do k = 1, run%sizes%nonlinear
         slope = norm2(units*run%constraint_jacobian(:, k))
         if (slope > 0) way = max(way, excess_of(run, k, self%rows%values(k))/slope)
      end do
   end function way_to_constraints

   !> For these values of the nonlinear constraints.
   pure real(wp) function penalty(self, run, constraints)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: constraints(:)
      integer :: k

      penalty = 0
      do k = 1, size(constraints)
         penalty = penalty + self%penalties(k)*self%rows%shortfall(run, k, constraints(k))
      end do
   end function penalty

   !> The Lagrangian's terms, from the centre to a trial point that has its derivatives. The pieces
   !! count as one term, as their gradients at the centre may be gone.
   type(secant) function secant_to_trial(self, run, gradient) result(seen)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(in) :: gradient(:)  !! of the Lagrangian at the centre
      real(wp), dimension(0:run%sizes%nonlinear) :: changes, before, after
      real(wp) :: move(run%sizes%n), ahead(run%sizes%n)
      integer :: k

      move = run%x - self%centre
      changes(1:) = run%constraints - self%rows%values
      before(1:) = [(self%problem%region%row_product(run%sizes%rows + k, move), &
                     k=1, run%sizes%nonlinear)]
      after(1:) = [(dot(run%constraint_jacobian(:, k), move), k=1, run%sizes%nonlinear)]
      call self%lagrangian_gradient(run, ahead)
      changes(0) = sum(self%weights*(self%trial_values - self%values))
      before(0) = dot(gradient, move) - sum(self%multipliers*before(1:))
      after(0) = dot(ahead, move) - sum(self%multipliers*after(1:))
      k = merge(1, 0, run%failures > 0)  ! f may be undefined outside the constraints
      associate (weights => [1.0_wp, self%multipliers])
         seen = secant_of(weights(k + 1:), changes(k:), before(k:), after(k:))
      end associate
   end function secant_to_trial

   !> The last solution's multipliers become the certificate, with cuts that are all at the centre.
   !! Earlier centres' cuts stay for the verification, and this one's are replaced.
   subroutine adopt(self, run)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: j, k, slot

      run%bound_multipliers = self%qp%bound_multipliers
      run%row_multipliers = self%qp%row_multipliers(:run%sizes%rows)
      self%multipliers = self%rows%multipliers
      self%penalties = next_penalty(self%penalties, self%multipliers)
      run%cuts%weights = 0
      if (run%sizes%pieces > 0) where (run%cuts%sources == self%source) run%cuts%stamps = 0
      if (run%sizes%pieces == 0) then
         self%weights = 1
         run%cuts%weights(self%slot) = 1
      else if (run%outer%is_sum) then
         call copy(self%summed%weights, self%weights)
         call put_sign_patterns(self, run)
      else
         call copy(self%qp%weights, self%weights)
         do k = 1, self%qp%s%size
            j = self%qp%items(k)
            if (j > self%qp%max_pieces) cycle
            call put_cut(self, run, -self%qp%signs(k)*self%values(j), &
                         -self%qp%signs(k)*run%jacobian(:, j), self%qp%u(k))
         end do
      end if

      associate (cuts => run%constraint_cuts)
         cuts%weights = 0
         where (cuts%sources == self%source) cuts%stamps = 0
         do k = 1, run%sizes%nonlinear
            if (self%multipliers(k) == 0) cycle
            slot = cuts%least_useful()
            call cuts%put(slot, k, self%source, self%centre, self%rows%values(k), &
                          run%constraint_jacobian(:, k))
            cuts%weights(slot) = self%multipliers(k)
         end do
      end associate
   end subroutine adopt

   !> A cut of the sum gives each piece one of its two slopes. The k held pieces have weights
   !! between those, which k + 1 cuts make up: one by one they turn to their upper slopes.
   subroutine put_sign_patterns(self, run)
      type(linearization), intent(in) :: self
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: pattern(:), shares(:)
      integer, allocatable :: held(:)
      real(wp) :: gradient(run%sizes%n), value, left
      integer :: k, next

      allocate (held, source=pack(self%summed%held, self%summed%held > 0))
      associate (below => run%outer%slopes(:, 1), above => run%outer%slopes(:, 2))
         allocate (shares, source=(self%weights(held) - below(held))/(above(held) - below(held)))
         allocate (pattern, source=self%weights)
         pattern(held) = below(held)
         call multiply(run%jacobian, pattern, gradient)
         value = dot(pattern, self%values)
         left = 1
         do k = 1, size(held)
            next = maxloc(shares, 1)
            call put_cut(self, run, value, gradient, left - shares(next))
            left = shares(next)
            shares(next) = -1
            associate (j => held(next))
               call add_scaled(above(j) - below(j), run%jacobian(:, j), gradient)
               value = value + (above(j) - below(j))*self%values(j)
            end associate
         end do
      end associate
      call put_cut(self, run, value, gradient, left)
   end subroutine put_sign_patterns

   subroutine put_cut(self, run, value, gradient, weight)
      type(linearization), intent(in) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: value, weight
      real(wp), contiguous, intent(in) :: gradient(:)
      integer :: slot

      slot = run%cuts%least_useful()
      call run%cuts%put(slot, objective, self%source, self%centre, value, gradient)
      run%cuts%weights(slot) = weight
      run%cuts%spreads(slot) = tiny(value)  ! 0 would mark the value as that of f
      call run%report_subgradient(gradient)
   end subroutine put_cut

end module nonsmooth_linearization
