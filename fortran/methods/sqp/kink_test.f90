!> Telling from values and slopes along a step whether a function has kinks.
module nonsmooth_kink_test
   use nonsmooth_kinds, only: wp
   use nonsmooth_sqp_constants, only: hint_decay, kink_defect, most_hints, smooth_powers
   implicit none
   private
   public :: secant, secant_of, kink_evidence

   !> What a step shows of a function.
   type :: secant
      real(wp) :: turn  !! the change of the slope along it, times its length
      real(wp) :: defect  !! of the trapezoid rule, which is exact for a quadratic
   contains
      procedure, non_overridable :: hints_at_kink
   end type secant

   !> A long step of a smooth function gives a hint now and then, so it takes several.
   type :: kink_evidence
      real(wp) :: hints = 0
      real(wp) :: last_length = 0, last_turn = 0  !! of the trial before, in this line search
   contains
      procedure, non_overridable :: note_trial, end_search, is_conclusive
   end type kink_evidence

contains

   !> Of a weighted sum of functions, from each one's change, and from the changes that its
   !! gradients before and after the step predict.
   pure type(secant) function secant_of(weights, changes, before, after) result(seen)
      real(wp), intent(in) :: weights(:), changes(:), before(:), after(:)

      seen%turn = sum(abs(weights*(after - before)))
      seen%defect = sum(abs(weights*(changes - before/2 - after/2)))
   end function secant_of

   pure logical function hints_at_kink(self, rounding)
      class(secant), intent(in) :: self
      real(wp), intent(in) :: rounding

      hints_at_kink = self%defect > kink_defect*self%turn + rounding
   end function hints_at_kink

   pure subroutine note_trial(self, seen, length, rounding)
      class(kink_evidence), intent(inout) :: self
      type(secant), intent(in) :: seen
      real(wp), intent(in) :: length, rounding

      if (seen%hints_at_kink(rounding)) self%hints = self%hints + 1
      if (length < 0.75_wp*self%last_length) then  ! a shorter step, and no mere correction
         associate (smooth_turns => self%last_turn*(length/self%last_length)**smooth_powers)
            if (seen%turn > smooth_turns(1)) self%hints = self%hints + 2
            if (seen%turn < smooth_turns(2)) self%hints = self%hints + 1
         end associate
      end if
      self%last_length = length
      self%last_turn = seen%turn
   end subroutine note_trial

   pure subroutine end_search(self, was_good)
      class(kink_evidence), intent(inout) :: self
      logical, intent(in) :: was_good  !! the step went as predicted

      self%last_length = 0
      if (was_good) self%hints = max(self%hints - hint_decay, 0.0_wp)
   end subroutine end_search

   pure logical function is_conclusive(self)
      class(kink_evidence), intent(in) :: self

      is_conclusive = self%hints >= most_hints
   end function is_conclusive

end module nonsmooth_kink_test
