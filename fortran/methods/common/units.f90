!> First guesses at the variables' units and at the length of a step.
module nonsmooth_units
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: estimate_units, first_step_length, unit_iterations

   integer, parameter :: unit_iterations = 6  !! in which the variables' units are estimated
   real(wp), parameter :: chance_spread = 0.83_wp  !! of log(slopes) among variables in like units

contains

   !> Before the first step the sizes of f and x are the only hints, and either may be 0.
   pure real(wp) function first_step_length(f, slope, x_length) result(length)
      real(wp), intent(in) :: f, slope, x_length
      real(wp), parameter :: share_of_f = 0.47_wp  !! that the step predicts to remove
      real(wp), parameter :: share_of_x = 1.6_wp  !! the most that it may move x

      length = huge(length)
      if (f /= 0 .and. slope > 0) length = share_of_f*abs(f)/slope
      ! An x so tiny that f cannot tell it from 0 is no hint.
      if (x_length*slope > 100*epsilon(f)*abs(f) .or. (slope == 0 .and. x_length > 0)) then
         length = min(length, share_of_x*x_length)
      end if
      if (length >= huge(length) .or. length < tiny(f)/epsilon(f)) length = 1
   end function first_step_length

   !> Units in which the variables have slopes of like size, with geometric mean 1. Differences
   !! that chance explains are ignored, by James and Stein's shrinkage.
   pure subroutine estimate_units(subgradients, units)
      real(wp), intent(in) :: subgradients(:, :)
      real(wp), intent(inout) :: units(:)  !! the last estimate, in which the cuts count equally
      real(wp), parameter :: rounding = 1.0e-12_wp, most_log = 9
      real(wp) :: slopes(size(units)), length, variance
      logical :: seen(size(units))
      integer :: j

      slopes = 0
      do j = 1, size(subgradients, 2)
         length = norm2(subgradients(:, j)*units)
         if (length > 0) slopes = slopes + (subgradients(:, j)/length)**2
      end do
      seen = slopes > rounding**2*maxval(slopes)
      units = 1
      if (.not. any(seen)) return
      slopes = log(max(slopes, tiny(length)))/2
      slopes = merge(slopes - sum(slopes, seen)/count(seen), 0.0_wp, seen)
      variance = sum(slopes**2)/size(slopes)
      if (variance <= chance_spread**2) return
      units = exp(-(1 - chance_spread**2/variance)*max(-most_log, min(slopes, most_log)))
   end subroutine estimate_units

end module nonsmooth_units
