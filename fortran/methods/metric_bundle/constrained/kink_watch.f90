!> Telling from the trials of a line search that f or an active constraint has kinks, and from those
!! of the bundle phase that they have none after all.
module nonsmooth_kink_watch
   use nonsmooth_kinds, only: wp
   use nonsmooth_constrained_constants, only: hint_decay, kink_defect, most_hints, smooth_powers, &
                                              smooth_streak
   use nonsmooth_constrained_state, only: constrained_state
   use nonsmooth_kernels, only: dot, norm
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: kink_watch

   !> A long step of a smooth function gives a hint now and then, so it takes several.
   type :: kink_watch
      real(wp) :: hints = 0
      real(wp) :: last_length = 0, last_turn = 0  !! of the trial before, in this search
      integer :: streak = 0  !! trials of the bundle phase in a row that were curved, without a kink
      integer :: returns = 0  !! from there to the smooth phase
   contains
      procedure, non_overridable :: look, end_search, has_seen_kinks
      procedure, non_overridable :: look_again, seems_smooth, forget_kinks
   end type kink_watch

contains

   subroutine look(self, shared, run, gradient, is_rejected)
      class(kink_watch), intent(inout) :: self
      class(constrained_state), intent(in) :: shared
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(in) :: gradient(:)  !! of f at the centre
      logical, intent(in) :: is_rejected
      real(wp) :: turn, defect, length

      call measure(shared, run, gradient, turn, defect)
      if (is_rejected .and. defect > kink_defect*turn) self%hints = self%hints + 1
      length = norm(run%x - shared%model%centre)
      if (length < 0.75_wp*self%last_length) then  ! a shorter step, and no mere correction
         associate (smooth_turns => self%last_turn*(length/self%last_length)**smooth_powers)
            if (turn > smooth_turns(1)) self%hints = self%hints + 2
            if (turn < smooth_turns(2)) self%hints = self%hints + 1
         end associate
      end if
      self%last_length = length
      self%last_turn = turn
   end subroutine look

   !> Sums over f, if it is defined at the trial, and the constraints times their multipliers.
   pure subroutine measure(shared, run, gradient, turn, defect)
      class(constrained_state), intent(in) :: shared
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(in) :: gradient(:)
      real(wp), intent(out) :: turn  !! the change of the gradient, times the step
      real(wp), intent(out) :: defect  !! of the trapezoid rule, which is exact for a quadratic
      real(wp) :: step(run%sizes%n), bends(run%sizes%nonlinear), own
      integer :: k

      step = run%x - shared%model%centre
      turn = 0
      defect = 0
      if (run%failures == 0) then
         turn = abs(dot(run%g, step) - dot(gradient, step))
         defect = abs(run%f - shared%s%f - dot(run%g, step)/2 - dot(gradient, step)/2)
      end if
      associate (rows => shared%rows)
         bends = rows%bends_at_trial(run, shared%model%centre)
         do k = 1, size(bends)
            own = dot(run%constraint_jacobian(:, k), step) &
                  - rows%region%row_product(rows%linear + k, step)
            turn = turn + abs(rows%multipliers(k)*own)
            defect = defect + abs(rows%multipliers(k)*(bends(k) - own/2))
         end do
      end associate
   end subroutine measure

   pure subroutine end_search(self, at_once)
      class(kink_watch), intent(inout) :: self
      logical, intent(in) :: at_once  !! the step was not shortened

      self%last_length = 0
      if (at_once) self%hints = max(self%hints - hint_decay, 0.0_wp)
   end subroutine end_search

   pure logical function has_seen_kinks(self)
      class(kink_watch), intent(in) :: self

      has_seen_kinks = self%hints >= most_hints
   end function has_seen_kinks

   !> At a trial of the bundle phase.
   subroutine look_again(self, shared, run)
      class(kink_watch), intent(inout) :: self
      class(constrained_state), intent(in) :: shared
      type(tested_run), intent(in) :: run
      real(wp) :: turn, defect

      if (run%failures > 0) return
      call measure(shared, run, run%cuts%subgradients(:, shared%p%centre_slot), turn, defect)
      if (turn > shared%model%s%decrease/100) self%streak = self%streak + 1
      if (defect > kink_defect*turn + run%limits%rounding) self%streak = 0
   end subroutine look_again

   !> Each return takes twice the evidence of the last.
   pure logical function seems_smooth(self)
      class(kink_watch), intent(in) :: self

      seems_smooth = self%streak >= smooth_streak*2.0_wp**self%returns
   end function seems_smooth

   pure subroutine forget_kinks(self)
      class(kink_watch), intent(inout) :: self

      self%hints = 0
      self%last_length = 0
      self%streak = 0
      self%returns = self%returns + 1
   end subroutine forget_kinks

end module nonsmooth_kink_watch
