!> How the size of the metric, and with it the length of the steps, follows the trials.
module nonsmooth_metric_step_size
   use nonsmooth_kinds, only: wp
   use nonsmooth_metric_constants, only: concave_factor, growth_damping, growth_power, &
                                         least_growth, most_growth, most_null_factor, &
                                         neutral_miss, null_dimension, null_factor, &
                                         null_fullness, null_patience, null_restraint, &
                                         opening_growth, serious_restraint, streak_growth
   implicit none
   private
   public :: trial_outcome, step_record, adapt_size

   type :: trial_outcome
      logical :: serious  !! the centre moves
      real(wp) :: ratio  !! the decrease over the model's
      !> The proximal term's share in the model's decrease: near 1 the metric limited the step,
      !! and near 0 the cuts did.
      real(wp) :: restraint
      real(wp) :: fullness  !! the QP's active rows over the n + 1 of a vertex
      logical :: misleading  !! the new cut lies above f at the centre, or is too far away to count
   end type trial_outcome

   type :: step_record
      integer :: streak  !! serious steps in a row, or minus the null steps
      logical :: has_moved, has_failed
   end type step_record

contains

   pure subroutine adapt_size(record, trial, n, factor)
      type(step_record), intent(inout) :: record
      type(trial_outcome), intent(in) :: trial
      integer, intent(in) :: n
      real(wp), intent(out) :: factor  !! for H
      real(wp) :: miss

      miss = max(1 - trial%ratio, 1.0e-3_wp)
      if (trial%serious) then
         record%streak = max(record%streak, 0) + 1
         record%has_moved = .true.
         if (record%has_failed) then
            factor = after_serious_step(trial, miss, record%streak)
         else  ! the minimum of the parabola along the step
            factor = max(1.0_wp, min(0.5_wp/miss, opening_growth))
         end if
      else
         record%streak = min(record%streak, 0) - 1
         record%has_failed = .true.
         factor = after_null_step(trial, -record%streak, n)
         if (.not. record%has_moved .and. miss > 2) factor = min(factor, max(0.1_wp, 1/miss))
      end if
   end subroutine adapt_size

   pure real(wp) function after_serious_step(trial, miss, streak) result(factor)
      type(trial_outcome), intent(in) :: trial
      real(wp), intent(in) :: miss
      integer, intent(in) :: streak

      factor = min((neutral_miss/miss)**growth_power, most_growth*streak_growth**min(streak - 1, 3))
      if (factor > 1) factor = factor**(trial%restraint**growth_damping)
      factor = max(factor, least_growth)*exp(serious_restraint*(trial%restraint - 0.5_wp))
   end function after_serious_step

   !> Shorter steps make up for cuts that are missing. They do not help a model that is near a
   !! vertex or is being filled by a run of null steps, and one cut says less in many dimensions.
   pure real(wp) function after_null_step(trial, streak, n) result(factor)
      type(trial_outcome), intent(in) :: trial
      integer, intent(in) :: streak, n

      factor = concave_factor
      if (trial%misleading) return
      factor = null_factor*exp(null_restraint*(trial%restraint - 0.5_wp) &
                               + null_fullness*(trial%fullness - 0.5_wp) &
                               + null_patience*(min(streak, 6) - 2))
      factor = min(factor, most_null_factor)**((10.0_wp/n)**null_dimension)
   end function after_null_step

end module nonsmooth_metric_step_size
