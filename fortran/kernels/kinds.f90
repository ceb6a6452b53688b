!> The working precision, and tests on floating-point values.
module nonsmooth_kinds
   use, intrinsic :: iso_fortran_env, only: real64
   implicit none
   private
   public :: wp, eps, is_finite

   integer, parameter :: wp = real64
   real(wp), parameter :: eps = epsilon(1.0_wp)

contains

   !> Neither NaN nor infinite. (ieee_arithmetic would save the FPU state in every caller.)
   elemental logical function is_finite(value)
      real(wp), intent(in) :: value

      is_finite = abs(value) <= huge(value)
   end function is_finite

end module nonsmooth_kinds
