!> Symmetric matrices: packed storage, and the factors L D L'.
!!
!! Factors are held in a square array: D on the diagonal, the unit triangle L below it.
!! Packed storage lists the lower triangle row by row, which is the upper one column by column.
module nonsmooth_symmetric
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: add_scaled, multiply_packed, short
   implicit none
   private
   public :: packed_size, pack_lower, unpack_symmetric, multiply_packed
   public :: factorize_modified

contains

   !> n(n + 1)/2, or the largest integer if that is less.
   pure integer function packed_size(n)
      integer, intent(in) :: n

      packed_size = int(min(n*(n + 1.0_wp)/2, real(huge(n), wp)))
   end function packed_size

   pure subroutine pack_lower(square, packed)
      real(wp), intent(in) :: square(:, :)
      real(wp), intent(out) :: packed(:)
      integer :: i, before

      before = 0
      do i = 1, size(square, 1)
         packed(before + 1:before + i) = square(i, :i)
         before = before + i
      end do
   end subroutine pack_lower

   pure subroutine unpack_symmetric(packed, square)
      real(wp), contiguous, intent(in) :: packed(:)
      real(wp), contiguous, intent(out) :: square(:, :)
      integer :: i, j, before

      before = 0
      do i = 1, size(square, 1)
         do j = 1, i
            square(j, i) = packed(before + j)
            square(i, j) = packed(before + j)
         end do
         before = before + i
      end do
   end subroutine unpack_symmetric

   !> Gill and Murray's elimination without pivoting: L D L' = A + a nonnegative diagonal.
   !! Only the lower triangle is read and overwritten. A negative pivot is reflected.
   pure subroutine factorize_modified(a, least)
      real(wp), contiguous, intent(inout) :: a(:, :)
      real(wp), intent(in) :: least  !! no pivot is below least*max(1, the size of A)
      real(wp) :: bound, pivot, below, factor
      integer :: i, j, k, n

      n = size(a, 1)
      bound = least
      below = 0
      do k = 1, n
         bound = max(bound, abs(a(k, k)))
         below = max(below, largest_below(a, k))
      end do
      bound = max(bound, below/n)
      do k = 1, n
         below = largest_below(a, k)
         pivot = max(abs(a(k, k)), least*max(bound, 1.0_wp), below**2/bound)
         a(k, k) = pivot
         if (below == 0) cycle
         do j = k + 1, n
            if (a(j, k) == 0) cycle
            if (n - j < short) then
               factor = -a(j, k)/pivot
               do i = j, n
                  a(i, j) = a(i, j) + factor*a(i, k)
               end do
            else
               call add_scaled(-a(j, k)/pivot, a(j:, k), a(j:, j))
            end if
         end do
         a(k + 1:, k) = a(k + 1:, k)/pivot
      end do
   end subroutine factorize_modified

   pure real(wp) function largest_below(a, k) result(largest)
      real(wp), contiguous, intent(in) :: a(:, :)
      integer, intent(in) :: k
      integer :: i

      largest = 0
      do i = k + 1, size(a, 1)
         largest = max(largest, abs(a(i, k)))
      end do
   end function largest_below

end module nonsmooth_symmetric
