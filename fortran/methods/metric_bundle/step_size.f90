!> How the size of the metric, and with it the length of the steps, follows the trials.
!!
!! Every constant is a pure number. They were fitted together, for the fewest evaluations over
!! many families of problems.
module nonsmooth_metric_step_size
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: trial_outcome, step_record, adapt_size

   real(wp), parameter :: opening_growth = 5.9_wp  !! the most, until a step has failed
   real(wp), parameter :: neutral_miss = 0.86_wp  !! a serious step that misses by less grows
   real(wp), parameter :: growth_power = 1.29_wp
   real(wp), parameter :: least_growth = 0.95_wp
   real(wp), parameter :: most_growth = 3.6_wp
   real(wp), parameter :: streak_growth = 1.5_wp  !! raises most_growth for each step in a row
   real(wp), parameter :: growth_damping = 0.38_wp
   real(wp), parameter :: serious_restraint = 0.48_wp
   real(wp), parameter :: null_factor = 0.70_wp
   real(wp), parameter :: null_restraint = 0.32_wp
   real(wp), parameter :: null_patience = 0.04_wp
   real(wp), parameter :: null_fullness = 0.46_wp
   real(wp), parameter :: null_dimension = 0.47_wp
   real(wp), parameter :: most_null_factor = 1.04_wp
   real(wp), parameter :: concave_factor = 0.42_wp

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
