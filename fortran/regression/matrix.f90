!> The matrix of a regression: dense in either order, or sparse. No other file knows which.
module nonsmooth_regression_matrix
   use, intrinsic :: iso_fortran_env, only: int64, real128
   use nonsmooth_kinds, only: wp
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_columns, add_scaled, column_products, dot, multiply, &
                                multiply_transposed
   implicit none
   private
   public :: design_matrix, by_rows, by_columns, compressed

   integer, parameter :: by_rows = 0, by_columns = 1, compressed = 2

   !> A view of the caller's arrays, or after `gather` the owner of its own.
   type :: design_matrix
      integer :: m = 0, n = 0, layout = by_rows
      real(wp), pointer, contiguous :: dense(:, :) => null()  !! (n, m) by rows, (m, n) by columns
      ! Compressed rows, with columns and starts counted from 0.
      real(wp), pointer, contiguous :: values(:) => null()
      integer, pointer, contiguous :: columns(:) => null()
      integer(int64), pointer, contiguous :: starts(:) => null()
   contains
      procedure, non_overridable :: times, transposed_times, sizes_times, sizes_transposed_times
      procedure, non_overridable :: accurate_transposed_times, rows_times, add_rows, exact_residual
      procedure, non_overridable :: add_gram, column_squares, gather, release
   end type design_matrix

contains

   !> y = A x.
   pure subroutine times(a, x, y)
      class(design_matrix), intent(in) :: a
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(out) :: y(:)
      integer :: i

      select case (a%layout)
      case (by_rows)
         call multiply_transposed(a%dense, x, y)
      case (by_columns)
         call multiply(a%dense, x, y)
      case default
         do i = 1, a%m
            y(i) = sparse_product(a, i, x)
         end do
      end select
   end subroutine times

   pure real(wp) function sparse_product(a, i, x) result(total)
      type(design_matrix), intent(in) :: a
      integer, intent(in) :: i
      real(wp), intent(in) :: x(0:a%n - 1)
      integer(int64) :: k

      total = 0
      do k = a%starts(i) + 1, a%starts(i + 1)
         total = total + a%values(k)*x(a%columns(k))
      end do
   end function sparse_product

   pure subroutine add_sparse_row(a, i, factor, x)
      type(design_matrix), intent(in) :: a
      integer, intent(in) :: i
      real(wp), intent(in) :: factor
      real(wp), intent(inout) :: x(0:a%n - 1)
      integer(int64) :: k

      do k = a%starts(i) + 1, a%starts(i + 1)
         x(a%columns(k)) = x(a%columns(k)) + factor*a%values(k)
      end do
   end subroutine add_sparse_row

   !> x = A' y.
   pure subroutine transposed_times(a, y, x)
      class(design_matrix), intent(in) :: a
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: x(:)
      integer :: i

      select case (a%layout)
      case (by_rows)
         call multiply(a%dense, y, x)
      case (by_columns)
         call multiply_transposed(a%dense, y, x)
      case default
         x = 0
         do i = 1, a%m
            if (y(i) /= 0) call add_sparse_row(a, i, y(i), x)
         end do
      end select
   end subroutine transposed_times

   !> x = A' y, with a rounding error that does not grow with the number of rows.
   pure subroutine accurate_transposed_times(a, y, x)
      class(design_matrix), intent(in) :: a
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: x(:)
      integer, parameter :: few_rows = 16, long_strip = 256
      real(wp), allocatable :: lost(:), part(:)
      integer(int64) :: k
      integer :: i, j, last

      allocate (lost(a%n), part(a%n), source=0.0_wp)
      x = 0
      select case (a%layout)
      case (by_rows)
         do i = 1, a%m, few_rows
            last = min(i + few_rows - 1, a%m)
            call multiply(a%dense(:, i:last), y(i:last), part)
            call accumulate(x, lost, part)
         end do
      case (by_columns)
         do i = 1, a%m, long_strip
            last = min(i + long_strip - 1, a%m)
            do j = 1, a%n
               call accumulate(x(j), lost(j), dot(a%dense(i:last, j), y(i:last)))
            end do
         end do
      case default
         do i = 1, a%m
            do k = a%starts(i) + 1, a%starts(i + 1)
               j = a%columns(k) + 1
               call accumulate(x(j), lost(j), y(i)*a%values(k))
            end do
         end do
      end select
   end subroutine accurate_transposed_times

   !> Kahan's summation.
   elemental subroutine accumulate(total, lost, term)
      real(wp), intent(inout) :: total, lost
      real(wp), intent(in) :: term
      real(wp) :: whole, old

      whole = term + lost
      old = total
      total = old + whole
      lost = whole - (total - old)
   end subroutine accumulate

   !> y = |A| x.
   pure subroutine sizes_times(a, x, y)
      class(design_matrix), intent(in) :: a
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(out) :: y(:)
      integer(int64) :: k
      integer :: i

      select case (a%layout)
      case (by_rows)
         call weigh_columns(a%n, a%m, a%dense, x, y)
      case (by_columns)
         call add_up_columns(a%m, a%n, a%dense, x, y)
      case default
         do i = 1, a%m
            y(i) = 0
            do k = a%starts(i) + 1, a%starts(i + 1)
               y(i) = y(i) + abs(a%values(k))*x(a%columns(k) + 1)
            end do
         end do
      end select
   end subroutine sizes_times

   !> x = |A|' |y|.
   pure subroutine sizes_transposed_times(a, y, x)
      class(design_matrix), intent(in) :: a
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: x(:)
      integer(int64) :: k
      integer :: i

      select case (a%layout)
      case (by_rows)
         call add_up_columns(a%n, a%m, a%dense, y, x)
      case (by_columns)
         call weigh_columns(a%m, a%n, a%dense, y, x)
      case default
         x = 0
         do i = 1, a%m
            do k = a%starts(i) + 1, a%starts(i + 1)
               x(a%columns(k) + 1) = x(a%columns(k) + 1) + abs(a%values(k)*y(i))
            end do
         end do
      end select
   end subroutine sizes_transposed_times

   pure subroutine weigh_columns(m, n, a, x, y)
      integer, intent(in) :: m, n
      real(wp), intent(in) :: a(m, n), x(m)
      real(wp), intent(out) :: y(n)
      real(wp) :: total
      integer :: i, j

      do j = 1, n
         total = 0
         !$omp simd reduction(+:total)
         do i = 1, m
            total = total + abs(a(i, j)*x(i))
         end do
         y(j) = total
      end do
   end subroutine weigh_columns

   pure subroutine add_up_columns(m, n, a, x, y)
      integer, intent(in) :: m, n
      real(wp), intent(in) :: a(m, n), x(n)
      real(wp), intent(out) :: y(m)
      integer :: i, j

      y = 0
      do j = 1, n
         !$omp simd
         do i = 1, m
            y(i) = y(i) + abs(a(i, j)*x(j))
         end do
      end do
   end subroutine add_up_columns

   !> x = x + A(rows, :)' y.
   pure subroutine add_rows(a, rows, y, x)
      class(design_matrix), intent(in) :: a
      integer, contiguous, intent(in) :: rows(:)
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(inout) :: x(:)
      integer :: i

      if (a%layout == by_rows) then
         call add_columns(a%dense, rows, y, x)
         return
      end if
      do i = 1, size(rows)
         if (a%layout == by_columns) x = x + y(i)*a%dense(rows(i), :)
         if (a%layout == compressed) call add_sparse_row(a, rows(i), y(i), x)
      end do
   end subroutine add_rows

   !> A copy of all rows of `first` from `skipped` + 1 on, which must be compressed, and then of
   !! some rows of `second`, with each column times its unit. It is compressed or by rows.
   subroutine gather(a, first, skipped, second, rows, units)
      class(design_matrix), intent(inout) :: a
      type(design_matrix), intent(in) :: first, second
      integer, intent(in) :: skipped, rows(:)
      real(wp), intent(in) :: units(:)
      integer(int64) :: entries
      integer :: i, leading

      call a%release()
      leading = first%m - skipped
      a%m = leading + size(rows)
      a%n = second%n
      a%layout = merge(compressed, by_rows, second%layout == compressed)
      if (a%layout == compressed) then
         entries = first%starts(first%m + 1) - first%starts(skipped + 1) &
                   + sum(second%starts(rows + 1) - second%starts(rows))
         allocate (a%values(entries), a%columns(entries), a%starts(a%m + 1))
         a%starts(1) = 0
      else
         allocate (a%dense(a%n, a%m))
      end if
      do i = 1, leading
         call copy_row(first, skipped + i, i)
      end do
      do i = 1, size(rows)
         call copy_row(second, rows(i), leading + i)
      end do
   contains
      subroutine copy_row(from, row, place)
         type(design_matrix), intent(in) :: from
         integer, intent(in) :: row, place
         integer(int64) :: k, shift

         if (a%layout == by_rows) then
            a%dense(:, place) = 0
            call from%add_rows([row], [1.0_wp], a%dense(:, place))
            a%dense(:, place) = a%dense(:, place)*units
            return
         end if
         shift = a%starts(place) - from%starts(row)
         a%starts(place + 1) = from%starts(row + 1) + shift
         do k = from%starts(row) + 1, from%starts(row + 1)
            a%columns(k + shift) = from%columns(k)
            a%values(k + shift) = from%values(k)*units(from%columns(k) + 1)
         end do
      end subroutine copy_row
   end subroutine gather

   !> Free what `gather` has allocated.
   subroutine release(a)
      class(design_matrix), intent(inout) :: a

      if (associated(a%dense)) deallocate (a%dense)
      if (associated(a%values)) deallocate (a%values, a%columns, a%starts)
   end subroutine release

   ! The routines below are for gathered matrices, which are never by columns.

   !> y = A(rows, :) x.
   pure subroutine rows_times(a, rows, x, y)
      class(design_matrix), intent(in) :: a
      integer, contiguous, intent(in) :: rows(:)
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(out) :: y(:)
      integer :: i

      if (a%layout == by_rows) then
         call column_products(a%dense, rows, x, y)
      else
         do i = 1, size(rows)
            y(i) = sparse_product(a, rows(i), x)
         end do
      end if
   end subroutine rows_times

   !> b - A(i, :) x, rounded only at the end.
   pure real(wp) function exact_residual(a, i, b, x)
      class(design_matrix), intent(in) :: a
      integer, intent(in) :: i
      real(wp), intent(in) :: b, x(:)
      real(real128) :: total
      integer(int64) :: k

      total = b
      if (a%layout == by_rows) then
         do k = 1, a%n
            if (x(k) /= 0) total = total - real(a%dense(k, i), real128)*x(k)
         end do
      else
         do k = a%starts(i) + 1, a%starts(i + 1)
            total = total - real(a%values(k), real128)*x(a%columns(k) + 1)
         end do
      end if
      exact_residual = real(total, wp)
   end function exact_residual

   !> The diagonal of A' diag(weights) A.
   pure subroutine column_squares(a, weights, squares)
      class(design_matrix), intent(in) :: a
      real(wp), intent(in) :: weights(:)
      real(wp), intent(out) :: squares(:)
      integer(int64) :: k
      integer :: i

      squares = 0
      do i = 1, a%m
         if (a%layout == by_rows) then
            squares = squares + weights(i)*a%dense(:, i)**2
         else
            do k = a%starts(i) + 1, a%starts(i + 1)
               squares(a%columns(k) + 1) = squares(a%columns(k) + 1) + weights(i)*a%values(k)**2
            end do
         end if
      end do
   end subroutine column_squares

   !> Add C' diag(weights) C to the lower triangle of `gram`, for C = A(:, kept).
   subroutine add_gram(a, weights, kept, gram)
      class(design_matrix), intent(in) :: a
      real(wp), intent(in) :: weights(:)
      integer, intent(in) :: kept(:)
      real(wp), contiguous, intent(inout) :: gram(:, :)
      integer, parameter :: strip = 128  !! rows that stay in the cache together
      real(wp), allocatable :: roots(:, :), part(:)
      integer :: i, j, first, rows

      if (a%layout == compressed) then
         call add_sparse_gram(a, weights, kept, gram)
         return
      end if
      allocate (roots(strip, size(kept)), part(size(kept)))
      do first = 0, a%m - 1, strip
         if (is_interrupted(size(kept))) return
         rows = min(strip, a%m - first)
         do i = 1, rows
            roots(i, :) = sqrt(weights(first + i))*a%dense(kept, first + i)
         end do
         do j = 1, size(kept)
            call multiply_transposed(roots(:, j:), roots(:rows, j), part(j:))
            call add_scaled(1.0_wp, part(j:), gram(j:, j))
         end do
      end do
   end subroutine add_gram

   subroutine add_sparse_gram(a, weights, kept, gram)
      type(design_matrix), intent(in) :: a
      real(wp), intent(in) :: weights(:)
      integer, intent(in) :: kept(:)
      real(wp), intent(inout) :: gram(:, :)
      integer :: places(0:a%n - 1), i, row, column
      integer(int64) :: k, l

      places = 0
      places(kept - 1) = [(i, i=1, size(kept))]
      do i = 1, a%m
         if (weights(i) == 0) cycle
         if (is_interrupted(int(a%starts(i + 1) - a%starts(i)))) return
         do k = a%starts(i) + 1, a%starts(i + 1)
            column = places(a%columns(k))
            if (column == 0) cycle
            do l = a%starts(i) + 1, a%starts(i + 1)
               row = places(a%columns(l))
               if (row < column) cycle
               gram(row, column) = gram(row, column) + weights(i)*a%values(k)*a%values(l)
            end do
         end do
      end do
   end subroutine add_sparse_gram

end module nonsmooth_regression_matrix
