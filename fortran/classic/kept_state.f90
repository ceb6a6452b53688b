!> What the modules remember between the calls of a Fortran 77 program, as the original does. So
!! such a program can have only one minimization by modules under way. The solvers do not use it.
module nonsmooth_classic_kept_state
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp
   use nonsmooth_classic_direction_module, only: direction_words
   use nonsmooth_classic_search_modules, only: search_words
   implicit none
   private
   public :: kept_search, kept_bundle, prepare_bundle

   real(wp), target :: kept_search(search_words) = 0
   real(wp), allocatable, target :: kept_bundle(:)

contains

   !> A call with other sizes than the last begins afresh too.
   subroutine prepare_bundle(nf, na, nc, kbf, kbc, newton, nit)
      integer, intent(in) :: nf, na, nc, kbf, kbc, newton
      integer, intent(inout) :: nit
      integer(int64) :: length

      call direction_words(nf, na, nc, kbf, kbc, newton, length)
      if (allocated(kept_bundle)) then
         if (nit > 1 .and. size(kept_bundle, kind=int64) == length) return
         deallocate (kept_bundle)
      end if
      allocate (kept_bundle(length), source=0.0_wp)
      if (nit > 1) nit = 1
   end subroutine prepare_bundle

end module nonsmooth_classic_kept_state
