!> Noticing that f is unbounded below.
module nonsmooth_divergence
   use nonsmooth_kinds, only: wp
   use nonsmooth_run, only: run_state
   implicit none
   private
   public :: has_diverged

contains

   !> f has fallen, and an unbounded variable has grown, beyond any choice of units. A slight slope
   !! counts as well if it has held all the way: x would overflow before f had fallen so far.
   pure logical function has_diverged(run)
      class(run_state), intent(in) :: run
      real(wp), parameter :: beyond_units = 1.0e15_wp, far = 1.0e4_wp, steady = 0.9_wp
      real(wp) :: length, fall, unit

      has_diverged = run%best_source > 0 .and. run%best_violation == 0
      if (.not. has_diverged .or. run%best_f < -huge(1.0_wp)) return
      fall = run%first_f - run%best_f
      unit = abs(run%first_f) + run%first_slope
      has_diverged = fall > far*unit .and. run%best_source == run%evaluations
      if (.not. has_diverged) return
      length = beyond_units*max(1.0_wp, maxval(abs(run%first_x)))
      if (run%region%bounded) then
         has_diverged = any((run%best_x > length .and. run%region%upper >= huge(length)) &
                            .or. (run%best_x < -length .and. run%region%lower <= -huge(length)))
      else
         has_diverged = any(abs(run%best_x) > length)
      end if
      if (.not. has_diverged .or. fall > beyond_units*unit) return
      has_diverged = dot_product(run%g, run%first_x - run%best_x) > steady*fall
   end function has_diverged

end module nonsmooth_divergence
