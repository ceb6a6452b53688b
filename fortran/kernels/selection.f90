!> Order statistics in linear expected time, by Hoare's partitions.
module nonsmooth_selection
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: select_by_weight, kth_smallest, indices_of

contains

   !> Reorder the three arrays alike, so that the first `taken` keys are the fewest smallest ones
   !! whose weights add up to `wanted`, and the largest of them comes last. If all the weights
   !! fall short, `taken` is 0. Weights may be infinite.
   pure subroutine select_by_weight(keys, weights, labels, wanted, taken, growth)
      real(wp), contiguous, intent(inout) :: keys(:), weights(:)
      integer, contiguous, intent(inout) :: labels(:)
      real(wp), intent(in) :: wanted
      integer, intent(out) :: taken
      real(wp), intent(in), optional :: growth  !! the largest key times this counts as weight too
      real(wp) :: missing, pivot, below
      integer :: first, last, i, j, label

      first = 1
      last = size(keys)
      missing = wanted
      do while (first < last)
         pivot = keys((first + last)/2)
         i = first - 1
         j = last + 1
         do
            do i = i + 1, last - 1
               if (.not. keys(i) < pivot) exit
            end do
            do j = j - 1, first + 1, -1
               if (.not. keys(j) > pivot) exit
            end do
            if (i >= j) exit
            call exchange(keys(i), keys(j))
            call exchange(weights(i), weights(j))
            label = labels(i)
            labels(i) = labels(j)
            labels(j) = label
         end do
         below = sum(weights(first:j))
         if (below + grown(first, j) >= missing) then
            last = j
         else
            missing = missing - below
            first = j + 1
         end if
      end do
      taken = last
      if (last == size(keys) .and. last > 0) then
         if (weights(last) + grown(last, last) < missing) taken = 0
      end if
   contains
      pure real(wp) function grown(from, to)
         integer, intent(in) :: from, to

         grown = 0
         if (present(growth)) grown = growth*maxval(keys(from:to))
      end function grown
   end subroutine select_by_weight

   pure subroutine exchange(a, b)
      real(wp), intent(inout) :: a, b
      real(wp) :: old

      old = a
      a = b
      b = old
   end subroutine exchange

   !> With k beyond the ends, the smallest or the largest. There must be a value.
   pure real(wp) function kth_smallest(values, k)
      real(wp), intent(in) :: values(:)
      integer, intent(in) :: k
      real(wp), allocatable :: keys(:), ones(:)
      integer, allocatable :: labels(:)
      integer :: taken

      allocate (keys, source=values)
      allocate (ones(size(keys)), source=1.0_wp)
      allocate (labels(size(keys)), source=0)
      call select_by_weight(keys, ones, labels, real(min(k, size(keys)), wp), taken)
      kth_smallest = keys(taken)
   end function kth_smallest

   !> Where the mask is true.
   pure function indices_of(mask) result(indices)
      logical, intent(in) :: mask(:)
      integer, allocatable :: indices(:)
      integer :: i, found

      allocate (indices(count(mask)))
      found = 0
      do i = 1, size(mask)
         if (.not. mask(i)) cycle
         found = found + 1
         indices(found) = i
      end do
   end function indices_of

end module nonsmooth_selection
