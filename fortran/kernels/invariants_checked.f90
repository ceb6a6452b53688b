!> The invariants of the methods, in a build with -fcheck=all. Like a bad index there, a broken one
!! ends the program.
module nonsmooth_invariants
   implicit none
   private
   public :: checks_invariants, require

   logical, parameter :: checks_invariants = .true.

contains

   subroutine require(holds, what)
      use, intrinsic :: iso_fortran_env, only: error_unit
      logical, intent(in) :: holds
      character(*), intent(in) :: what

      if (holds) return
      write (error_unit, "(2a)") "nonsmooth: this invariant is broken: ", what
      error stop
   end subroutine require

end module nonsmooth_invariants
