!> The units in which the verdict measures, from the points and values seen, and its result.
module nonsmooth_yardstick
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   implicit none
   private
   public :: yardstick

   type :: yardstick
      real(wp), pointer, contiguous :: largest_slopes(:) => null()  !! of each variable, so far

      ! The last test: each of the three measures must be within its limit.
      real(wp), pointer, contiguous :: x_scale(:) => null()
      real(wp), pointer, contiguous :: residual(:) => null()  !! the Lagrangian's subgradient
      real(wp), pointer :: f_scale => null()
      real(wp), pointer, contiguous :: measures(:) => null(), limits(:) => null()
   contains
      procedure, non_overridable :: lay_out, note_subgradient
   end type yardstick

contains

   subroutine lay_out(self, memory, n)
      class(yardstick), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call memory%take(self%largest_slopes, n, "largest_slopes")
      call memory%take(self%x_scale, n, "x_scale")
      call memory%take(self%residual, n, "residual")
      call memory%take(self%f_scale, "f_scale")
      call memory%take(self%measures, 3, "measures")
      call memory%take(self%limits, 3, "limits")
   end subroutine lay_out

   subroutine note_subgradient(self, g)
      class(yardstick), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:)
      integer :: i

      do i = 1, size(g)
         self%largest_slopes(i) = max(self%largest_slopes(i), abs(g(i)))
      end do
   end subroutine note_subgradient

end module nonsmooth_yardstick
