!> The curvature of a function that is the largest of many pieces, each in a few variables.
!!
!! There every step hands over to another piece, so its gain says nothing about its length, and the
!! piece comes back long after its cut has left the bundle. But each variable can remember where it
!! last had a slope, and that gives a secant.
module nonsmooth_limited_curvature
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: largest_size
   use nonsmooth_limited_constants, only: sparse_share
   implicit none
   private
   public :: piece_memory, has_few_slopes

   integer, parameter :: pause = 16  !! subgradients that are passed over after a dense one
   integer, parameter :: strip = 512  !! variables that are passed over at once if none has a slope

   type :: piece_memory
      integer, pointer :: waiting => null()
      real(wp), pointer, contiguous :: x(:) => null(), g(:) => null()
   contains
      procedure, non_overridable :: lay_out, compare
   end type piece_memory

contains

   pure logical function has_few_slopes(g)
      real(wp), contiguous, intent(in) :: g(:)  !! finite
      integer :: slopes, before, last

      slopes = 0
      do before = 0, size(g) - 1, strip
         last = before + min(strip, size(g) - before)
         if (largest_size(g(before + 1:last)) > 0) slopes = slopes + count(g(before + 1:last) /= 0)
         if (slopes > size(g)/sparse_share) exit
      end do
      has_few_slopes = slopes <= size(g)/sparse_share
   end function has_few_slopes

   subroutine lay_out(self, memory, n)
      class(piece_memory), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call memory%take(self%waiting, "pieces_waiting")
      call memory%take(self%x, n, "secant_x")
      call memory%take(self%g, n, "secant_g")
   end subroutine lay_out

   !> The secant's curvature is rise/square, in the variables' units. Both are 0 if there is none.
   subroutine compare(self, x, g, units, is_sparse, rise, square)
      class(piece_memory), intent(inout) :: self
      real(wp), contiguous, intent(in) :: x(:), g(:), units(:)
      logical, intent(out) :: is_sparse
      real(wp), intent(out) :: rise, square
      integer :: before, last, i

      rise = 0
      square = 0
      self%waiting = max(self%waiting - 1, 0)
      is_sparse = self%waiting == 0
      if (.not. is_sparse) return
      is_sparse = has_few_slopes(g)
      if (.not. is_sparse) self%waiting = pause
      if (.not. is_sparse) return
      do before = 0, size(g) - 1, strip
         last = before + min(strip, size(g) - before)
         if (largest_size(g(before + 1:last)) == 0) cycle
         do i = before + 1, last
            if (g(i) == 0) cycle
            if (self%g(i) /= 0) then
               rise = rise + (g(i) - self%g(i))*(x(i) - self%x(i))
               square = square + ((x(i) - self%x(i))/units(i))**2
            end if
            self%x(i) = x(i)
            self%g(i) = g(i)
         end do
      end do
   end subroutine compare

end module nonsmooth_limited_curvature
