!> What the method for sums does once its model predicts next to nothing.
!!
!! The steps grow until the weighted cuts cancel, or until there is one worth trying. If they cancel
!! only with cuts from afar, those are pulled down. The next trials then go where they are the
!! highest, and each finds them again nearby, for all the terms at once, or shows them to be false.
module nonsmooth_term_ending
   use nonsmooth_kinds, only: wp
   use nonsmooth_final_phase, only: growth, has_ended, solve_again, try_step
   use nonsmooth_policy, only: affords_proof
   use nonsmooth_status, only: success
   use nonsmooth_stopping_test, only: tested_run, verdict
   implicit none
   private
   public :: term_ending

   !> By so much the steps grow before the run ends, unless one is tried on the way. A slope that
   !! the test takes for 0 may still run down a long valley.
   real(wp), parameter :: full_stretch = 1.0e16_wp
   real(wp), parameter :: most_growth = 1.0e4_wp  !! from one subproblem to the next
   real(wp), parameter :: least_pull = 1.0e-6_wp  !! over a decrease that is worth trying
   real(wp), parameter :: worth_trying = 0.3_wp  !! a decrease, over the error limit
   !> The first probes go so far that a false cut of any one term shows. Later ones stay so near
   !! that all their cuts can serve together.
   integer, parameter :: wide_probes = 2
   integer, parameter :: most_idle_probes = 5  !! then the driver's verification may do better

   type :: term_ending
      logical :: has_begun = .false.
      logical :: has_looked = .false.  !! for such a valley
      logical :: is_in_valley = .false.  !! by the last test
      real(wp) :: stretch = 1  !! the factor on the metric
      real(wp) :: most_stretch = 1.0e30_wp  !! at which the subproblem can be solved
      real(wp) :: pull = 0  !! by which a far cut is lowered
      integer :: probes = 0  !! trials under a pull
      integer :: idle_probes = 0  !! since the last that brought the cuts nearer
      real(wp) :: least_radius = huge(1.0_wp)
   contains
      procedure, non_overridable :: advise, draw_back, is_narrow, penalty
   end type term_ending

contains

   !> The run must hold the weights of the last subproblem.
   subroutine advise(self, run, square, kinks, moves, advice)
      class(term_ending), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: square  !! of the step, in the metric: the decrease that may grow
      integer, intent(in) :: kinks  !! the terms that have several cuts with weight
      logical, intent(in) :: moves  !! that step is not lost in rounding
      integer, intent(out) :: advice
      real(wp), parameter :: strictness = 10  !! the slope must be this far within its limit
      type(verdict) :: shares
      real(wp) :: worth
      logical :: passed, is_flat

      self%has_begun = .true.
      call run%may_stop(passed, shares, in_full=.true.)
      self%is_in_valley = shares%is_in_valley
      is_flat = shares%is_balanced .and. strictness*shares%slope <= 1
      self%has_looked = self%has_looked .or. square == 0 .or. self%stretch >= full_stretch
      worth = worth_trying*run%limits%error
      advice = solve_again
      if (passed .and. is_flat .and. self%has_looked) then
         advice = has_ended
         call run%finish(success)
      else if (shares%radius > 1 .and. (shares%slope <= 1 .or. self%pull > 0)) then
         call probe(self, run, shares%radius, kinks, moves, advice)
      else if (self%pull > least_pull*worth .and. (shares%error > 1 .or. square > worth)) then
         self%pull = self%pull/growth**2  ! it would hide the trial's cuts too
      else if (moves .and. (shares%error > 1 .or. square > worth)) then
         advice = try_step
         self%has_looked = .true.
      else if (self%stretch < self%most_stretch) then
         self%stretch = self%stretch*max(growth, min(2*worth/max(square, tiny(worth)), most_growth))
         self%stretch = min(self%stretch, self%most_stretch)
      else
         advice = has_ended
      end if
   end subroutine advise

   !> The steps have been so long that the subproblem's solution was lost in rounding.
   pure subroutine draw_back(self, scale)
      class(term_ending), intent(inout) :: self
      real(wp), intent(inout) :: scale  !! of the metric
      real(wp), parameter :: retreat = 100

      if (self%stretch == 1) scale = scale/retreat
      self%stretch = max(self%stretch/most_growth, 1.0_wp)
      if (.not. self%has_begun) return
      self%most_stretch = self%stretch
      self%has_looked = .true.
   end subroutine draw_back

   subroutine probe(self, run, radius, kinks, moves, advice)
      type(term_ending), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: radius  !! over its limit
      integer, intent(in) :: kinks
      logical, intent(in) :: moves
      integer, intent(out) :: advice
      real(wp), parameter :: nearer = 0.9_wp

      if (self%pull == 0 .or. .not. moves) then
         advice = solve_again
         if (self%pull == 0) self%stretch = min(self%stretch, most_growth)
         self%pull = max(growth*self%pull, run%limits%error)
         return
      end if
      advice = try_step
      self%probes = self%probes + 1
      self%idle_probes = self%idle_probes + 1
      if (radius < nearer*self%least_radius) self%idle_probes = 0
      self%least_radius = min(radius, self%least_radius)
      if (self%probes == wide_probes) self%pull = worth_trying*run%limits%error/max(kinks, 1)
      if (self%idle_probes > most_idle_probes .and. affords_proof(run%sizes%n)) then
         advice = has_ended
      end if
   end subroutine probe

   !> The wide probes are over.
   pure logical function is_narrow(self)
      class(term_ending), intent(in) :: self

      is_narrow = self%probes > wide_probes
   end function is_narrow

   !> By how much a cut is lowered at this distance over the limit.
   elemental real(wp) function penalty(self, radius)
      class(term_ending), intent(in) :: self
      real(wp), intent(in) :: radius
      real(wp), parameter :: near = 0.5_wp, far = 1000

      penalty = self%pull*log(max(radius/near, 1.0_wp))/log(far)
   end function penalty

end module nonsmooth_term_ending
