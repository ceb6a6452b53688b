!> The smooth phase: sequential quadratic programming with a line search, until a kink shows.
!!
!! The QP has only the centre's cuts. All the others are stored, for the bundle phase and the test.
module nonsmooth_smooth_phase
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_constrained_constants, only: asymmetry, backtracking, first_radius, &
                                              first_step_share, least_share, longest_correction, &
                                              most_corrections, most_idle_steps, &
                                              most_relaxed_steps, most_short_steps, most_trials, &
                                              overcorrection, step_growth, sufficient_decrease, &
                                              unit_steps
   use nonsmooth_constrained_planning, only: adopt_step, solve_subproblem
   use nonsmooth_constrained_state, only: constrained_state, goes_on, has_kinks, is_stuck, &
                                          move_rows, renew_units, smooth_phase
   use nonsmooth_feasibility, only: constraints_are_finite, excess_of, nearer_side
   use nonsmooth_kernels, only: dot, norm
   use nonsmooth_kink_watch, only: kink_watch
   use nonsmooth_lagrangian_hessian, only: lagrangian_hessian
   use nonsmooth_metric, only: root_metric
   use nonsmooth_penalty, only: gain_at_trial, penalty_at
   use nonsmooth_qp, only: metric_changed
   use nonsmooth_run, only: run_sizes
   use nonsmooth_status, only: success
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: sqp_state

   type :: search_scalars
      real(wp) :: alpha = 1  !! the trial is at centre + alpha direction + alpha**2 correction
      real(wp) :: scale = 1  !! of the inverse Hessian, in this search
      real(wp) :: predicted = 0  !! the decrease of the penalty function for alpha = 1
      real(wp) :: radius = huge(1.0_wp)  !! the longest step
      type(kink_watch) :: kinks
      integer :: trials = 0, corrections = 0  !! of this search
      integer :: short_steps = 0  !! in a row, which have removed hardly any of the violations
      integer :: relaxed_steps = 0  !! since the reference point
      real(wp) :: reference_f = 0  !! the last centre that lowered the penalty function
   end type search_scalars

   type :: sqp_state
      type(search_scalars), pointer :: s => null()
      type(lagrangian_hessian) :: hessian
      real(wp), pointer, contiguous :: gradient(:, :) => null()  !! (n, 1): of f at the centre
      real(wp), pointer, contiguous :: direction(:) => null(), correction(:) => null()
      real(wp), pointer, contiguous :: reference_values(:) => null()  !! of the constraints
   contains
      procedure, non_overridable :: lay_out, begin, take_trial
   end type sqp_state

contains

   subroutine lay_out(self, memory, sizes)
      class(sqp_state), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%hessian%lay_out(memory, sizes%n, sizes%nonlinear)
      call memory%take(self%gradient, sizes%n, 1)
      call memory%take(self%direction, sizes%n)
      call memory%take(self%correction, sizes%n)
      call memory%take(self%reference_values, sizes%nonlinear)
   end subroutine lay_out

   !> The trial point has become the centre.
   subroutine begin(self, shared, run, next, last_step)
      class(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      real(wp), intent(in), optional :: last_step  !! its length, if the first should be like it
      real(wp) :: length

      shared%p%phase = smooth_phase
      length = max(norm(run%x/shared%units), shared%p%length)
      self%s = search_scalars(radius=first_radius*length, kinks=self%s%kinks, reference_f=run%f)
      if (present(last_step)) self%s%radius = step_growth*last_step
      self%reference_values = run%constraints
      self%gradient(:, 1) = run%g
      call self%hessian%begin(merge(norm(run%g*shared%units), 1.0_wp, any(run%g /= 0)) &
                              /(first_step_share*length), shared%units)
      call propose(self, shared, run, next)
   end subroutine begin

   subroutine take_trial(self, shared, run, next)
      class(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      real(wp) :: gain, predicted
      logical :: gains, fails

      next = goes_on
      if (run%failures > 0) then
         call avoid_undefined(self, shared, run, next)
         return
      end if
      predicted = self%s%alpha*self%s%predicted
      gain = gain_at_trial(shared, run, predicted)
      gains = gain >= sufficient_decrease*predicted - rounding_of_gain(shared, run)
      fails = .not. (gains .or. (self%s%corrections == 0 .and. is_maratos_step(shared, run)))
      if (fails .or. self%s%trials > 1) then
         call self%s%kinks%look(shared, run, self%gradient(:, 1), .not. gains)
      end if
      if (gains) then
         call accept(self, shared, run, next)
      else if (fails) then
         call backtrack(self, shared, run, predicted/(predicted - gain)/2, next)
      else if (self%s%relaxed_steps < most_relaxed_steps) then
         self%s%relaxed_steps = self%s%relaxed_steps + 1
         call accept(self, shared, run, next)
      else
         shared%rows%bends = shared%rows%bends_at_trial(run, shared%model%centre)/self%s%alpha**2
         call correct(self, shared, run, next)
      end if
   end subroutine take_trial

   pure real(wp) function rounding_of_gain(shared, run) result(rounding)
      class(constrained_state), intent(in) :: shared
      type(tested_run), intent(in) :: run

      rounding = run%limits%rounding + sum(shared%penalties*shared%rows%roundings)
   end function rounding_of_gain

   !> The step lowers the Lagrangian, and fails only by the constraints' curvature, which a short
   !! correction would undo. The next step includes that.
   pure logical function is_maratos_step(shared, run)
      class(constrained_state), intent(in) :: shared
      type(tested_run), intent(in) :: run
      real(wp) :: bends(run%sizes%nonlinear), longest
      integer :: k

      associate (rows => shared%rows)
         is_maratos_step = shared%s%f - run%f > dot(rows%multipliers, run%constraints - rows%values)
         bends = rows%bends_at_trial(run, shared%model%centre)
         longest = longest_correction*norm(run%x - shared%model%centre)
         do k = 1, size(bends)
            if (rows%multipliers(k) == 0) bends(k) = rows%shortfall(run, k, run%constraints(k))
            if (abs(bends(k)) > longest*rows%region%row_length(rows%linear + k)) then
               is_maratos_step = .false.
            end if
         end do
      end associate
   end function is_maratos_step

   !> If the trial violates inequalities, f may be undefined only for that. The step then bends in.
   subroutine avoid_undefined(self, shared, run, next)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      integer, intent(inout) :: next
      real(wp) :: excess, bend, bends(run%sizes%nonlinear)
      logical :: is_outside
      integer :: k, side

      is_outside = .false.
      if (constraints_are_finite(run) .and. self%s%corrections < most_corrections) then
         associate (rows => shared%rows, alpha => self%s%alpha)
            bends = rows%bends_at_trial(run, shared%model%centre)
            do k = 1, size(bends)
               excess = excess_of(run, k, run%constraints(k))
               if (excess < 0 .or. rows%is_equality(run, k)) cycle
               is_outside = .true.
               side = nearer_side(run, k, run%constraints(k))
               bend = max(side*bends(k), side*rows%bends(k)*alpha**2 + excess)
               rows%bends(k) = side*(bend + (overcorrection - 1)*excess + rows%roundings(k)) &
                               /alpha**2
            end do
         end associate
      end if
      if (is_outside) call self%s%kinks%look(shared, run, self%gradient(:, 1), .true.)
      if (is_outside .and. .not. self%s%kinks%has_seen_kinks()) then
         call correct(self, shared, run, next)
      else
         call backtrack(self, shared, run, sum(backtracking)/2, next)
      end if
   end subroutine avoid_undefined

   !> A second-order correction: the QP again, with its rows moved by their bends.
   subroutine correct(self, shared, run, next)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      integer, intent(inout) :: next
      real(wp) :: multipliers(run%sizes%nonlinear)
      logical :: solved

      multipliers = shared%rows%multipliers
      call solve(self, shared, run, solved)
      shared%rows%multipliers = multipliers
      self%s%corrections = self%s%corrections + 1
      if (solved .and. any(shared%rows%bends /= 0)) then
         self%correction = shared%model%step - self%direction
         associate (bent => self%s%alpha*norm(self%correction)/norm(self%direction))
            if (bent > longest_correction) self%s%alpha = self%s%alpha*longest_correction/bent
         end associate
         call ask(self, shared, run, next)
      else
         call backtrack(self, shared, run, backtracking(2), next)
      end if
   end subroutine correct

   subroutine backtrack(self, shared, run, share, next)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: share
      integer, intent(inout) :: next

      self%s%alpha = self%s%alpha*min(max(share, backtracking(1)), backtracking(2))
      if (self%s%kinks%has_seen_kinks()) then
         next = has_kinks
      else if (self%s%trials - self%s%corrections >= most_trials) then
         next = merge(has_kinks, is_stuck, shared%p%centre_is_feasible)
      else
         call ask(self, shared, run, next)
      end if
   end subroutine backtrack

   !> The trial point becomes the centre.
   subroutine accept(self, shared, run, next)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      integer, intent(inout) :: next
      real(wp) :: gain, length

      length = norm((run%x - shared%model%centre)/shared%units)
      if (self%s%trials - self%s%corrections > 1) self%s%radius = 0
      self%s%radius = max(self%s%radius, step_growth*length)
      call self%s%kinks%end_search(self%s%trials - self%s%corrections == 1)
      call remember_step(self, shared, run)

      ! The penalty parameters change, so progress is measured from one point with the present ones.
      gain = self%s%reference_f + penalty_at(shared, run, self%reference_values) &
             - run%f - penalty_at(shared, run, run%constraints)
      if (gain > 0) then
         self%s%relaxed_steps = 0
         self%s%reference_f = run%f
         self%reference_values = run%constraints
      end if
      call move_rows(shared, run, max(gain, 0.0_wp))
      shared%rows%margins = 0
      shared%model%centre = run%x
      shared%s%f = run%f
      self%gradient(:, 1) = run%g

      call renew_hessian(self, shared, run)
      if (run%f < run%best_f .or. run%best_violation > 0) call run%report_centre(run%f)
      call run%report_step(shared%p%merit)
      self%s%short_steps = self%s%short_steps + 1
      if (self%s%alpha >= least_share .or. shared%p%centre_is_feasible) self%s%short_steps = 0
      next = is_stuck
      if (self%s%short_steps < most_short_steps) call propose(self, shared, run, next)
   end subroutine accept

   subroutine remember_step(self, shared, run)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(in) :: shared
      type(tested_run), intent(in) :: run
      real(wp), pointer, contiguous :: change(:, :)
      integer :: k

      call self%hessian%add_step(run%x - shared%model%centre, run%g - self%gradient(:, 1), change)
      do k = 1, run%sizes%nonlinear
         call shared%rows%region%get_row(shared%rows%linear + k, change(:, k))
         change(:, k) = run%constraint_jacobian(:, k) - change(:, k)
      end do
   end subroutine remember_step

   !> With the multipliers of a QP at the new centre. It removes only as much of the violations as
   !! the last step could: multipliers that pay for more, and the Hessian, drive each other up.
   subroutine renew_hessian(self, shared, run)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      logical :: solved

      associate (hessian => self%hessian)
         if (hessian%s%steps <= unit_steps) call renew_units(shared, run)
         if (hessian%is_provisional()) call hessian%renew(shared%rows%multipliers, shared%units)
         shared%p%share = self%s%alpha
         self%s%scale = 1
         call solve(self, shared, run, solved)
         call hessian%renew(shared%rows%multipliers, shared%units)
      end associate
   end subroutine renew_hessian

   subroutine solve(self, shared, run, solved)
      type(sqp_state), intent(in) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: solved

      associate (model => shared%model)
         model%problem%pieces = 1
         model%problem%gradients => self%gradient
         model%problem%metric%form = root_metric
         model%problem%metric%matrix => self%hessian%root
         model%levels(1) = 0
         model%scale = self%s%scale
         call metric_changed(model%qp)
      end associate
      call solve_subproblem(shared, run, solved)
   end subroutine solve

   !> Begin the line search from a new centre, or end the run.
   subroutine propose(self, shared, run, next)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      logical :: solved, passed

      shared%p%share = 1
      call solve(self, shared, run, solved)
      next = merge(has_kinks, is_stuck, shared%p%centre_is_feasible)
      if (.not. solved) return
      call publish(shared, run)
      self%s%predicted = shared%model%s%decrease
      if (self%s%predicted <= run%limits%tolerance) then
         call run%may_stop(passed)
         if (passed) then
            call run%finish(success)
            next = goes_on
            return
         end if
         if (.not. shared%p%centre_is_feasible) call aim_inside(self, shared, run, solved)
      else if (.not. shared%p%centre_is_feasible) then
         call fit_within_radius(self, shared, run, solved)
      end if
      if (self%s%kinks%has_seen_kinks()) then
         next = has_kinks
      else if (solved .and. run%progress%idle <= most_idle_steps) then
         call begin_search(self, shared)
         call ask(self, shared, run, next)
      end if
   end subroutine propose

   subroutine publish(shared, run)
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      real(wp) :: weights(size(run%cuts%weights))

      weights = 0
      weights(shared%p%centre_slot) = 1
      associate (qp => shared%model%qp)
         call run%adopt_weights(weights, qp%bound_multipliers, qp%row_multipliers)
         call shared%rows%publish(run, qp, shared%model%centre)
      end associate
      call adopt_step(shared, run)
      call run%report_prediction(shared%model%s%decrease)
   end subroutine publish

   !> Only feasibility is left to gain. Where the convergence is linear, it would never come.
   subroutine aim_inside(self, shared, run, solved)
      type(sqp_state), intent(in) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: solved
      integer :: k

      do k = 1, run%sizes%nonlinear
         call shared%rows%raise_margin(run, k, excess_of(run, k, shared%rows%values(k))/2)
      end do
      call solve(self, shared, run, solved)
   end subroutine aim_inside

   !> Cutting a long step short would also cut the part of it that removes the violations.
   subroutine fit_within_radius(self, shared, run, solved)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      logical, intent(inout) :: solved
      real(wp) :: length

      length = norm(shared%model%step/shared%units)
      if (length <= self%s%radius .or. shared%model%s%decrease < shared%model%s%square) return
      self%s%scale = self%s%radius/length
      call solve(self, shared, run, solved)
      if (.not. solved) return
      call publish(shared, run)
      self%s%predicted = shared%model%s%decrease
   end subroutine fit_within_radius

   subroutine begin_search(self, shared)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(in) :: shared

      self%direction = shared%model%step
      self%correction = 0
      self%s%trials = 0
      self%s%corrections = 0
      self%s%alpha = 1/max(1.0_wp, norm(self%direction/shared%units)/self%s%radius, &
                           norm(self%direction)/shared%max_step)
   end subroutine begin_search

   subroutine ask(self, shared, run, next)
      type(sqp_state), intent(inout) :: self
      class(constrained_state), intent(inout) :: shared
      type(tested_run), intent(inout) :: run
      integer, intent(inout) :: next
      real(wp) :: share
      integer :: into, from

      associate (alpha => self%s%alpha, centre => shared%model%centre)
         run%x = centre + alpha*(self%direction + alpha*self%correction)
         if (alpha == 1 .and. self%s%corrections == 0) call shared%model%step_to(run%x)
         if (self%hessian%s%steps == 0) call leave_idle_bounds(self, shared, run)
         next = goes_on
         if (all(run%x == centre)) next = merge(has_kinks, is_stuck, shared%p%centre_is_feasible)
      end associate
      self%s%trials = self%s%trials + 1
      call run%cuts%choose_next(shared%p%centre_slot, into, from, share)
   end subroutine ask

   !> A variable that enters only by its square has no slope at 0. On a bound there, it would stay
   !! even if that is a saddle point, so the first step takes it a little inside.
   subroutine leave_idle_bounds(self, shared, run)
      type(sqp_state), intent(in) :: self
      class(constrained_state), intent(in) :: shared
      type(tested_run), intent(inout) :: run
      real(wp) :: normal(run%sizes%n), move(run%sizes%n)
      integer :: j

      if (.not. run%region%bounded) return
      move = asymmetry*shared%units*norm((run%x - shared%model%centre)/shared%units)
      where (self%gradient(:, 1) /= 0) move = 0
      do j = 1, shared%rows%linear + shared%rows%count
         call shared%rows%region%get_row(j, normal)
         where (normal /= 0) move = 0
      end do
      where (shared%model%centre == run%region%lower) run%x = run%x + move
      where (shared%model%centre == run%region%upper) run%x = run%x - move
   end subroutine leave_idle_bounds

end module nonsmooth_smooth_phase
