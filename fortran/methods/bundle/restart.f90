!> When a bundle method distrusts a trial, or all that its metric has learned.
module nonsmooth_restart
   use nonsmooth_kinds, only: wp
   use nonsmooth_status, only: stalled
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: absurd_rise, consider_restart

contains

   !> The cut of a trial at which f rises by more would drown the others in rounding errors.
   pure real(wp) function absurd_rise(run, predicted)
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: predicted  !! decrease

      absurd_rise = 1.0e20_wp*max(predicted, run%limits%f_scale)
   end function absurd_rise

   !> After `report_step`. Without progress the method is to start again from time to time, with the
   !! test's units as its metric. In the end the run stalls.
   subroutine consider_restart(run, dimension, is_due)
      type(tested_run), intent(inout) :: run
      integer, intent(in) :: dimension  !! the steps in which the model can meet every direction
      logical, intent(out) :: is_due
      integer, parameter :: most_restarts = 3
      logical :: has_stalled

      is_due = run%progress%idle >= 3*dimension + 40
      if (.not. is_due) return
      call run%progress%restart(most_restarts, has_stalled)
      is_due = .not. has_stalled
      if (has_stalled) call run%finish(stalled)
      if (is_due) call run%renew_x_scale()
   end subroutine consider_restart

end module nonsmooth_restart
