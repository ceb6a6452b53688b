! The body of each level's module. kernels.f90 documents the routines.
! Matrices are walked four columns at a time: a vector is then loaded once for four products, and
! four independent sums hide the latency of the additions.

public :: dot, add_scaled, add_product, transposed_product, add_columns, column_products
public :: add_outer, solve_lower, solve_lower_transposed, rotate, rotate_up
public :: two_transposed_products, add_two_outer, symmetric_product, add_symmetric_outer
public :: two_symmetric_products, update_and_multiply
public :: packed_product, short_combine_columns, offset_products, solve_factored, short
public :: add_symmetric_panel, add_projections, add_panel_products, largest_size, largest_offset
public :: sparse_transposed_product, choose_units

integer, parameter :: short = 16

contains

include "short.inc"

pure real(wp) function dot(n, x, y)
   integer, intent(in) :: n
   real(wp), intent(in) :: x(n), y(n)
   real(wp) :: parts(4)
   integer :: i, quarter

   dot = 0
   quarter = 8*(n/32)
   if (quarter > 0) then
      call four_sums(quarter, x, y, parts)
      dot = (parts(1) + parts(2)) + (parts(3) + parts(4))
   end if
   do i = 4*quarter + 1, n
      dot = dot + x(i)*y(i)
   end do
end function dot

pure subroutine four_sums(n, x, y, sums)
   integer, intent(in) :: n
   real(wp), intent(in) :: x(n, 4), y(n, 4)
   real(wp), intent(out) :: sums(4)
   real(wp) :: s1, s2, s3, s4
   integer :: i

   s1 = 0; s2 = 0; s3 = 0; s4 = 0
   !$omp simd reduction(+:s1, s2, s3, s4)
   do i = 1, n
      s1 = s1 + x(i, 1)*y(i, 1)
      s2 = s2 + x(i, 2)*y(i, 2)
      s3 = s3 + x(i, 3)*y(i, 3)
      s4 = s4 + x(i, 4)*y(i, 4)
   end do
   sums = [s1, s2, s3, s4]
end subroutine four_sums

pure subroutine four_dots(n, a1, a2, a3, a4, x, sums)
   integer, intent(in) :: n
   real(wp), intent(in) :: a1(n), a2(n), a3(n), a4(n), x(n)
   real(wp), intent(out) :: sums(4)
   integer, parameter :: lanes = 8
   real(wp) :: s1(lanes), s2(lanes), s3(lanes), s4(lanes)
   integer :: i, k, whole

   whole = lanes*(n/lanes)
   s1 = 0; s2 = 0; s3 = 0; s4 = 0
   do i = 0, whole - 1, lanes
      !$omp simd
      do k = 1, lanes
         s1(k) = s1(k) + a1(i + k)*x(i + k)
         s2(k) = s2(k) + a2(i + k)*x(i + k)
         s3(k) = s3(k) + a3(i + k)*x(i + k)
         s4(k) = s4(k) + a4(i + k)*x(i + k)
      end do
   end do
   sums = [folded(s1), folded(s2), folded(s3), folded(s4)]
   do i = whole + 1, n
      sums = sums + [a1(i), a2(i), a3(i), a4(i)]*x(i)
   end do
end subroutine four_dots

pure real(wp) function folded(s)
   real(wp), intent(in) :: s(8)

   folded = ((s(1) + s(5)) + (s(3) + s(7))) + ((s(2) + s(6)) + (s(4) + s(8)))
end function folded

! Under `omp simd`, gfortran would keep these maxima in memory.
pure real(wp) function largest_size(n, x) result(largest)
   integer, intent(in) :: n
   real(wp), intent(in) :: x(n)
   integer :: i

   largest = 0
   do i = 1, n
      largest = max(largest, abs(x(i)))
   end do
end function largest_size

pure real(wp) function largest_offset(n, x, y, units) result(largest)
   integer, intent(in) :: n
   real(wp), intent(in) :: x(n), y(n), units(n)
   integer :: i

   largest = 0
   do i = 1, n
      largest = max(largest, abs(x(i) - y(i))/units(i))
   end do
end function largest_offset

pure subroutine choose_units(n, f_scale, hardly, has_faded, x, slopes, reach, units)
   integer, value :: n
   real(wp), value :: f_scale, hardly
   logical, value :: has_faded
   real(wp), intent(in) :: x(n), slopes(n), reach(n)
   real(wp), intent(out) :: units(n)
   real(wp) :: unit, share, reached
   integer :: i

   do i = 1, n
      unit = abs(x(i))
      reached = reach(i)
      if (slopes(i) > 0) then
         share = f_scale/(n*slopes(i))
         if (has_faded .and. reached > 0) then
            share = min(share, reached)
         else if (reached < hardly*share) then
            share = n*share
         end if
         unit = max(unit, share)
      end if
      units(i) = merge(min(unit, huge(unit)*epsilon(unit)), 1.0_wp, unit > 0)
   end do
end subroutine choose_units

pure subroutine add_four(n, a1, a2, a3, a4, c, y)
   integer, intent(in) :: n
   real(wp), intent(in) :: a1(n), a2(n), a3(n), a4(n), c(4)
   real(wp), intent(inout) :: y(n)

   y = y + c(1)*a1 + c(2)*a2 + c(3)*a3 + c(4)*a4
end subroutine add_four

pure subroutine add_scaled(n, factor, x, y)
   integer, intent(in) :: n
   real(wp), intent(in) :: factor, x(n)
   real(wp), intent(inout) :: y(n)

   y = y + factor*x
end subroutine add_scaled

pure subroutine add_product(m, n, a, lda, x, y)
   integer, intent(in) :: m, n, lda
   real(wp), intent(in) :: a(lda, n), x(n)
   real(wp), intent(inout) :: y(m)
   integer :: j

   do j = 1, n - 3, 4
      call add_four(m, a(:, j), a(:, j + 1), a(:, j + 2), a(:, j + 3), x(j:j + 3), y)
   end do
   do j = 4*(n/4) + 1, n
      call add_scaled(m, x(j), a(:, j), y)
   end do
end subroutine add_product

pure subroutine transposed_product(m, n, a, lda, x, y)
   integer, intent(in) :: m, n, lda
   real(wp), intent(in) :: a(lda, n), x(m)
   real(wp), intent(out) :: y(n)
   integer :: j

   if (m <= short .and. m >= 4) then
      call short_transposed_product(m, n, a, lda, x, y)
      return
   end if
   do j = 1, n - 3, 4
      call four_dots(m, a(:, j), a(:, j + 1), a(:, j + 2), a(:, j + 3), x, y(j:j + 3))
   end do
   do j = 4*(n/4) + 1, n
      y(j) = dot(m, a(:, j), x)
   end do
end subroutine transposed_product

! The search for nonzeros gives up as soon as they have been too many, so a dense x costs no more.
pure subroutine sparse_transposed_product(m, n, a, lda, x, y)
   integer, intent(in) :: m, n, lda
   real(wp), intent(in) :: a(lda, n), x(m)
   real(wp), intent(out) :: y(n)
   integer, parameter :: lanes = 8, run = 8*lanes, most_runs = 2048, fewest_rows = 16*run
   real(wp) :: s(lanes, 4)
   integer :: starts(most_runs), runs, i, j, k, r

   runs = 0
   do i = 0, m - 1, run
      if (m < fewest_rows .or. runs > min(4 + i/(2*run), most_runs - 1)) then
         call transposed_product(m, n, a, lda, x, y)
         return
      end if
      if (m - i >= run) then
         if (largest_size(run, x(i + 1)) == 0) cycle
      end if
      runs = runs + 1
      starts(runs) = i
   end do
   do j = 1, n - 3, 4
      s = 0
      do r = 1, runs
         do i = starts(r), starts(r) + min(run, m - starts(r)) - lanes, lanes
            !$omp simd
            do k = 1, lanes
               s(k, 1) = s(k, 1) + a(i + k, j)*x(i + k)
               s(k, 2) = s(k, 2) + a(i + k, j + 1)*x(i + k)
               s(k, 3) = s(k, 3) + a(i + k, j + 2)*x(i + k)
               s(k, 4) = s(k, 4) + a(i + k, j + 3)*x(i + k)
            end do
         end do
      end do
      y(j:j + 3) = [folded(s(:, 1)), folded(s(:, 2)), folded(s(:, 3)), folded(s(:, 4))]
      do i = lanes*(m/lanes) + 1, m
         y(j:j + 3) = y(j:j + 3) + a(i, j:j + 3)*x(i)
      end do
   end do
   do j = 4*(n/4) + 1, n
      y(j) = dot(m, a(:, j), x)
   end do
end subroutine sparse_transposed_product

pure subroutine add_columns(m, n, a, lda, k, columns, x, y)
   integer, intent(in) :: m, n, lda, k, columns(k)
   real(wp), intent(in) :: a(lda, n), x(k)
   real(wp), intent(inout) :: y(m)
   integer :: j

   do j = 1, k - 3, 4
      call add_four(m, a(:, columns(j)), a(:, columns(j + 1)), a(:, columns(j + 2)), &
                    a(:, columns(j + 3)), x(j:j + 3), y)
   end do
   do j = 4*(k/4) + 1, k
      call add_scaled(m, x(j), a(:, columns(j)), y)
   end do
end subroutine add_columns

pure subroutine offset_products(m, n, a, b, x, products, squares)
   integer, intent(in) :: m, n
   real(wp), intent(in) :: a(m, n), b(m, n), x(m)
   real(wp), intent(out) :: products(n)
   real(wp), intent(out), optional :: squares(n)
   real(wp) :: product, square
   integer :: i, j

   if (m <= short) then
      call short_offset_products(m, n, a, b, x, products)
      if (present(squares)) call short_offset_squares(m, n, b, x, squares)
      return
   end if
   do j = 1, n
      product = 0
      square = 0
      !$omp simd reduction(+:product, square)
      do i = 1, m
         product = product + a(i, j)*(x(i) - b(i, j))
         square = square + (x(i) - b(i, j))**2
      end do
      products(j) = product
      if (present(squares)) squares(j) = square
   end do
end subroutine offset_products

pure subroutine column_products(m, n, a, lda, k, columns, x, y)
   integer, intent(in) :: m, n, lda, k, columns(k)
   real(wp), intent(in) :: a(lda, n), x(m)
   real(wp), intent(out) :: y(k)
   integer :: j

   do j = 1, k - 3, 4
      call four_dots(m, a(:, columns(j)), a(:, columns(j + 1)), a(:, columns(j + 2)), &
                     a(:, columns(j + 3)), x, y(j:j + 3))
   end do
   do j = 4*(k/4) + 1, k
      y(j) = dot(m, a(:, columns(j)), x)
   end do
end subroutine column_products

pure subroutine add_outer(m, n, factor, x, y, a, lda)
   integer, intent(in) :: m, n, lda
   real(wp), intent(in) :: factor, x(m), y(n)
   real(wp), intent(inout) :: a(lda, n)
   integer :: j

   do j = 1, n
      call add_scaled(m, factor*y(j), x, a(:, j))
   end do
end subroutine add_outer

! The sums are those of `transposed_product`. Where the registers cannot hold all eight, the second
! product finds the four columns in the nearest cache.
pure subroutine two_transposed_products(m, n, a, lda, x1, x2, y1, y2)
   integer, intent(in) :: m, n, lda
   real(wp), intent(in) :: a(lda, n), x1(m), x2(m)
   real(wp), intent(out) :: y1(n), y2(n)
   integer :: j

   do j = 1, n, 4
      if (strip == 8 .and. m > 8*short .and. j + 3 <= n) then
         call eight_dots(m, a(1, j), lda, x1, x2, y1(j), y2(j))
      else
         call transposed_product(m, min(4, n - j + 1), a(1, j), lda, x1, y1(j))
         call transposed_product(m, min(4, n - j + 1), a(1, j), lda, x2, y2(j))
      end if
   end do
end subroutine two_transposed_products

pure subroutine eight_dots(n, a, lda, x1, x2, y1, y2)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, 4), x1(n), x2(n)
   real(wp), intent(out) :: y1(4), y2(4)
   integer, parameter :: lanes = 8
   real(wp) :: s1(lanes, 4), s2(lanes, 4)
   integer :: i, j, k, whole

   whole = lanes*(n/lanes)
   !GCC$ unroll 4
   do j = 1, 4
      !$omp simd
      do k = 1, lanes
         s1(k, j) = 0
         s2(k, j) = 0
      end do
   end do
   do i = 0, whole - 1, lanes
      !GCC$ unroll 4
      do j = 1, 4
         !$omp simd
         do k = 1, lanes
            s1(k, j) = s1(k, j) + a(i + k, j)*x1(i + k)
            s2(k, j) = s2(k, j) + a(i + k, j)*x2(i + k)
         end do
      end do
   end do
   do j = 1, 4
      y1(j) = folded(s1(:, j))
      y2(j) = folded(s2(:, j))
   end do
   do i = whole + 1, n
      y1 = y1 + a(i, :)*x1(i)
      y2 = y2 + a(i, :)*x2(i)
   end do
end subroutine eight_dots

pure subroutine add_two_outer(m, n, x, ldx, y, ldy, a, lda)
   integer, intent(in) :: m, n, ldx, ldy, lda
   real(wp), intent(in) :: x(ldx, 2), y(ldy, 2)
   real(wp), intent(inout) :: a(lda, n)
   integer :: j

   do j = 1, n
      if (y(j, 1) == 0 .and. y(j, 2) == 0) cycle
      a(:m, j) = a(:m, j) + y(j, 1)*x(:m, 1) + y(j, 2)*x(:m, 2)
   end do
end subroutine add_two_outer

! Each element below the diagonal is read once, and serves its mirror image too.
pure subroutine symmetric_product(n, a, lda, x, y)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, n), x(n)
   real(wp), intent(out) :: y(n)
   integer :: first

   if (n <= short) then
      call short_symmetric_product(n, a, lda, x, y)
      return
   end if
   y = 0
   do first = 1, n, 4
      call add_symmetric_strip(n - first + 1, a(first, first), lda, x(first), y(first))
   end do
end subroutine symmetric_product

pure subroutine two_symmetric_products(n, a, lda, x1, x2, y1, y2)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, n), x1(n), x2(n)
   real(wp), intent(out) :: y1(n), y2(n)
   integer :: first

   if (n <= short) then
      call short_symmetric_product(n, a, lda, x1, y1)
      call short_symmetric_product(n, a, lda, x2, y2)
      return
   end if
   y1 = 0
   y2 = 0
   do first = 1, n, 4
      call add_symmetric_strip(n - first + 1, a(first, first), lda, x1(first), y1(first))
      call add_symmetric_strip(n - first + 1, a(first, first), lda, x2(first), y2(first))
   end do
end subroutine two_symmetric_products

! The part of a symmetric product that the first four rows and columns make.
pure subroutine add_symmetric_strip(n, a, lda, x, y)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, *), x(n)
   real(wp), intent(inout) :: y(n)
   real(wp) :: s1, s2, s3, s4, c1, c2, c3, c4
   integer :: i, j

   do j = 1, min(4, n)
      y(j) = y(j) + a(j, j)*x(j)
      do i = j + 1, min(4, n)
         y(i) = y(i) + a(i, j)*x(j)
         y(j) = y(j) + a(i, j)*x(i)
      end do
   end do
   if (n <= 4) return
   s1 = 0; s2 = 0; s3 = 0; s4 = 0
   c1 = x(1); c2 = x(2); c3 = x(3); c4 = x(4)
   !$omp simd reduction(+:s1, s2, s3, s4)
   do i = 5, n
      s1 = s1 + a(i, 1)*x(i)
      s2 = s2 + a(i, 2)*x(i)
      s3 = s3 + a(i, 3)*x(i)
      s4 = s4 + a(i, 4)*x(i)
      y(i) = y(i) + c1*a(i, 1) + c2*a(i, 2) + c3*a(i, 3) + c4*a(i, 4)
   end do
   y(:4) = y(:4) + [s1, s2, s3, s4]
end subroutine add_symmetric_strip

pure subroutine add_symmetric_outer(n, factor, x, y, a, lda)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: factor, x(n), y(n)
   real(wp), intent(inout) :: a(lda, n)
   integer :: first

   if (n <= short) then
      call short_add_symmetric_outer(n, factor, x, y, a, lda)
      return
   end if
   do first = 1, n, 4
      call update_strip(n - first + 1, factor, x(first), y(first), a(first, first), lda)
   end do
end subroutine add_symmetric_outer

pure subroutine update_and_multiply(n, factor, v, a, lda, x, y)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: factor, v(n), x(n)
   real(wp), intent(inout) :: a(lda, n)
   real(wp), intent(out) :: y(n)
   integer :: first

   if (n <= short) then
      call short_add_symmetric_outer(n, factor, v, v, a, lda)
      call short_symmetric_product(n, a, lda, x, y)
      return
   end if
   y = 0
   do first = 1, n, 4
      call update_strip(n - first + 1, factor, v(first), v(first), a(first, first), lda)
      call add_symmetric_strip(n - first + 1, a(first, first), lda, x(first), y(first))
   end do
end subroutine update_and_multiply

pure subroutine update_strip(n, factor, x, y, a, lda)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: factor, x(n), y(n)
   real(wp), intent(inout) :: a(lda, *)
   real(wp) :: p(4), q(4)
   integer :: last, i, j

   last = min(4, n)
   do j = 1, last
      a(j:last, j) = a(j:last, j) + ((factor*y(j))*x(j:last) + (factor*x(j))*y(j:last))
   end do
   if (n <= 4) return
   p = factor*y(:4)
   q = factor*x(:4)
   !$omp simd
   do i = 5, n
      a(i, 1) = a(i, 1) + (p(1)*x(i) + q(1)*y(i))
      a(i, 2) = a(i, 2) + (p(2)*x(i) + q(2)*y(i))
      a(i, 3) = a(i, 3) + (p(3)*x(i) + q(3)*y(i))
      a(i, 4) = a(i, 4) + (p(4)*x(i) + q(4)*y(i))
   end do
end subroutine update_strip

! Two rows of the lower triangle at a time. They follow each other in `packed`.
pure subroutine packed_product(n, packed, x, y)
   integer, intent(in) :: n
   real(wp), intent(in) :: packed(*), x(n)
   real(wp), intent(out) :: y(n)
   real(wp) :: s1, s2
   integer :: i, j, before

   before = iand(n, 1)
   if (before == 1) y(1) = packed(1)*x(1)
   do i = before + 1, n, 2
      s1 = packed(before + i)*x(i) + packed(before + 2*i)*x(i + 1)
      s2 = packed(before + 2*i)*x(i) + packed(before + 2*i + 1)*x(i + 1)
      if (i <= short) then
         !GCC$ novector
         do j = 1, i - 1
            s1 = s1 + packed(before + j)*x(j)
            s2 = s2 + packed(before + i + j)*x(j)
            y(j) = y(j) + packed(before + j)*x(i) + packed(before + i + j)*x(i + 1)
         end do
      else
         !$omp simd reduction(+:s1, s2)
         do j = 1, i - 1
            s1 = s1 + packed(before + j)*x(j)
            s2 = s2 + packed(before + i + j)*x(j)
            y(j) = y(j) + packed(before + j)*x(i) + packed(before + i + j)*x(i + 1)
         end do
      end if
      y(i) = s1
      y(i + 1) = s2
      before = before + 2*i + 1
   end do
end subroutine packed_product

pure subroutine solve_lower(n, a, lda, unit, x)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, n)
   logical, intent(in) :: unit
   real(wp), intent(inout) :: x(n)
   real(wp) :: factors(4)
   integer :: first, last, i, j

   if (n <= short) then
      call short_solve_lower(n, a, lda, unit, x)
      return
   end if
   do first = 1, n, 4
      last = min(first + 3, n)
      do j = first, last
         if (.not. unit) x(j) = x(j)*(1/a(j, j))  ! the division need not wait for x(j)
         do i = j + 1, last
            x(i) = x(i) - a(i, j)*x(j)
         end do
      end do
      if (last == n) exit
      factors = -x(first:last)
      call add_four(n - last, a(last + 1, first), a(last + 1, first + 1), &
                    a(last + 1, first + 2), a(last + 1, last), factors, x(last + 1))
   end do
end subroutine solve_lower

pure subroutine solve_lower_transposed(n, a, lda, unit, x)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, n)
   logical, intent(in) :: unit
   real(wp), intent(inout) :: x(n)
   real(wp) :: sums(4)
   integer :: first, last, i, j

   if (n <= short) then
      call short_solve_lower_transposed(n, a, lda, unit, x)
      return
   end if
   do first = 4*((n - 1)/4) + 1, 1, -4
      last = min(first + 3, n)
      if (last < n) then
         call four_dots(n - last, a(last + 1, first), a(last + 1, first + 1), &
                        a(last + 1, first + 2), a(last + 1, last), x(last + 1), sums)
         x(first:last) = x(first:last) - sums
      end if
      do j = last, first, -1
         do i = last, j + 1, -1
            x(j) = x(j) - a(i, j)*x(i)
         end do
         if (.not. unit) x(j) = x(j)*(1/a(j, j))
      end do
   end do
end subroutine solve_lower_transposed

pure subroutine solve_factored(n, factors, lda, b, x)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: factors(lda, n), b(n)
   real(wp), intent(out) :: x(n)
   integer :: i

   x = b
   if (n <= short) call short_solve_lower(n, factors, lda, .true., x)
   if (n > short) call solve_lower(n, factors, lda, .true., x)
   !GCC$ novector
   do i = 1, n
      x(i) = x(i)*(1/factors(i, i))
   end do
   if (n <= short) call short_solve_lower_transposed(n, factors, lda, .true., x)
   if (n > short) call solve_lower_transposed(n, factors, lda, .true., x)
end subroutine solve_factored

pure subroutine rotate(n, cosine, sine, x, y)
   integer, intent(in) :: n
   real(wp), intent(in) :: cosine, sine
   real(wp), intent(inout) :: x(n), y(n)
   real(wp) :: old
   integer :: i

   do i = 1, n
      old = x(i)
      x(i) = cosine*old + sine*y(i)
      y(i) = cosine*y(i) - sine*old
   end do
end subroutine rotate

pure subroutine rotate_up(n, cosine, sine, x, y, rotated)
   integer, intent(in) :: n
   real(wp), intent(in) :: cosine, sine, y(n)
   real(wp), intent(inout) :: x(n)
   real(wp), intent(out) :: rotated(n)

   rotated = cosine*x + sine*y
   x = cosine*y - sine*x
end subroutine rotate_up

include "blocks.inc"
