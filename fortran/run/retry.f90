!> Going round points at which the caller's function happens to fail.
!!
!! A method takes NaN for the end of f's domain, and shortens its steps. A simulator may instead
!! fail at scattered points, so a trial is first repeated a little nearer to the best point. Until
!! that has once helped, it is tried only at the failures whose number is a power of 2.
module nonsmooth_retry
   use nonsmooth_kinds, only: wp
   use nonsmooth_evaluation, only: take_aside
   use nonsmooth_run, only: run_state
   use nonsmooth_status, only: need_constraints, need_pieces, need_value
   implicit none
   private
   public :: retry

   real(wp), parameter :: nearer = 1.0e-6_wp  !! of the step: no method notices that
   integer, parameter :: most_retries = 4

contains

   subroutine retry(run, is_repeated)
      class(run_state), intent(inout) :: run
      logical, intent(out) :: is_repeated  !! the answer has been counted, and run%x has moved
      logical :: finite

      is_repeated = has_failed(run)
      associate (count => run%retries(1), failures => run%retries(2), has_helped => run%retries(3))
         if (.not. is_repeated) then
            if (count > 0) has_helped = 1
         else if (has_helped /= 0) then
            is_repeated = count < most_retries
         else
            if (count == 0) failures = failures + 1
            is_repeated = count == 0 .and. popcnt(failures) == 1
         end if
         count = merge(count + 1, 0, is_repeated)
      end associate
      if (.not. is_repeated) return
      call take_aside(run, finite)
      run%x = run%x + nearer*(run%best_x - run%x)
   end subroutine retry

   pure logical function has_failed(run)
      class(run_state), intent(in) :: run

      has_failed = .false.
      if (run%best_source == 0 .or. run%withheld /= 0) return
      if (iand(run%request, need_pieces) /= 0) then
         has_failed = any(run%pieces /= run%pieces)
      else if (iand(run%request, need_value) /= 0) then
         has_failed = run%f /= run%f
      else
         return
      end if
      if (iand(run%request, need_constraints) /= 0) then
         has_failed = has_failed .or. any(run%constraints /= run%constraints)
      end if
   end function has_failed

end module nonsmooth_retry
