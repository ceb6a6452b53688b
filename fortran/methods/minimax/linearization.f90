!> The pieces and the nonlinear constraints, linearized at the centre: the subproblem that they
!! pose, its solution, and the certificate that its multipliers give.
!!
!! The gradients are the run's own, which stay those of the centre while points are tried.
module nonsmooth_linearization
   use nonsmooth_kinds, only: wp
   use nonsmooth_absolute_sum, only: absolute_sum_solver
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: objective
   use nonsmooth_feasibility, only: excess_of, nearer_side, rounding_at_trial
   use nonsmooth_kernels, only: add_product, add_scaled, copy, dot, multiply, multiply_transposed, &
                                norm
   use nonsmooth_metric, only: factored_metric
   use nonsmooth_minimax_constants, only: most_force
   use nonsmooth_qp, only: both_sides, metric_changed, qp_failed, qp_infeasible, qp_problem, &
                           qp_settings, qp_solver, solve_qp, upper_side
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_run, only: run_sizes
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: linearization

   type :: linearization
      logical :: sums = .false.  !! the objective is the sum of the pieces' sizes, not the largest
      type(qp_problem) :: problem  !! with nonlinear constraints, their rows follow the linear ones
      type(absolute_sum_solver) :: summed
      type(qp_solver) :: qp  !! with `sums`, a view of that solver's
      real(wp), pointer, contiguous :: centre(:) => null()
      integer, pointer :: source => null()  !! the evaluation there
      real(wp), pointer, contiguous :: values(:) => null(), constraints(:) => null()  !! there
      real(wp), pointer, contiguous :: roundings(:) => null()  !! of those constraints
      ! Of the last solution that was adopted.
      real(wp), pointer, contiguous :: weights(:) => null(), multipliers(:) => null()
      real(wp), pointer, contiguous :: penalties(:) => null()  !! above those, and slow to fall
   contains
      procedure, non_overridable :: lay_out, pose, recentre, solve, solve_shifted, adopt
      procedure, non_overridable :: limit_multipliers, lagrangian_gradient, penalty
      procedure, non_overridable :: way_to_constraints, has_crossed_a_kink
   end type linearization

contains

   subroutine lay_out(self, memory, sizes)
      class(linearization), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes

      associate (n => sizes%n, m => sizes%pieces, rows => sizes%rows + sizes%nonlinear)
         if (self%sums) then
            call self%summed%lay_out(memory, n, m, rows, sizes%bounds /= 0)
            self%qp = self%summed%qp
         else
            ! Every gradient changes from one solve to the next, so a Gram matrix would not last.
            call self%qp%lay_out(memory, n, m, rows, sizes%bounds /= 0, cache_gram=.false.)
            call memory%take(self%problem%sides, m)
         end if
         memory%prefix = "own_"
         call lay_out_region(self%problem%region, memory, n, merge(rows, 0, sizes%nonlinear > 0), &
                             bounded=.false.)
         memory%prefix = ""
         call memory%take(self%problem%row_values, rows)
         call memory%take(self%problem%values, m)
         call memory%take(self%problem%metric%matrix, n, n)
         call memory%take(self%centre, n, "centre")
         call memory%take(self%source, "centre_source")
         call memory%take(self%values, m)
         call memory%take(self%constraints, sizes%nonlinear)
         call memory%take(self%roundings, sizes%nonlinear)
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
         problem%pieces = run%sizes%pieces
         problem%gradients => run%jacobian
         problem%metric%form = factored_metric
         problem%x => self%centre
         if (run%sizes%nonlinear == 0) problem%region = run%region
         problem%region%bounded = run%region%bounded
         problem%region%lower => run%region%lower
         problem%region%upper => run%region%upper
      end associate
   end subroutine pose

   !> The trial point, which has its derivatives, becomes the centre.
   subroutine recentre(self, run)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(in) :: run
      integer :: k

      call copy(run%x, self%centre)
      call copy(run%pieces, self%values)
      call copy(run%constraints, self%constraints)
      call run%region%evaluate_rows(self%centre, self%problem%row_values)
      self%source = run%evaluations
      if (all(run%x == run%best_x)) self%source = run%best_source
      if (.not. self%sums) self%problem%sides = merge(both_sides, upper_side, run%absolute /= 0)
      if (run%sizes%nonlinear > 0) call self%problem%region%copy_rows(run%region)
      do k = 1, run%sizes%nonlinear
         call self%problem%region%set_row(run%sizes%rows + k, run%constraint_jacobian(:, k))
         self%problem%region%row_lower(run%sizes%rows + k) = run%constraint_lower(k)
         self%problem%region%row_upper(run%sizes%rows + k) = run%constraint_upper(k)
         self%roundings(k) = rounding_at_trial(run, k)
      end do
   end subroutine recentre

   !> With a new metric. The solution is left in self%qp.
   subroutine solve(self, run, solved)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(out) :: solved

      call copy(self%values, self%problem%values)
      self%problem%row_values(run%sizes%rows + 1:) = self%constraints
      call metric_changed(self%qp)
      call solve_posed(self, run, solved)
   end subroutine solve

   !> Again, with each function shifted by what its linearization has missed at the trial point.
   !! Where that has no pieces, theirs stay as they are.
   subroutine solve_shifted(self, run, margin, solved)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: margin  !! the share of an inequality's miss to keep inside it
      logical, intent(out) :: solved
      real(wp) :: step(run%sizes%n)
      integer :: k

      step = run%x - self%centre
      if (run%failures == 0) then
         call multiply_transposed(run%jacobian, step, self%problem%values)
         self%problem%values = run%pieces - self%problem%values
      end if
      do k = 1, run%sizes%nonlinear
         associate (value => self%problem%row_values(run%sizes%rows + k))
            value = run%constraints(k) - dot(run%constraint_jacobian(:, k), step)
            if (margin == 0 .or. run%constraint_lower(k) == run%constraint_upper(k)) cycle
            value = value + nearer_side(run, k, run%constraints(k)) &
                    *(margin*abs(value - self%constraints(k)) + self%roundings(k))
         end associate
      end do
      call solve_posed(self, run, solved)
   end subroutine solve_shifted

   subroutine solve_posed(self, run, solved)
      type(linearization), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(out) :: solved
      type(qp_settings) :: settings
      integer :: k

      do k = 1, run%sizes%nonlinear
         associate (value => self%problem%row_values(run%sizes%rows + k))
            ! Removing mere rounding errors could make dependent constraints inconsistent.
            if (excess_of(run, k, value) > self%roundings(k)/2) then
               settings%x_is_feasible = .false.
            else
               value = min(max(value, run%constraint_lower(k)), run%constraint_upper(k))
            end if
         end associate
      end do
      if (self%sums) then
         call self%summed%solve(self%problem, run%piece_slopes, settings)
      else
         call solve_qp(self%qp, self%problem, settings)
      end if
      solved = self%qp%s%status /= qp_failed .and. self%qp%s%status /= qp_infeasible
   end subroutine solve_posed

   !> With the adopted multipliers and the run's present derivatives, less its constant part.
   subroutine lagrangian_gradient(self, run, gradient)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(out) :: gradient(:)
      integer :: j

      gradient = 0
      do j = 1, size(self%weights)
         if (self%weights(j) /= 0) call add_scaled(self%weights(j), run%jacobian(:, j), gradient)
      end do
      if (run%sizes%nonlinear > 0) then
         call add_product(run%constraint_jacobian, self%multipliers, gradient)
      end if
   end subroutine lagrangian_gradient

   !> At a solution the constraints' force only balances the rest. More of it comes from a step that
   !! they have forced against the metric, and would return as curvature that raises it further.
   subroutine limit_multipliers(self, run, units)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: units(:)
      real(wp) :: force(size(units)), most

      if (all(self%multipliers == 0)) return
      call multiply(run%constraint_jacobian, self%multipliers, force)
      most = most_force*norm(units*(self%qp%aggregate - force))
      if (norm(units*force) > most) self%multipliers = self%multipliers*(most/norm(units*force))
   end subroutine limit_multipliers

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
         if (slope > 0) way = max(way, excess_of(run, k, self%constraints(k))/slope)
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
         penalty = penalty + self%penalties(k)*max(excess_of(run, k, constraints(k)), 0.0_wp)
      end do
   end function penalty

   !> On the move to the trial point. A smooth constraint changes by the mean of its slopes at the
   !! two ends, to third order; over a kink, by anything between them.
   pure logical function has_crossed_a_kink(self, run, move) result(crossed)
      class(linearization), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(in) :: move(:)
      real(wp), parameter :: off_centre = 0.15_wp  !! of the slopes' difference
      real(wp), parameter :: least_turn = 1.0e-3_wp  !! less may be the error of differences
      real(wp) :: before, after
      integer :: k

      crossed = .false.
      do k = 1, run%sizes%nonlinear
         if (self%multipliers(k) == 0) cycle
         before = self%problem%region%row_product(run%sizes%rows + k, move)
         after = dot(run%constraint_jacobian(:, k), move)
         crossed = abs(run%constraints(k) - self%constraints(k) - (before + after)/2) &
                   > off_centre*abs(after - before) + self%roundings(k) &
                   + least_turn*sum(abs(run%constraint_jacobian(:, k)*move))
         if (crossed) return
      end do
   end function has_crossed_a_kink

   !> The last solution's multipliers become the certificate, with cuts that are all at the centre.
   !! Earlier centres' cuts stay for the verification, and this one's are replaced.
   subroutine adopt(self, run)
      class(linearization), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: j, k, slot

      run%bound_multipliers = self%qp%bound_multipliers
      run%row_multipliers = self%qp%row_multipliers(:run%sizes%rows)
      self%multipliers = self%qp%row_multipliers(run%sizes%rows + 1:run%sizes%rows &
                                                 + run%sizes%nonlinear)
      ! Far from the feasible set, multipliers can be wrong by many orders of magnitude.
      self%penalties = merge(sqrt(self%penalties)*sqrt(abs(self%multipliers)), self%penalties/2, &
                             self%multipliers /= 0)
      self%penalties = max(self%penalties, 1.5_wp*abs(self%multipliers))
      run%cuts%weights = 0
      where (run%cuts%sources == self%source) run%cuts%stamps = 0
      if (self%sums) then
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
            call cuts%put(slot, k, self%source, self%centre, self%constraints(k), &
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
      associate (below => run%piece_slopes(:, 1), above => run%piece_slopes(:, 2))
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
