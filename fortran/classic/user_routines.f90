!> The routines that a Fortran 77 program supplies by name. The folder stubs/ has their stand-ins.
module nonsmooth_classic_user_routines
   use, intrinsic :: iso_fortran_env, only: error_unit, int64
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: funder, hes, fun, der, report_missing

   interface
      subroutine funder(nf, x, f, g)
         import :: wp
         implicit none
         integer, intent(in) :: nf
         real(wp), intent(in) :: x(nf)
         real(wp), intent(inout) :: f, g(nf)
      end subroutine funder

      subroutine hes(nf, x, h)
         import :: wp
         implicit none
         integer, intent(in) :: nf
         real(wp), intent(in) :: x(nf)
         real(wp), intent(inout) :: h(nf*(nf + 1)/2)
      end subroutine hes

      subroutine fun(nf, ka, x, fa)
         import :: wp
         implicit none
         integer, intent(in) :: nf, ka
         real(wp), intent(in) :: x(nf)
         real(wp), intent(inout) :: fa
      end subroutine fun

      subroutine der(nf, ka, x, ga)
         import :: wp
         implicit none
         integer, intent(in) :: nf, ka
         real(wp), intent(in) :: x(nf)
         real(wp), intent(inout) :: ga(nf)
      end subroutine der
   end interface

contains

   !> Say that a routine is missing, and give the NaN that ends the solver.
   subroutine report_missing(name, value)
      character(*), intent(in) :: name
      real(wp), intent(out) :: value
      !> With ieee_arithmetic here, every solve would save and restore the FPU's state.
      integer(int64), parameter :: quiet_nan = int(z'7FF8000000000000', int64)

      write (error_unit, "(3a)") "nonsmooth: the program does not define ", name, ", but needs it"
      value = transfer(quiet_nan, value)
   end subroutine report_missing

end module nonsmooth_classic_user_routines
