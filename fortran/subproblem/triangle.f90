!> A large symmetric matrix by its lower triangle, or its factor T, where the matrix is T'T.
module nonsmooth_triangle
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_blocks, only: add_weighted_outers, place_in_triangle, tile, tiled, triangle_words
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_product, dot
   implicit none
   private
   public :: triangle, make_zero, form_gram

   !> A view of the caller's words, as nonsmooth_blocks lays them out.
   type :: triangle
      integer :: room = 0
      real(wp), pointer, contiguous :: words(:) => null()
   contains
      procedure, non_overridable :: at, column, get_row, set_row, factorize, solve_transposed
      procedure, non_overridable :: add_outers
   end type triangle

contains

   !> The place in `words` of an element on either side of the diagonal.
   elemental integer function at(self, i, j)
      class(triangle), intent(in) :: self
      integer, intent(in) :: i, j

      at = place_in_triangle(self%room, max(i, j), min(i, j))
   end function at

   !> From the diagonal down to row n.
   function column(self, j, n)
      class(triangle), intent(in) :: self
      integer, intent(in) :: j, n
      real(wp), pointer, contiguous :: column(:)

      column => self%words(self%at(j, j):self%at(n, j))
   end function column

   !> Row i of the symmetric matrix, as far as `row` is long, which is at least i.
   pure subroutine get_row(self, i, row)
      class(triangle), intent(in) :: self
      integer, intent(in) :: i
      real(wp), contiguous, intent(out) :: row(:)
      integer :: before, first, j

      first = i
      do before = 0, i - 1, tile
         do j = 1, min(tile, i - before)
            row(before + j) = self%words(first + (j - 1)*(self%room - before))
         end do
         first = first + tile*(self%room - before - 1)
      end do
      first = self%at(i, i)
      row(i:) = self%words(first:first + size(row) - i)
   end subroutine get_row

   subroutine set_row(self, i, row)
      class(triangle), intent(in) :: self
      integer, intent(in) :: i
      real(wp), contiguous, intent(in) :: row(:)
      integer :: before, first, j

      first = i
      do before = 0, i - 1, tile
         do j = 1, min(tile, i - before)
            self%words(first + (j - 1)*(self%room - before)) = row(before + j)
         end do
         first = first + tile*(self%room - before - 1)
      end do
      first = self%at(i, i)
      self%words(first:first + size(row) - i) = row(i:)
   end subroutine set_row

   !> Add v v' for each column v, to as much of the matrix as they are long.
   subroutine add_outers(self, columns)
      class(triangle), intent(inout) :: self
      real(wp), contiguous, intent(in) :: columns(:, :)
      real(wp) :: ones(size(columns, 2))

      ones = 1
      if (size(columns) == 0) return
      call add_weighted_outers(size(columns, 1), columns, ones, self%words, self%room)
   end subroutine add_outers

   !> A matrix of zeros, of order n.
   subroutine make_zero(n, words, a)
      integer, intent(in) :: n
      real(wp), allocatable, target, intent(out) :: words(:)  !! of which `a` is a view
      type(triangle), intent(out) :: a

      a%room = tiled(n)
      allocate (words(triangle_words(a%room)), source=0.0_wp)
      a%words => words
   end subroutine make_zero

   !> The products of the columns of `a` with each other.
   subroutine form_gram(a, words, gram)
      real(wp), contiguous, intent(in) :: a(:, :)
      real(wp), allocatable, target, intent(out) :: words(:)  !! of which `gram` is a view
      type(triangle), intent(out) :: gram
      integer, parameter :: block_size = 64
      real(wp), allocatable :: rows(:, :)
      integer :: first, j, k

      call make_zero(size(a, 2), words, gram)
      allocate (rows(size(a, 2), block_size), source=0.0_wp)
      do first = 1, size(a, 1), block_size
         if (is_interrupted(size(a, 1))) return
         k = min(block_size, size(a, 1) - first + 1)
         do j = 1, size(a, 2)
            rows(j, :k) = a(first:first + k - 1, j)
         end do
         call gram%add_outers(rows(:, :k))
      end do
   end subroutine form_gram

   !> In place, up to order n. The diagonal gains as much as rounding may take from it, or a
   !! singular matrix would give pivots that are only errors, and rows that blow them up.
   !! This is O(n**3), and gives up when the run is interrupted.
   subroutine factorize(self, n, shares)
      class(triangle), intent(inout) :: self
      integer, intent(in) :: n
      real(wp), allocatable, intent(out) :: shares(:)  !! of each pivot in its diagonal element
      integer, parameter :: block_size = 48
      real(wp), allocatable :: rows(:, :), diagonal(:)
      real(wp) :: along(block_size), least
      integer :: i, j, k, last

      allocate (rows(n, block_size), source=0.0_wp)
      allocate (shares(n), source=1.0_wp)
      diagonal = [(max(self%words(self%at(j, j)), tiny(eps)/eps), j=1, n)]
      do last = n, 1, -block_size
         if (is_interrupted(n)) return
         k = min(block_size, last)
         do j = 1, last
            i = min(k, last + 1 - j)
            rows(j, :i) = self%words(self%at(last, j):self%at(last + 1 - i, j):-1)
         end do
         do i = 1, k
            j = last + 1 - i
            along(:i - 1) = -rows(j, :i - 1)
            call add_product(rows(:, :i - 1), along(:i - 1), rows(:j, i))
            least = 4*n*eps*diagonal(j)
            rows(j, i) = rows(j, i) + least
            if (.not. rows(j, i) > least/2) rows(:j, i) = [spread(0.0_wp, 1, j - 1), least]
            shares(j) = rows(j, i)/diagonal(j)
            rows(:j, i) = rows(:j, i)/sqrt(rows(j, i))
         end do
         along = -1
         call add_weighted_outers(last - k, rows, along(:k), self%words, self%room)
         do j = 1, last
            i = min(k, last + 1 - j)
            self%words(self%at(last, j):self%at(last + 1 - i, j):-1) = rows(j, :i)
         end do
      end do
   end subroutine factorize

   !> x = inverse(T') x, with as much of T as x is long.
   subroutine solve_transposed(self, x)
      class(triangle), intent(in) :: self
      real(wp), contiguous, intent(inout) :: x(:)
      real(wp), pointer, contiguous :: t(:)
      integer :: j

      do j = size(x), 1, -1
         t => self%column(j, size(x))
         x(j) = (x(j) - dot(t(2:), x(j + 1:)))/t(1)
      end do
   end subroutine solve_transposed

end module nonsmooth_triangle
