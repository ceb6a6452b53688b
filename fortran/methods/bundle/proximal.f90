!> How the proximal parameter t, and with it the length of the steps, follows the trials.
!!
!! A serious step's miss is the share of the predicted decrease that it did not gain.
module nonsmooth_proximal
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: proximal_rule, trial_outcome, step_record

   !> A method's constants. With the defaults, each part of the rule has no effect.
   type :: proximal_rule
      !> Until a step has failed, t grows by the first over the miss, and at most by the second.
      real(wp) :: opening_miss = 0.5_wp, opening_growth
      !> Later, a serious step multiplies it by (neutral_miss/miss)**growth_power,
      real(wp) :: neutral_miss, growth_power
      real(wp) :: least_growth, most_growth  !! within these limits
      real(wp) :: growth_damping = 0  !! the power of the restraint that damps a growth
      real(wp) :: serious_restraint = 0  !! the restraint's weight in the factor's logarithm
      real(wp) :: null_factor  !! after a null step, with ten variables
      real(wp) :: null_dimension = 0  !! the power of the dimension by which its logarithm fades
      real(wp) :: concave_factor  !! after a misleading cut
      !> t is cut back to where the restraint is this. Any less changes no step, and costs digits.
      real(wp) :: least_restraint = 0
   end type proximal_rule

   type :: trial_outcome
      logical :: serious  !! the centre moves
      real(wp) :: ratio  !! the decrease over the model's
      !> The proximal term's share in the model's decrease: near 1 t limited the step, and near 0
      !! the cuts did.
      real(wp) :: restraint
      real(wp) :: dimension  !! the variables for each cut that the trial has brought
      logical :: misleading  !! the new cut lies above f at the centre, or is too far away to count
   end type trial_outcome

   type :: step_record
      logical :: has_moved = .false., has_failed = .false.
   contains
      procedure, non_overridable :: follow, step_back
   end type step_record

contains

   pure subroutine follow(self, rule, trial, factor)
      class(step_record), intent(inout) :: self
      type(proximal_rule), intent(in) :: rule
      type(trial_outcome), intent(in) :: trial
      real(wp), intent(out) :: factor  !! for t
      real(wp) :: miss

      miss = max(1 - trial%ratio, 1.0e-3_wp)
      if (trial%serious) then
         self%has_moved = .true.
         if (self%has_failed) then
            factor = after_serious_step(rule, trial, miss)
         else  ! the minimum of the parabola along the step
            factor = max(1.0_wp, min(rule%opening_miss/miss, rule%opening_growth))
         end if
      else
         self%has_failed = .true.
         factor = after_null_step(rule, trial)
         if (.not. self%has_moved .and. miss > 2) factor = min(factor, max(0.1_wp, 1/miss))
      end if
      if (rule%least_restraint == 0) return
      factor = min(factor, max(trial%restraint/rule%least_restraint, rule%least_restraint))
   end subroutine follow

   !> After trials at which f was undefined, or absurdly high.
   pure subroutine step_back(self, failures, t)
      class(step_record), intent(inout) :: self
      integer, intent(in) :: failures  !! in a row
      real(wp), intent(inout) :: t

      t = t*0.1_wp**min(max(failures, 1), 3)
      self%has_failed = .true.
   end subroutine step_back

   pure real(wp) function after_serious_step(rule, trial, miss) result(factor)
      type(proximal_rule), intent(in) :: rule
      type(trial_outcome), intent(in) :: trial
      real(wp), intent(in) :: miss

      factor = min((rule%neutral_miss/miss)**rule%growth_power, rule%most_growth)
      if (factor > 1) factor = factor**(trial%restraint**rule%growth_damping)
      factor = max(factor, rule%least_growth)*exp(rule%serious_restraint*(trial%restraint - 0.5_wp))
   end function after_serious_step

   !> Shorter steps make up for cuts that are missing, but one cut says less in many dimensions.
   pure real(wp) function after_null_step(rule, trial) result(factor)
      type(proximal_rule), intent(in) :: rule
      type(trial_outcome), intent(in) :: trial

      factor = rule%concave_factor
      if (trial%misleading) return
      factor = rule%null_factor**((10/trial%dimension)**rule%null_dimension)
   end function after_null_step

end module nonsmooth_proximal
