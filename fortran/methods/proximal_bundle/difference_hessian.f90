!> A Hessian from forward differences of the subgradient, one column at a time.
module nonsmooth_difference_hessian
   use nonsmooth_kinds, only: wp
   use nonsmooth_symmetric, only: packed_size
   implicit none
   private
   public :: shifted, add_column

contains

   !> A variable moved away from 0 by sqrt(precision) of its size, or of `unit` if that is more.
   pure real(wp) function shifted(x, unit, precision)
      real(wp), intent(in) :: x, unit, precision

      shifted = x + merge(-1, 1, x < 0)*sqrt(precision)*max(abs(x), unit)
   end function shifted

   !> Take in column i of M. After all of them, in order, the packed matrix is (M + M')/2.
   pure subroutine add_column(matrix, i, shifted_g, g, step)
      real(wp), intent(inout) :: matrix(:)
      integer, intent(in) :: i
      real(wp), intent(in) :: shifted_g(:), g(:), step
      integer :: j, place

      place = packed_size(i - 1)
      do j = 1, i - 1
         matrix(place + j) = (matrix(place + j) + (shifted_g(j) - g(j))/step)/2
      end do
      do j = i, size(g)
         matrix(place + i) = (shifted_g(j) - g(j))/step
         place = place + j
      end do
   end subroutine add_column

end module nonsmooth_difference_hessian
