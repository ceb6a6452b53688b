!> The default method under nonlinear constraints: which phase follows which.
!!
!! A run begins with SQP, and is in the bundle phase for as long as it meets kinks. Where either
!! finds no step towards feasibility, or f is undefined, restoration finds a fresh start. `minimax`
!! and `least_absolute` differ only in that SQP sees their pieces.
module nonsmooth_constrained_bundle
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_bundle_phase, only: begin_bundle, take_bundle_trial
   use nonsmooth_constrained_constants, only: ending_tolerances, most_setbacks, restoration_goal, &
                                              smooth_streak
   use nonsmooth_constrained_planning, only: pose
   use nonsmooth_constrained_state, only: constrained_state, fresh_start, last_look, move_rows, &
                                          renew_units, restoration_phase, smooth_phase
   use nonsmooth_constraint_rows, only: kept_slots, store_slots
   use nonsmooth_kernels, only: dot, norm
   use nonsmooth_kink_test, only: secant, secant_of
   use nonsmooth_metric_state, only: lay_out_with
   use nonsmooth_penalty, only: gain_at_trial
   use nonsmooth_restoration, only: at_minimum, restoration, restored, restoring
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_sqp, only: has_kinks, is_stuck, sqp_method
   use nonsmooth_status, only: infeasible, not_finite, stalled
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_units, only: first_step_length
   implicit none
   private
   public :: constrained_bundle

   type :: run_history
      integer :: streak  !! trials of the bundle phase in a row that were curved, without a kink
      integer :: returns  !! from there to SQP
      integer :: starts  !! by the driver; all but the first follow a claim that it has refuted
      integer :: setbacks  !! since the best point last became much better
      real(wp) :: f, violation  !! of the best point at the last setback
      real(wp) :: smooth_tol, bundle_tol  !! the defaults
      logical :: is_tightened  !! the first has taken the second's place
   end type run_history

   type, extends(constrained_state) :: constrained_bundle
      type(run_history), pointer :: history => null()
      type(sqp_method) :: sqp
      type(restoration) :: restorer
   contains
      procedure :: lay_out, set_defaults, start, step
   end type constrained_bundle

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(constrained_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call self%rows%lay_out(memory, sizes, kept_slots(sizes))
      call lay_out_with(self, memory, sizes, self%rows%region%rows, needs)
      needs%constraint_cuts = store_slots(sizes)
      call c_f_pointer(memory%record(storage_size(self%p)), self%p)
      call c_f_pointer(memory%record(storage_size(self%history)), self%history)
      call memory%take(self%penalties, sizes%nonlinear)
      call memory%take(self%former_jacobian, sizes%n, &
                       merge(sizes%nonlinear, 0, self%control%weight > 0))
      call self%sqp%lay_out(memory, sizes, needs)
      self%sqp%max_step => self%max_step
      call self%restorer%lay_out(memory, sizes)
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%history%smooth_tol = run%tol
      call self%constrained_state%set_defaults(run)
      self%history%bundle_tol = run%tol
   end subroutine set_defaults

   !> Only the bundle phase needs the looser default for many variables. A caller's tol stays.
   subroutine choose_tol(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      if (self%control%weight == 0) return
      associate (history => self%history)
         if (run%tol /= merge(history%smooth_tol, history%bundle_tol, history%is_tightened)) return
         history%is_tightened = self%sqp%uses_bundle == 0
         run%tol = merge(history%smooth_tol, history%bundle_tol, history%is_tightened)
      end associate
      call run%report_centre(run%f)
   end subroutine choose_tol

   subroutine start(self, run)
      class(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: next

      if (run%cuts%count <= 1) self%history%starts = 0  ! the driver has dropped what was claimed
      self%history%starts = self%history%starts + 1
      ! Only the bundle phase leaves a metric for a warm start. And a smooth phase whose claims are
      ! refuted again and again has overlooked kinks.
      if (self%model%root(1, 1) /= 0 .or. self%history%starts > 2) then
         self%sqp%uses_bundle = 1
      end if
      call begin_at_trial(self, run, next)
      call change_phase(self, run, next)
   end subroutine start

   subroutine step(self, run)
      class(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: next

      call pose(self, run)
      if (self%p%phase /= smooth_phase) run%iterations = run%iterations + 1
      select case (self%p%phase)
      case (restoration_phase)
         call take_restoration_trial(self, run)
         return
      case (last_look)
         call run%finish(infeasible)
         return
      case (fresh_start)
         call begin_at_trial(self, run, next)
      case (smooth_phase)
         call self%sqp%step(run, next)
      case default
         if (run%failures == 0) call count_smooth_trials(self, run)
         if (leaves_bundle(self, run)) then
            self%sqp%uses_bundle = 0
            self%history%streak = 0
            self%history%returns = self%history%returns + 1
            call begin_at_trial(self, run, next)
         else
            call take_bundle_trial(self, run, next)
         end if
      end select
      call change_phase(self, run, next)
   end subroutine step

   subroutine count_smooth_trials(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: step(run%sizes%n)
      type(secant) :: seen
      integer :: k

      step = run%x - self%model%centre
      associate (rows => self%rows, m => run%sizes%nonlinear, streak => self%history%streak)
         seen = secant_of([1.0_wp, rows%multipliers], &
                          [run%f - self%s%f, run%constraints - rows%values], &
                          [dot(run%cuts%subgradients(:, self%p%centre_slot), step), &
                           (rows%region%row_product(rows%linear + k, step), k=1, m)], &
                          [dot(run%g, step), (dot(run%constraint_jacobian(:, k), step), k=1, m)])
         if (seen%turn > self%model%s%decrease/100) streak = streak + 1
         if (seen%hints_at_kink(run%limits%rounding)) streak = 0
      end associate
   end subroutine count_smooth_trials

   !> What had looked like kinks were long steps. Cuts would crawl along a curved valley.
   !! Each return takes twice the evidence of the last.
   pure logical function leaves_bundle(self, run) result(leaves)
      type(constrained_bundle), intent(in) :: self
      type(tested_run), intent(in) :: run

      leaves = self%history%streak >= smooth_streak*2.0_wp**self%history%returns &
               .and. run%failures == 0 &
               .and. self%model%s%decrease > ending_tolerances*run%limits%tolerance
      ! Trials also look smooth where the cuts hold them on all the kinks. Then more cuts are active
      ! than those trials have left.
      if (leaves .and. self%control%weight > 0) then
         leaves = count(run%constraint_cuts%weights /= 0)/run%sizes%nonlinear <= self%history%streak
      end if
      if (leaves) leaves = gain_at_trial(self, run, self%model%s%decrease) > 0
   end function leaves_bundle

   subroutine change_phase(self, run, next)
      type(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(in) :: next

      if (next == has_kinks) call self%sqp%hand_over(run)
      if (next == is_stuck) call recover(self, run)
   end subroutine change_phase

   !> The trial point becomes the centre of a new model, if f is defined there.
   subroutine begin_at_trial(self, run, next)
      type(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next

      self%p%phase = fresh_start
      next = is_stuck
      if (run%failures > 0) return
      call run%progress%restart()
      call choose_tol(self, run)
      if (self%sqp%uses_bundle == 0) then
         self%p%phase = smooth_phase
         call self%sqp%begin(run, next)
         return
      end if
      call self%rows%begin(run)
      call pose(self, run)
      self%model%qp%row_multipliers = 0
      call self%rows%clear(run)
      call move_rows(self, run, 0.0_wp)
      self%model%centre = run%x
      self%s%f = run%f
      self%penalties = 0
      call renew_units(self, run)
      self%p%length = first_step_length(run%f, norm(run%g*self%units), 0.0_wp)
      if (run%iterations > 0) self%model%root = 0
      call begin_bundle(self, run, next)
   end subroutine begin_at_trial

   !> There is no step from the centre, or f is undefined at a fresh start.
   subroutine recover(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: is_undefined

      is_undefined = self%p%phase == fresh_start
      if (self%p%phase == smooth_phase) then
         run%x = self%sqp%model%centre
         self%p%centre_is_feasible = self%sqp%s%is_feasible
      else if (.not. is_undefined) then
         run%x = self%model%centre
      end if
      call count_setback(self%history, run)
      if (self%history%setbacks > most_setbacks) then
         call run%finish(merge(stalled, not_finite, is_finite(run%best_f)))
      else if (self%p%centre_is_feasible .and. .not. is_undefined) then
         call run%finish(stalled)
      else
         ! Each time that it has not helped, it goes much further.
         self%p%phase = restoration_phase
         call self%restorer%begin(run, restoration_goal**(3**(self%history%setbacks - 1)), &
                                  is_undefined .or. self%history%setbacks > 2)
      end if
   end subroutine recover

   subroutine count_setback(history, run)
      type(run_history), intent(inout) :: history
      type(tested_run), intent(in) :: run

      if (run%best_violation < history%violation/2) history%setbacks = 0
      if (run%best_violation == 0 .and. run%best_f < history%f - run%limits%tolerance) then
         history%setbacks = 0
      end if
      history%setbacks = history%setbacks + 1
      history%f = run%best_f
      history%violation = run%best_violation
   end subroutine count_setback

   subroutine take_restoration_trial(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: outcome

      call self%restorer%take_trial(run, self%max_step, outcome)
      if (outcome == restoring) return
      self%p%phase = fresh_start
      run%request = run%full_request()
      if (outcome == at_minimum) then
         self%p%phase = last_look
         run%constraint_unit = 1  ! so that the best point is the one that restoration has found
      else if (outcome /= restored .and. run%best_violation == 0) then
         run%x = run%best_x  ! the steps have strayed into a basin without feasible points
         self%sqp%uses_bundle = 1
      end if
   end subroutine take_restoration_trial

end module nonsmooth_constrained_bundle
