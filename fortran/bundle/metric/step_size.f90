!> How the size of the metric, and with it the length of the steps, follows the trials.
!!
!! Every constant is a pure number. They were fitted together, for the fewest evaluations over
!! many families of problems.
module nonsmooth_metric_step_size
   use nonsmooth_kinds, only: wp
   use knobs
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
            factor = after_serious_step(trial, miss, record%streak)**((10.0_wp/n)**(knob(50,1.) - 1))
         else  ! the minimum of the parabola along the step
            factor = max(1.0_wp, min(0.5_wp/miss, knob(25,6.0)))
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

      factor = min((knob(26,0.68)/miss)**knob(27,1.4), knob(29,2.5)*knob(30,1.27)**min(streak - 1, 3))
      if (factor > 1) factor = factor**(trial%restraint**knob(31,0.34))
      factor = max(factor, knob(28,0.89))*exp(knob(32,0.56)*(trial%restraint - 0.5_wp))
   end function after_serious_step

   !> Shorter steps make up for cuts that are missing. They do not help a model that is near a
   !! vertex or is being filled by a run of null steps, and one cut says less in many dimensions.
   pure real(wp) function after_null_step(trial, streak, n) result(factor)
      type(trial_outcome), intent(in) :: trial
      integer, intent(in) :: streak, n

      factor = knob(39,0.54)
      if (trial%misleading) return
      factor = knob(33,0.85)*exp(knob(34,0.37)*(trial%restraint - 0.5_wp) &
                               + knob(36,0.4)*(trial%fullness - 0.5_wp) &
                               + knob(35,0.04)*(min(streak, 6) - 2))
      factor = min(factor, knob(38,1.03))**((10.0_wp/n)**knob(37,0.43))
   end function after_null_step

end module nonsmooth_metric_step_size
