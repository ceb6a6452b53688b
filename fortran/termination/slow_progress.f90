!> Whether a method crawls: it gains enough not to stall, yet neither f nor its gains fade.
!!
!! That happens in a valley too narrow for the method's metric. The verification's probes do not
!! depend on the choice of variables, so they take over for as long as they gain faster.
module nonsmooth_slow_progress
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: slow_progress_test

   !> A window has so many evaluations for each variable, and so many more.
   integer, parameter :: window_length(2) = [2, 20]  ! 2 to 4, and 20 to 40
   !> A method converges if f, or the gain, falls by this factor from one window to the next.
   real(wp), parameter :: fading = 4  ! 4 to 30
   !> Probes that gain faster go on for so many windows. A method that starts afresh may do better.
   integer, parameter :: probing_windows = 4  ! 2 to 10

   !> Zeroed, it has seen no step. A span is a window of the method's, or a round of probes.
   type :: slow_progress_test
      logical :: is_crawling = .false.  !! the probes are to take over, or have done so
      logical :: has_gain = .false.  !! a whole window has been seen, since the last failure
      logical :: has_helped = .false.  !! a round of the present probes has
      integer :: since = 0  !! the evaluation at which this span began
      integer :: turn_end = 0  !! the evaluation after which the method has its next turn
      integer :: setbacks = 0  !! times that the probes have not helped; each doubles the window
      real(wp) :: first_f = 0  !! the best value then
      real(wp) :: gain = 0  !! for each evaluation of the last window
   contains
      procedure, non_overridable :: note_step, note_failure, end_round
   end type slow_progress_test

contains

   pure subroutine note_step(self, evaluations, best_f, n)
      class(slow_progress_test), intent(inout) :: self
      integer, intent(in) :: evaluations, n
      real(wp), intent(in) :: best_f
      real(wp) :: window, gain

      window = (window_length(1)*n + window_length(2))*2.0_wp**self%setbacks
      if (self%since > 0) then
         if (evaluations - self%since < window) return
         gain = (self%first_f - best_f)/(evaluations - self%since)
         self%is_crawling = self%has_gain .and. fading*gain >= self%gain &
                            .and. fading*abs(best_f) > abs(self%first_f)
         self%has_helped = .false.
         self%turn_end = evaluations + probing_windows*(evaluations - self%since)
         self%has_gain = .true.
         self%gain = gain
      end if
      self%since = evaluations
      self%first_f = best_f
   end subroutine note_step

   !> f was not finite. Along the edge of its domain, which no cut shows, the probes creep too.
   pure subroutine note_failure(self)
      class(slow_progress_test), intent(inout) :: self

      self%has_gain = .false.
   end subroutine note_failure

   !> The probes have not passed the test. Unless `is_crawling` stays true, the method goes on.
   pure subroutine end_round(self, evaluations, best_f, least_gain)
      class(slow_progress_test), intent(inout) :: self
      integer, intent(in) :: evaluations
      real(wp), intent(in) :: best_f, least_gain

      self%is_crawling = self%has_gain .and. self%first_f - best_f &
                         > max(self%gain*(evaluations - self%since), least_gain)
      self%has_helped = self%has_helped .or. self%is_crawling
      if (.not. self%has_helped) self%setbacks = self%setbacks + 1
      if (evaluations >= self%turn_end) self%is_crawling = .false.
      self%since = evaluations
      self%first_f = best_f
   end subroutine end_round

end module nonsmooth_slow_progress
