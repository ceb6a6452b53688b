!> The outer function h of an objective h(F(x)), where F is a vector of smooth pieces.
!!
!! A piece counts with one slope where it is negative, and with another where it is positive.
!! h is the largest of these terms, or their sum.
module nonsmooth_outer_function
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: multiply
   implicit none
   private
   public :: outer_function

   type :: outer_function
      logical :: is_sum = .false.
      !> Below 0 and above. A sum has a row for each piece, and a maximum one row for all.
      real(wp), pointer, contiguous :: slopes(:, :) => null()
   contains
      procedure, non_overridable :: lay_out, value_of, subgradient, is_two_sided
   end type outer_function

contains

   subroutine lay_out(self, memory, pieces)
      class(outer_function), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: pieces

      call memory%take(self%slopes, merge(pieces, 1, self%is_sum), 2, "piece_slopes")
   end subroutine lay_out

   !> A maximum of absolute values.
   pure logical function is_two_sided(self)
      class(outer_function), intent(in) :: self

      is_two_sided = self%slopes(1, 1) < 0
   end function is_two_sided

   !> It is NaN if any piece is.
   pure real(wp) function value_of(self, pieces) result(h)
      class(outer_function), intent(in) :: self
      real(wp), intent(in) :: pieces(:)

      if (any(pieces /= pieces)) then
         h = sum(pieces)
      else if (self%is_sum) then
         h = sum(max(self%slopes(:, 1)*pieces, self%slopes(:, 2)*pieces))
      else
         h = merge(maxval(abs(pieces)), maxval(pieces), self%is_two_sided())
      end if
   end function value_of

   !> Of h(F(x)).
   subroutine subgradient(self, pieces, gradients, g)
      class(outer_function), intent(in) :: self
      real(wp), contiguous, intent(in) :: pieces(:), gradients(:, :)
      real(wp), contiguous, intent(out) :: g(:)
      integer :: top

      if (self%is_sum) then
         call multiply(gradients, merge(self%slopes(:, 1), self%slopes(:, 2), pieces < 0), g)
      else
         top = merge(maxloc(abs(pieces), 1), maxloc(pieces, 1), self%is_two_sided())
         g = self%slopes(1, merge(1, 2, pieces(top) < 0))*gradients(:, top)
      end if
   end subroutine subgradient

end module nonsmooth_outer_function
