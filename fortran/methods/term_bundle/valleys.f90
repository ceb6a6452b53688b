!> Flat valleys that no axis follows, for the method for sums.
!!
!! The subproblem sees only half of the slopes' digits, so no length of its steps finds such a
!! valley. The test does, from the slopes of the terms, and knows a metric in which there is none.
module nonsmooth_term_valleys
   use nonsmooth_kinds, only: wp
   use nonsmooth_policy, only: affords_moments
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_sum_problem, only: no_owner
   use nonsmooth_term_final_phase, only: term_final_phase
   use nonsmooth_term_state, only: term_state
   implicit none
   private
   public :: show_slopes, leave_valley

   integer, parameter :: period = 10  !! evaluations; showing and whitening are O(n**3)

contains

   !> Go on in the test's metric, if it has one and that has not just been tried.
   subroutine leave_valley(self, run, has_left)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: has_left
      real(wp), allocatable :: root(:, :)

      has_left = .false.
      if (run%evaluations < self%s%next_whitening) return
      call show_slopes(self, run)
      call run%whiten(root)
      has_left = allocated(root)
      if (.not. has_left) return
      self%s%next_whitening = run%evaluations + period
      call self%metric%adopt_root(self%cuts, root, self%aggregate, &
                                  max(self%s%square, run%limits%error))
      self%s%final = term_final_phase()
   end subroutine leave_valley

   !> Those of the cuts with weight, and a sample of the others.
   subroutine show_slopes(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: slope(:)
      integer :: j, stride

      if (.not. affords_moments(run%sizes%n) .or. run%evaluations < self%s%next_showing) return
      self%s%next_showing = run%evaluations + period
      allocate (slope(run%sizes%n))
      associate (cuts => self%cuts)
         stride = max(cuts%count/(2*run%sizes%n), 1)
         do j = 1, cuts%count
            if (cuts%owners(j) == no_owner .or. cuts%slopes%length_of(j) == 0) cycle
            if (cuts%weights(j) == 0 .and. mod(j, stride) /= 0) cycle
            slope(:) = 0
            call cuts%slopes%add_to(j, 1.0_wp, slope)
            call run%report_slope(slope)
         end do
      end associate
   end subroutine show_slopes

end module nonsmooth_term_valleys
