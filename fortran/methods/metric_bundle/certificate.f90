!> The search for a certificate among many variables, beside the steps.
!!
!! The step's QP weighs the cuts in the learned metric, which has shrunk across the kinks and hardly
!! sees what is left of the slope there. The same cuts cancel far better when that is the aim. So
!! once f has arrived, a second QP weighs them from time to time in the test's own units.
module nonsmooth_metric_certificate
   use nonsmooth_kinds, only: wp
   use nonsmooth_metric_size_constants, only: error_share, most_waiting, steps_per_weighing
   use nonsmooth_stopping_test, only: tested_run, verdict
   implicit none
   private
   public :: certificate_search

   type :: certificate_search
      integer :: next_weighing = 0, next_look = 0  !! the iterations before which they are not due
      logical :: is_far = .false.  !! the radius was beyond its limit in the last attempt
      logical :: has_valley = .false.  !! and one was seen in it
   contains
      procedure, non_overridable :: attempt
   end type certificate_search

contains

   !> The run holds the weights and multipliers of a step, and may be left with others.
   subroutine attempt(self, run, is_flat, has_arrived, passed)
      class(certificate_search), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: is_flat  !! the step's own aggregate is within the slope's limit
      logical, intent(in) :: has_arrived
      logical, intent(out) :: passed
      type(verdict) :: shares

      passed = .false.
      self%is_far = .false.
      self%has_valley = .false.
      if (run%iterations < self%next_look) return
      if (is_flat) then
         call run%may_stop(passed, shares, in_full=.true.)
         call follow(self, run, shares, passed)
      end if
      if (passed .or. self%has_valley .or. .not. has_arrived) return
      if (run%iterations < self%next_weighing) return
      call run%seek_certificate(passed, shares, in_full=.true.)
      call follow(self, run, shares, passed)
      self%next_weighing = run%iterations + nint(max(steps_per_weighing, run%iterations/50) &
                                                 *min(max(log(max(shares%slope, 1.0_wp)), 1.0_wp), &
                                                      most_waiting))
   end subroutine attempt

   subroutine follow(self, run, shares, passed)
      type(certificate_search), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(verdict), intent(inout) :: shares  !! the error's is of `error_share` tolerances
      logical, intent(inout) :: passed

      self%is_far = shares%radius > 1
      shares%error = shares%error*run%limits%error/(error_share*run%limits%tolerance)
      passed = passed .and. shares%error <= 1
      self%has_valley = shares%is_in_valley
      ! Looking for one is O(n**3).
      if (self%has_valley) self%next_look = run%iterations + min(run%sizes%n, run%iterations)/8
   end subroutine follow

end module nonsmooth_metric_certificate
