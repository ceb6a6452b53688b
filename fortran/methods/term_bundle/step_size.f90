!> How the size of the metric, and with it the length of the steps, follows the trials.
!!
!! A model with many terms is good far from the centre. So the steps are kept about as long as its
!! cuts allow: they grow while the proximal term is what restrains them.
module nonsmooth_term_step_size
   use nonsmooth_kinds, only: wp
   use nonsmooth_term_constants, only: concave_factor, felt_restraint, least_miss, &
                                       nonconvex_growth, null_dimension, null_factor, null_miss, &
                                       null_restraint, opening_growth, opening_miss, &
                                       serious_factor, serious_miss, serious_restraint, &
                                       streak_factor
   implicit none
   private
   public :: trial_outcome, step_record, size_factor

   type :: trial_outcome
      logical :: serious  !! the centre moves
      real(wp) :: ratio  !! the decrease over the model's
      !> The proximal term's share in the model's decrease: near 1 the metric limited the step,
      !! and near 0 the cuts did.
      real(wp) :: restraint
      real(wp) :: dimension  !! the variables for each cut that has improved the model
      logical :: nonconvex  !! some term is
      logical :: misleading  !! the new cuts lie above their terms at the centre
   end type trial_outcome

   type :: step_record
      logical :: has_moved = .false., has_failed = .false.
      integer :: streak = 0  !! serious steps in a row
   end type step_record

contains

   !> The factor for H.
   real(wp) function size_factor(record, trial) result(factor)
      type(step_record), intent(inout) :: record
      type(trial_outcome), intent(in) :: trial
      real(wp), parameter :: most_miss = 10, least_restraint = 0.02_wp
      real(wp) :: miss, restraint

      miss = min(1 - trial%ratio, most_miss)
      restraint = max(trial%restraint, least_restraint)
      if (trial%serious .and. .not. record%has_failed) then
         factor = max(opening_miss/max(miss, opening_miss/opening_growth), 1.0_wp)
      else if (trial%serious) then
         factor = serious_factor*restraint**serious_restraint/max(miss, least_miss)**serious_miss
         if (record%streak >= 2) factor = streak_factor*factor
         if (trial%nonconvex) factor = min(factor, nonconvex_growth)
      else if (trial%misleading) then
         factor = concave_factor*max(trial%restraint, epsilon(factor))  ! so that the step shrinks
      else
         factor = null_factor*restraint**null_restraint/max(miss, 1.0_wp)**null_miss
         factor = min(factor, 1.0_wp)**(max(trial%dimension, 1.0_wp)**(-null_dimension))
         if (.not. record%has_moved .and. miss > 2) factor = min(factor, 1/miss)
      end if
      factor = min(factor, max(trial%restraint/felt_restraint, felt_restraint))
      record%streak = merge(record%streak + 1, 0, trial%serious)
      record%has_moved = record%has_moved .or. trial%serious
      record%has_failed = record%has_failed .or. .not. trial%serious
   end function size_factor

end module nonsmooth_term_step_size
