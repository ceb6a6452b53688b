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
   public :: first_penalty

   integer, parameter :: most_probes = 100  !! QPs between two evaluations
   real(wp), parameter :: growth = 4  !! of the step from one of them to the next
   real(wp), parameter :: first_penalty = 0.5_wp

   ! Advice.
   integer, parameter :: has_ended = 0, try_step = 1
   integer, parameter :: solve_again = 2  !! with the new penalty
   integer, parameter :: lengthen = 3  !! by `growth`, and solve again

   type :: final_phase
      !> A cut's error is to be at least this many times the tolerance, times its radius over the
      !! limit. It is 0 on the way.
      real(wp) :: locality_penalty = 0
   contains
      procedure, non_overridable :: advise, follow_step, is_too_far
   end type final_phase

contains

   !> The run must hold the weights of the last QP.
   subroutine advise(self, run, predicted, step, moves, advice, strictness, shares)
      class(final_phase), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: predicted  !! the decrease over the QP's step
      real(wp), intent(in) :: step(:)
      logical, intent(in) :: moves  !! that step is not lost in rounding
      integer, intent(out) :: advice
      real(wp), intent(in) :: strictness  !! the slope must be this far within its limit
      type(verdict), intent(out) :: shares
      real(wp), parameter :: worth_trying = 0.7_wp  !! in tolerances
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
