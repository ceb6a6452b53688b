!> What the method for sums does once its model predicts next to nothing.
!!
!! The steps grow until the weighted cuts cancel, or until there is one worth trying. If they cancel
!! only with cuts from afar, a locality penalty lowers those. The next trials then go where they are
!! the highest, and each finds them again nearby, for all terms at once, or shows them to be false.
module nonsmooth_term_final_phase
   use nonsmooth_kinds, only: wp
   use nonsmooth_final_phase, only: growth, has_ended, solve_again, try_step
   use nonsmooth_status, only: success
   use nonsmooth_stopping_test, only: tested_run, verdict
   use nonsmooth_term_constants, only: most_halvings, worth_share
   implicit none
   private
   public :: term_final_phase, worth_trying

   real(wp), parameter :: most_growth = 1.0e4_wp  !! from one subproblem to the next

   type :: term_final_phase
      logical :: has_begun = .false.
      real(wp) :: first_f = -huge(1.0_wp)
      real(wp) :: lengthening = 1  !! the factor on the proximal parameter
      real(wp) :: most_lengthening = 1.0e30_wp  !! at which the subproblem can be solved
      real(wp) :: penalty = 0  !! by which a far cut is lowered
      integer :: probes = 0  !! trials under a penalty
      !> The places halfway to which a probe has gone, and the next; see `nonsmooth_term_probes`.
      integer :: halved(most_halvings) = 0, next_place = 0
   contains
      procedure, non_overridable :: advise, draw_back, penalty_at
   end type term_final_phase

contains

   !> The least predicted decrease that is. Only near cuts count for a nonconvex sum, and its
   !! ordinary steps bring those more cheaply than probes do.
   pure real(wp) function worth_trying(run) result(worth)
      type(tested_run), intent(in) :: run

      worth = run%limits%tolerance
      if (.not. run%limits%is_nonconvex) worth = max(worth, worth_share*run%limits%error)
   end function worth_trying

   !> The run must hold the weights of the last subproblem.
   subroutine advise(self, run, square, moves, advice)
      class(term_final_phase), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: square  !! of the step, in the metric: the decrease that may grow
      logical, intent(in) :: moves  !! that step is not lost in rounding
      integer, intent(out) :: advice
      real(wp), parameter :: least_penalty = 1.0e-6_wp  !! over a decrease that is worth trying
      type(verdict) :: shares
      real(wp) :: worth, factor
      logical :: passed, needs_near_cuts, promises

      if (.not. self%has_begun) self%first_f = run%best_f
      self%has_begun = .true.
      call run%may_stop(passed, shares, in_full=.true.)
      worth = worth_trying(run)
      needs_near_cuts = shares%radius > 1 .and. (shares%slope <= 1 .or. self%penalty > 0)
      promises = shares%error > 1 .or. square > worth
      advice = solve_again
      if (passed) then
         advice = has_ended
         call run%finish(success)
      else if (needs_near_cuts .and. self%penalty > 0 .and. moves) then
         advice = try_step
         self%probes = self%probes + 1
      else if (needs_near_cuts) then
         if (self%penalty == 0) self%lengthening = min(self%lengthening, most_growth)
         self%penalty = max(growth*self%penalty, run%limits%error)
      else if (promises .and. self%penalty > least_penalty*worth) then
         self%penalty = self%penalty/growth**2  ! it would hide the trial's cuts too
      else if (promises .and. moves) then
         advice = try_step
      else if (self%lengthening < self%most_lengthening) then
         factor = max(growth, min(2*worth/max(square, tiny(worth)), most_growth))
         self%lengthening = min(factor*self%lengthening, self%most_lengthening)
      else
         advice = has_ended
      end if
   end subroutine advise

   !> The steps have been so long that the subproblem's solution was lost in rounding.
   pure subroutine draw_back(self, t)
      class(term_final_phase), intent(inout) :: self
      real(wp), intent(inout) :: t  !! the proximal parameter

      if (self%lengthening == 1) t = t/sqrt(most_growth)
      self%lengthening = max(self%lengthening/most_growth, 1.0_wp)
      if (self%has_begun) self%most_lengthening = self%lengthening
   end subroutine draw_back

   !> By how much a cut is lowered at this distance over the limit.
   elemental real(wp) function penalty_at(self, radius) result(penalty)
      class(term_final_phase), intent(in) :: self
      real(wp), intent(in) :: radius
      real(wp), parameter :: near = 0.5_wp, far = 1000

      penalty = self%penalty*log(max(radius/near, 1.0_wp))/log(far)
   end function penalty_at

end module nonsmooth_term_final_phase
