!> What a proximal method does when its model predicts next to nothing.
!!
!! That proves nothing, since its steps may merely be too short. They grow, and far cuts lose their
!! say, until the judge is content or there is a step worth trying.
module nonsmooth_ending
   use nonsmooth_kinds, only: wp
   use nonsmooth_judge, only: judged_run, verdict
   use nonsmooth_status, only: success
   implicit none
   private
   public :: ending, most_probes, has_ended, try_step, solve_again, lengthen, growth
   public :: first_pull

   integer, parameter :: most_probes = 100  !! QPs between two evaluations
   real(wp), parameter :: growth = 4  !! of the step from one of them to the next
   real(wp), parameter :: first_pull = 0.5_wp

   ! Advice.
   integer, parameter :: has_ended = 0, try_step = 1
   integer, parameter :: solve_again = 2  !! with the new pull
   integer, parameter :: lengthen = 3  !! by `growth`, and solve again

   type :: ending
      !> A cut's error is to be at least this many times its `radius_error`. It is 0 on the way.
      real(wp) :: pull = 0
   contains
      procedure, non_overridable :: advise, follow_step, is_too_far
   end type ending

contains

   !> The run must hold the weights of the last QP.
   subroutine advise(self, run, predicted, step, moves, advice, strictness)
      class(ending), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp), intent(in) :: predicted  !! the decrease over the QP's step
      real(wp), intent(in) :: step(:)
      logical, intent(in) :: moves  !! that step is not lost in rounding
      integer, intent(out) :: advice
      real(wp), intent(in) :: strictness  !! the slope must be this far within its limit
      real(wp), parameter :: worth_trying = 0.7_wp  !! in tolerances
      type(verdict) :: shares
      logical :: passed, is_flat

      call run%may_stop(passed)
      shares = run%last_verdict()
      is_flat = strictness*shares%slope <= 1
      advice = lengthen
      if ((passed .and. is_flat) .or. run%is_noisy()) then
         advice = has_ended
         call run%finish(success)
      else if (shares%radius > 1 .or. shares%error > 1) then
         self%pull = max(2*self%pull, first_pull)
         if (is_flat) advice = solve_again
      else if (moves .and. predicted > worth_trying*run%tolerance()) then
         advice = try_step
      else if (moves .and. self%pull > 0 .and. predicted > run%rounding()) then
         ! A longer step's cut would be too far away to count.
         if (growth*run%step_radius(step) > 1) advice = try_step
      end if
   end subroutine advise

   !> After `report_step`. A real decrease shows that the ending was premature.
   subroutine follow_step(self, run)
      class(ending), intent(inout) :: self
      type(judged_run), intent(in) :: run
      real(wp), parameter :: real_gain = 1000  !! in tolerances

      if (run%last_gain() > real_gain) self%pull = 0
   end subroutine follow_step

   !> A cut would be lowered so much for its distance that it changes nothing.
   pure logical function is_too_far(self, radius_error, predicted)
      class(ending), intent(in) :: self
      real(wp), intent(in) :: radius_error, predicted

      is_too_far = self%pull > 0 .and. self%pull*radius_error > predicted/2
   end function is_too_far

end module nonsmooth_ending
