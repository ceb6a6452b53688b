!> The default method's control of its steps among many variables.
!!
!! Among hundreds of kinks, short steps are serious half of the time and yet gain next to nothing,
!! and the predicted decrease falls far below what is left to gain. So the run's own history serves
!! in its place: it keeps the steps long, and tells when f has arrived. Afterwards the steps
!! are as long as the certificate allows, since their cuts are to cancel.
!!
!! All of this fades in between two sizes.
module nonsmooth_step_control
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_history, only: progress_log
   use nonsmooth_dilation, only: usual_least_factor => least_factor
   use nonsmooth_metric_size_constants, only: arrival_start, early_share, final_spell, &
                                              final_target, full_strictness, large_least_factor, &
                                              large_tol, least_rest, least_restraint, least_spell, &
                                              least_steps, most_catching_up, near_share, nearness, &
                                              recent_start, respite, steering_limit, &
                                              steering_power, target_per_gain
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: step_control

   type :: step_control
      real(wp) :: weight = 0  !! the largeness
      type(progress_log) :: history
      real(wp), pointer :: merit => null()  !! what stands for f under nonlinear constraints
      integer, pointer :: final_steps => null()  !! since the last respite; during one, negative
   contains
      procedure, non_overridable :: lay_out, loosen, note, has_arrived, is_near
      procedure, non_overridable :: share_of_tolerance, strictness, least_growth
      procedure, non_overridable :: is_final, has_long_rested, steer, radius_error
      procedure, non_overridable :: least_factor
   end type step_control

contains

   subroutine lay_out(self, memory, weight)
      class(step_control), intent(inout) :: self
      type(arena), intent(inout) :: memory
      real(wp), intent(in) :: weight

      self%weight = weight
      if (weight == 0) return
      call self%history%lay_out(memory)
      call memory%take(self%final_steps, "final_steps")
      call memory%take(self%merit, "merit")
   end subroutine lay_out

   !> From the default tol for few variables to that for this many.
   pure subroutine loosen(self, tol)
      class(step_control), intent(in) :: self
      real(wp), intent(inout) :: tol

      if (self%weight > 0) tol = tol**(1 - self%weight)*large_tol**self%weight
   end subroutine loosen

   !> Steps that serve the certificate are too long to lower f. A slope that is left along a smooth
   !! direction then stays, so a long final phase gives way to ordinary steps for a while.
   subroutine note(self, run)
      class(step_control), intent(inout) :: self
      type(tested_run), intent(in) :: run

      if (self%weight == 0) return
      call self%history%note(level(self, run))
      associate (steps => self%history%steps, count => self%final_steps)
         if (count < 0 .or. self%is_final(run)) count = count + 1
         if (count > max(final_spell*steps, least_spell*run%sizes%n)) count = -nint(respite*steps)
      end associate
   end subroutine note

   !> What the history follows. Under nonlinear constraints the best point may lie far behind.
   pure real(wp) function level(self, run)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run

      level = merge(self%merit, run%best_f, run%sizes%nonlinear > 0)
   end function level

   !> f has lately fallen by no more than the tolerance.
   pure logical function has_arrived(self, run)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run

      has_arrived = .true.
      if (self%weight == 0) return
      has_arrived = self%history%gain_since(arrival_start, level(self, run)) <= run%limits%tolerance
   end function has_arrived

   !> The cuts from now on may serve in the certificate.
   pure logical function is_near(self, run)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run

      is_near = .true.
      if (self%weight == 0) return
      is_near = self%history%gain_since(recent_start, level(self, run)) &
                <= nearness*run%limits%tolerance
   end function is_near

   !> A predicted decrease below this share is too little. Errors of f set a floor.
   pure real(wp) function share_of_tolerance(self, run) result(share)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run

      share = 1
      if (self%weight == 0 .or. run%limits%is_noisy) return
      share = min(max(early_share**self%weight, run%limits%rounding/run%limits%tolerance), 1.0_wp)
   end function share_of_tolerance

   !> The factor by which the slope must be within the test's limit.
   pure real(wp) function strictness(self, run)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run

      strictness = full_strictness
      if (self%weight > 0 .and. self%has_arrived(run)) strictness = strictness**(1 - self%weight)
   end function strictness

   !> Of the proximal parameter. Where the cuts limit the step, a greater one would not lengthen it.
   pure real(wp) function least_growth(self, run, predicted, restraint) result(factor)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: predicted, restraint

      factor = 0
      if (self%weight == 0 .or. .not. (predicted > 0 .and. restraint > least_restraint)) return
      factor = self%weight*target_per_gain*self%history%gain_since(recent_start, level(self, run))
      factor = min(factor/predicted, most_catching_up)
   end function least_growth

   !> Of a contraction. Among many kinks a change of subgradient mixes hundreds of their normals,
   !! and a strong one would also shorten the directions that are left to go.
   pure real(wp) function least_factor(self) result(factor)
      class(step_control), intent(in) :: self

      factor = 0
      if (self%weight == 0) return
      factor = usual_least_factor**(1 - self%weight)*large_least_factor**self%weight
   end function least_factor

   !> The steps now serve the certificate.
   pure logical function is_final(self, run)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run

      is_final = self%weight > 0
      if (is_final) is_final = self%history%steps > least_steps .and. self%has_arrived(run) &
                                 .and. self%final_steps >= 0
   end function is_final

   !> f has not fallen for half of the run.
   pure logical function has_long_rested(self, run) result(rested)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run

      rested = self%weight > 0
      if (rested) rested = run%progress%idle > max(self%history%steps/2, least_rest)
   end function has_long_rested

   !> The factor on the proximal parameter in the final phase.
   pure real(wp) function steer(self, run, predicted, restraint, radius) result(factor)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: predicted, restraint
      real(wp), intent(in) :: radius  !! of the step, over the limit; 0 if that does not matter
      real(wp), parameter :: no_restraint = 1.0e-6_wp  !! the cuts alone fix the step

      factor = 1/max(predicted/(final_target*run%limits%tolerance), radius, epsilon(radius))
      if (restraint < no_restraint) factor = min(factor, 1.0_wp)
      factor = min(max(factor**steering_power, 1/steering_limit), steering_limit)
      factor = factor**self%weight
   end function steer

   !> By how much a locality penalty of 1 lowers a cut.
   pure real(wp) function radius_error(self, run, slot) result(error)
      class(step_control), intent(in) :: self
      type(tested_run), intent(in) :: run
      integer, intent(in) :: slot

      error = max(run%limits%tolerance*run%radius_of(run%cuts, slot) &
                  - self%weight*near_share*run%limits%tolerance, 0.0_wp)
   end function radius_error

end module nonsmooth_step_control
