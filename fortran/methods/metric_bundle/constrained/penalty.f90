!> The exact penalty function that judges the steps: f plus each excess times its own parameter.
!!
!! A parameter follows its constraint's multiplier, so the constraints' units do not matter.
module nonsmooth_penalty
   use nonsmooth_kinds, only: wp
   use nonsmooth_constrained_state, only: constrained_state
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: penalty_at, gain_at_trial

contains

   !> What these values of the constraints add to f.
   pure real(wp) function penalty_at(self, run, values) result(penalty)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: values(:)
      integer :: k

      penalty = 0
      do k = 1, size(values)
         penalty = penalty + self%penalties(k)*self%rows%shortfall(run, k, values(k))
      end do
   end function penalty_at

   !> The decrease from the centre. A constraint that the step has run into has no multiplier yet,
   !! and costs at least the part of the step beyond it.
   pure real(wp) function gain_at_trial(self, run, predicted) result(gain)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: predicted
      real(wp) :: before, after, penalty
      integer :: k

      gain = self%s%f - run%f
      do k = 1, run%sizes%nonlinear
         before = self%rows%shortfall(run, k, self%rows%values(k))
         after = self%rows%shortfall(run, k, run%constraints(k))
         penalty = self%penalties(k)
         if (after > before .and. self%rows%multipliers(k) == 0) then
            penalty = max(penalty, max(predicted, self%s%f - run%f) &
                          /abs(run%constraints(k) - self%rows%values(k)))
         end if
         gain = gain + penalty*(before - after)
      end do
   end function gain_at_trial

end module nonsmooth_penalty
