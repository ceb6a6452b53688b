!> What a proximal method does when its model predicts next to nothing.
!!
!! That proves nothing, since its steps may merely be too short. They grow, and far cuts lose their
!! say, until the test passes or there is a step worth trying.
module nonsmooth_final_phase
   use nonsmooth_kinds, only: wp
   use nonsmooth_status, only: success
   use nonsmooth_stopping_test, only: tested_run, verdict
   implicit none
   private
   public :: final_phase, most_probes, has_ended, try_step, solve_again, lengthen, growth

   integer, parameter :: most_probes = 100  !! QPs between two evaluations
   real(wp), parameter :: growth = 4  !! of the step from one of them to the next
   real(wp), parameter :: first_penalty = 0.5_wp

   ! Among many variables.

   !> The certificate's error, in tolerances. It bounds what a false arrival may leave.
   real(wp), parameter :: error_share = 1.2_wp  ! 1 to 1.4
   !> Its slope, over the limit. A polyhedral f may rest for long where the slope is barely within
   !! that.
   real(wp), parameter :: slope_share = 0.33_wp  ! 0.1 to 1
   integer, parameter :: search_period = 25  !! the fewest steps between two QPs for the certificate
   !> That wait grows with the logarithm of the slope's excess over its limit, up to this factor.
   real(wp), parameter :: most_waiting = 4  ! 1 to 8

   ! Advice.
   integer, parameter :: has_ended = 0, try_step = 1
   integer, parameter :: solve_again = 2  !! with the new penalty
   integer, parameter :: lengthen = 3  !! by `growth`, and solve again

   type :: final_phase
      !> A cut's error is to be at least this many times the tolerance, times its radius over the
      !! limit. It is 0 on the way.
      real(wp) :: locality_penalty = 0
      integer :: next_search = 0, next_test = 0  !! the iterations before which they are not due
   contains
      procedure, non_overridable :: advise, seek_certificate, follow_step, is_too_far
   end type final_phase

contains

   !> The run must hold the weights of the last QP.
   subroutine advise(self, run, predicted, step, moves, advice, strictness)
      class(final_phase), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: predicted  !! the decrease over the QP's step
      real(wp), intent(in) :: step(:)
      logical, intent(in) :: moves  !! that step is not lost in rounding
      integer, intent(out) :: advice
      real(wp), intent(in) :: strictness  !! the slope must be this far within its limit
      real(wp), parameter :: worth_trying = 0.7_wp  !! in tolerances
      type(verdict) :: shares
      logical :: passed, is_flat

      call run%may_stop(passed, shares)
      is_flat = strictness*shares%slope <= 1
      advice = lengthen
      if ((passed .and. is_flat) .or. run%limits%is_noisy) then
         advice = has_ended
         call run%finish(success)
      else if (shares%radius > 1 .or. shares%error > 1) then
         self%locality_penalty = max(2*self%locality_penalty, first_penalty)
         if (is_flat) advice = solve_again
      else if (moves .and. predicted > worth_trying*run%limits%tolerance) then
         advice = try_step
      else if (moves .and. self%locality_penalty > 0 .and. predicted > run%limits%rounding) then
         ! A longer step's cut would be too far away to count.
         if (growth*run%step_radius(step) > 1) advice = try_step
      end if
   end subroutine advise

   !> Among many variables, the cuts may pass the test long before the model predicts little. The
   !! step's QP weighs them in a metric that has shrunk across the kinks, and hardly sees what is
   !! left of the slope there. So from time to time the test weighs them itself.
   !! The run holds the weights of a step, and may be left with others.
   subroutine seek_certificate(self, run, is_flat, has_arrived)
      class(final_phase), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: is_flat  !! the step's own aggregate is within the slope's limit
      logical, intent(in) :: has_arrived  !! f has stopped falling
      type(verdict) :: shares
      logical :: passed

      if (run%iterations < self%next_test) return
      passed = .false.
      if (is_flat) call run%may_stop(passed, shares, in_full=.true.)
      passed = passed .and. is_exact(shares)
      if (has_arrived .and. run%iterations >= self%next_search .and. .not. passed) then
         call run%seek_certificate(passed, shares, in_full=.true.)
         passed = passed .and. is_exact(shares)
         self%next_search = run%iterations + nint(max(search_period, run%iterations/50) &
                                                  *min(log(max(shares%slope, 3.0_wp)), &
                                                       most_waiting))
      end if
      if (passed) call run%finish(success)
      if (shares%radius > 1 .and. self%locality_penalty == 0) self%locality_penalty = first_penalty

   contains

      pure logical function is_exact(shares)
         type(verdict), intent(in) :: shares

         is_exact = shares%error*run%limits%error <= error_share*run%limits%tolerance &
                    .and. shares%slope <= slope_share
      end function is_exact

   end subroutine seek_certificate

   !> After `report_step`. A real decrease shows that the final phase was premature.
   subroutine follow_step(self, run)
      class(final_phase), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), parameter :: real_gain = 1000  !! in tolerances

      if (run%progress%gain > real_gain) self%locality_penalty = 0
   end subroutine follow_step

   !> A cut would be lowered so much for its distance that it changes nothing.
   pure logical function is_too_far(self, radius_error, predicted)
      class(final_phase), intent(in) :: self
      real(wp), intent(in) :: radius_error, predicted

      is_too_far = self%locality_penalty > 0 .and. self%locality_penalty*radius_error > predicted/2
   end function is_too_far

end module nonsmooth_final_phase
