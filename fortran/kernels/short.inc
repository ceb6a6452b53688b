! The loops for matrices with at most `short` rows, which loops.inc hands over.
! Entering and leaving a vector loop costs more than so few elements do, and a vector cannot be
! loaded at once from numbers that were just stored one by one. So these forbid vector loops,
! and keep blocks of four in registers.

! Four blocks of four rows cover a column. Where they overlap, the later one has zeros for x.
pure subroutine short_transposed_product(m, n, a, lda, x, y)
   integer, value :: m, n, lda  !! m >= 4
   real(wp), intent(in) :: a(lda, n), x(m)
   real(wp), intent(out) :: y(n)
   integer, parameter :: batch = 32
   real(wp), parameter :: is_new(8) = [0, 0, 0, 0, 1, 1, 1, 1]
   real(wp) :: sums(4, batch), v(4, 4)
   integer(int64) :: i2, i3, i4, j, done

   i4 = m - 4; i3 = min(8_int64, i4); i2 = min(4_int64, i4)
   v(:, 1) = x(1:4)
   v(:, 2) = x(i2 + 1:i2 + 4)*is_new(i2 + 1:i2 + 4)
   v(:, 3) = x(i3 + 1:i3 + 4)*is_new(i3 - i2 + 1:i3 - i2 + 4)
   v(:, 4) = x(i4 + 1:i4 + 4)*is_new(i4 - i3 + 1:i4 - i3 + 4)
   do done = 0, n - 1, batch
      !GCC$ novector
      do j = done + 1, min(done + batch, int(n, int64))
         sums(:, j - done) = (a(1:4, j)*v(:, 1) + a(i2 + 1:i2 + 4, j)*v(:, 2)) &
                             + (a(i3 + 1:i3 + 4, j)*v(:, 3) + a(i4 + 1:i4 + 4, j)*v(:, 4))
      end do
      do j = 1, min(int(batch, int64), n - done)
         y(done + j) = (sums(1, j) + sums(3, j)) + (sums(2, j) + sums(4, j))
      end do
   end do
end subroutine short_transposed_product

! Blocks of four rows, four at a time. Where the last ones overlap, they get the same sums.
pure subroutine short_combine_columns(m, a, lda, k, columns, x, y)
   integer, value :: m, lda, k  !! m >= 4
   integer, intent(in) :: columns(k)
   real(wp), intent(in) :: a(lda, *), x(k)
   real(wp), intent(out) :: y(m)
   real(wp) :: sums(4, 4)
   integer(int64) :: i1, i2, i3, i4, j, first

   do first = 0, m - 1, 16
      i4 = min(first + 12, m - 4_int64)
      i3 = min(first + 8, i4); i2 = min(first + 4, i4); i1 = min(first, i4)
      sums = 0
      !GCC$ novector
      do j = 1, k
         sums(:, 1) = sums(:, 1) + a(i1 + 1:i1 + 4, columns(j))*x(j)
         sums(:, 2) = sums(:, 2) + a(i2 + 1:i2 + 4, columns(j))*x(j)
         sums(:, 3) = sums(:, 3) + a(i3 + 1:i3 + 4, columns(j))*x(j)
         sums(:, 4) = sums(:, 4) + a(i4 + 1:i4 + 4, columns(j))*x(j)
      end do
      call store_four(sums(:, 1), y(i1 + 1))
      call store_four(sums(:, 2), y(i2 + 1))
      call store_four(sums(:, 3), y(i3 + 1))
      call store_four(sums(:, 4), y(i4 + 1))
   end do
end subroutine short_combine_columns

! An array assignment would become a call of memcpy, and keep the sums out of registers.
pure subroutine store_four(from, to)
   real(wp), intent(in) :: from(4)
   real(wp), intent(out) :: to(4)

   to(1) = from(1); to(2) = from(2); to(3) = from(3); to(4) = from(4)
end subroutine store_four

pure subroutine short_offset_products(m, n, a, b, x, products)
   integer, value :: m, n
   real(wp), intent(in) :: a(m, n), b(m, n), x(m)
   real(wp), intent(out) :: products(n)
   real(wp) :: p1, p2, p3, p4
   integer(int64) :: i, j

   do j = 1, n - 3, 4
      p1 = 0; p2 = 0; p3 = 0; p4 = 0
      !GCC$ novector
      do i = 1, m
         p1 = p1 + a(i, j)*(x(i) - b(i, j))
         p2 = p2 + a(i, j + 1)*(x(i) - b(i, j + 1))
         p3 = p3 + a(i, j + 2)*(x(i) - b(i, j + 2))
         p4 = p4 + a(i, j + 3)*(x(i) - b(i, j + 3))
      end do
      products(j) = p1; products(j + 1) = p2; products(j + 2) = p3; products(j + 3) = p4
   end do
   do j = n - iand(n, 3) + 1, n
      p1 = 0
      !GCC$ novector
      do i = 1, m
         p1 = p1 + a(i, j)*(x(i) - b(i, j))
      end do
      products(j) = p1
   end do
end subroutine short_offset_products

pure subroutine short_offset_squares(m, n, b, x, squares)
   integer, value :: m, n
   real(wp), intent(in) :: b(m, n), x(m)
   real(wp), intent(out) :: squares(n)
   integer :: i, j

   do j = 1, n
      squares(j) = 0
      !GCC$ novector
      do i = 1, m
         squares(j) = squares(j) + (x(i) - b(i, j))**2
      end do
   end do
end subroutine short_offset_squares

pure subroutine short_solve_lower(n, a, lda, unit, x)
   integer, value :: n, lda
   real(wp), intent(in) :: a(lda, n)
   logical, value :: unit
   real(wp), intent(inout) :: x(n)
   real(wp) :: x1, x2, x3, x4
   integer(int64) :: i, j
   integer :: odd

   odd = iand(n, 3)
   if (odd >= 1) x(1) = over_pivot(x(1), a(1, 1), unit)
   if (odd >= 2) x(2) = over_pivot(x(2) - a(2, 1)*x(1), a(2, 2), unit)
   if (odd == 3) x(3) = over_pivot(x(3) - a(3, 1)*x(1) - a(3, 2)*x(2), a(3, 3), unit)
   do i = odd + 1, n, 4
      x1 = x(i); x2 = x(i + 1); x3 = x(i + 2); x4 = x(i + 3)
      !GCC$ novector
      do j = 1, i - 1
         x1 = x1 - a(i, j)*x(j)
         x2 = x2 - a(i + 1, j)*x(j)
         x3 = x3 - a(i + 2, j)*x(j)
         x4 = x4 - a(i + 3, j)*x(j)
      end do
      x1 = over_pivot(x1, a(i, i), unit)
      x2 = over_pivot(x2 - a(i + 1, i)*x1, a(i + 1, i + 1), unit)
      x3 = over_pivot(x3 - a(i + 2, i)*x1 - a(i + 2, i + 1)*x2, a(i + 2, i + 2), unit)
      x4 = over_pivot(x4 - a(i + 3, i)*x1 - a(i + 3, i + 1)*x2 - a(i + 3, i + 2)*x3, &
                      a(i + 3, i + 3), unit)
      x(i) = x1; x(i + 1) = x2; x(i + 2) = x3; x(i + 3) = x4
   end do
end subroutine short_solve_lower

pure subroutine short_solve_lower_transposed(n, a, lda, unit, x)
   integer, value :: n, lda
   real(wp), intent(in) :: a(lda, n)
   logical, value :: unit
   real(wp), intent(inout) :: x(n)
   real(wp) :: x1, x2, x3, x4
   integer :: i, j, odd

   odd = iand(n, 3)
   do i = n - 3, 1, -4
      x4 = over_pivot(x(i + 3), a(i + 3, i + 3), unit)
      x3 = over_pivot(x(i + 2) - a(i + 3, i + 2)*x4, a(i + 2, i + 2), unit)
      x2 = over_pivot(x(i + 1) - a(i + 3, i + 1)*x4 - a(i + 2, i + 1)*x3, a(i + 1, i + 1), unit)
      x1 = over_pivot(x(i) - a(i + 3, i)*x4 - a(i + 2, i)*x3 - a(i + 1, i)*x2, a(i, i), unit)
      x(i) = x1; x(i + 1) = x2; x(i + 2) = x3; x(i + 3) = x4
      !GCC$ novector
      do j = i - 1, 1, -1
         x(j) = x(j) - a(i + 3, j)*x4 - a(i + 2, j)*x3 - a(i + 1, j)*x2 - a(i, j)*x1
      end do
   end do
   if (odd == 3) then
      x(3) = over_pivot(x(3), a(3, 3), unit)
      x(2) = x(2) - a(3, 2)*x(3)
      x(1) = x(1) - a(3, 1)*x(3)
   end if
   if (odd >= 2) then
      x(2) = over_pivot(x(2), a(2, 2), unit)
      x(1) = x(1) - a(2, 1)*x(2)
   end if
   if (odd >= 1) x(1) = over_pivot(x(1), a(1, 1), unit)
end subroutine short_solve_lower_transposed

pure real(wp) function over_pivot(value, pivot, unit)
   real(wp), intent(in) :: value, pivot
   logical, intent(in) :: unit

   over_pivot = value
   if (.not. unit) over_pivot = value*(1/pivot)  ! the division need not wait for the value
end function over_pivot

! A short symmetric matrix has both its triangles, so that its columns are whole.
pure subroutine short_symmetric_product(n, a, lda, x, y)
   integer, value :: n, lda
   real(wp), intent(in) :: a(lda, n), x(n)
   real(wp), intent(out) :: y(n)
   real(wp) :: sums(4, 2)
   integer(int64) :: i1, i2, j, first

   if (n < 4) then
      if (n >= 1) y(n) = a(n, n)*x(n)
      if (n >= 2) then
         y(n - 1) = a(n - 1, n - 1)*x(n - 1) + a(n, n - 1)*x(n)
         y(n) = y(n) + a(n, n - 1)*x(n - 1)
      end if
      if (n == 3) then
         y(1) = a(1, 1)*x(1) + a(2, 1)*x(2) + a(3, 1)*x(3)
         y(2) = y(2) + a(2, 1)*x(1)
         y(3) = y(3) + a(3, 1)*x(1)
      end if
      return
   end if
   do first = 0, n - 1, 8
      i2 = min(first + 4, n - 4_int64)
      i1 = min(first, i2)
      sums = 0
      !GCC$ novector
      do j = 1, n
         sums(:, 1) = sums(:, 1) + a(i1 + 1:i1 + 4, j)*x(j)
         sums(:, 2) = sums(:, 2) + a(i2 + 1:i2 + 4, j)*x(j)
      end do
      call store_four(sums(:, 1), y(i1 + 1))
      call store_four(sums(:, 2), y(i2 + 1))
   end do
end subroutine short_symmetric_product

pure subroutine short_add_symmetric_outer(n, factor, x, y, a, lda)
   integer, value :: n, lda
   real(wp), value :: factor
   real(wp), intent(in) :: x(n), y(n)
   real(wp), intent(inout) :: a(lda, n)
   integer(int64) :: i, j, lane

   if (n < 4) then
      do i = 1, n
         !GCC$ novector
         do j = 1, i
            a(i, j) = a(i, j) + ((factor*x(i))*y(j) + (factor*y(i))*x(j))
            a(j, i) = a(i, j)
         end do
      end do
      return
   end if
   do i = 0, n - 4, 4
      !GCC$ novector
      do j = 1, n
         !$omp simd
         do lane = 1, 4
            a(i + lane, j) = a(i + lane, j) &
                             + factor*symmetric_sum(x(i + lane)*y(j), y(i + lane)*x(j))
         end do
      end do
   end do
   if (btest(n, 1)) then
      i = 4*(n/4)
      !GCC$ novector
      do j = 1, n
         !$omp simd
         do lane = 1, 2
            a(i + lane, j) = a(i + lane, j) &
                             + factor*symmetric_sum(x(i + lane)*y(j), y(i + lane)*x(j))
         end do
      end do
   end if
   if (btest(n, 0)) then
      !GCC$ novector
      do j = 1, n
         a(n, j) = a(n, j) + factor*symmetric_sum(x(n)*y(j), y(n)*x(j))
      end do
   end if
end subroutine short_add_symmetric_outer

! a + b, in a form that no compiler fuses with the product that made one of them. So both triangles
! are rounded alike. A skew part would outlast all later updates, while the matrix shrinks.
pure real(wp) function symmetric_sum(a, b)
   real(wp), value :: a, b

   symmetric_sum = max(a, b) + min(a, b)
end function symmetric_sum
