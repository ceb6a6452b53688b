!> How long a run has gone without a decrease that matters.
module nonsmooth_stall
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: progress

   !> Zeroed, it has seen no step.
   type :: progress
      logical :: has_milestone = .false.
      real(wp) :: milestone = 0  !! the merit after the last decrease that mattered
      real(wp) :: gain = 0  !! the last step's decrease below that, in tolerances, if it mattered
      integer :: idle = 0  !! steps since then, or since the last restart
      integer :: restarts = 0  !! since then
   contains
      procedure, non_overridable :: note_step, restart
   end type progress

contains

   pure subroutine note_step(self, merit, tolerance)
      class(progress), intent(inout) :: self
      real(wp), intent(in) :: merit, tolerance

      if (.not. self%has_milestone) self%milestone = merit
      self%has_milestone = .true.
      self%idle = self%idle + 1
      self%gain = 0
      if (.not. self%milestone - merit > tolerance) return
      self%gain = (self%milestone - merit)/tolerance
      self%milestone = merit
      self%idle = 0
      self%restarts = 0
   end subroutine note_step

   !> The method begins afresh. It has stalled if it has done so too often without a decrease.
   pure subroutine restart(self, most, has_stalled)
      class(progress), intent(inout) :: self
      integer, intent(in), optional :: most  !! without it, this restart does not count
      logical, intent(out), optional :: has_stalled

      self%idle = 0
      if (.not. present(most)) return
      self%restarts = self%restarts + 1
      has_stalled = self%restarts > most
   end subroutine restart

end module nonsmooth_stall
