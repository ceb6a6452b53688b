!> Dense linear algebra, on the widest vector instructions that the processor has.
!!
!! The vectors' sizes say how much of a matrix takes part: always its leading block. So pass the
!! whole matrix and a section of the vector, and nothing is ever copied.
module nonsmooth_kernels
   use, intrinsic :: iso_c_binding, only: c_int
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_kernels_avx2, only: &
      v3_dot => dot, v3_add_scaled => add_scaled, v3_add_product => add_product, &
      v3_transposed_product => transposed_product, v3_add_columns => add_columns, &
      v3_column_products => column_products, v3_add_outer => add_outer, &
      v3_solve_lower => solve_lower, v3_solve_lower_transposed => solve_lower_transposed, &
      v3_rotate => rotate, v3_rotate_up => rotate_up, v3_symmetric_product => symmetric_product, &
      v3_add_symmetric_outer => add_symmetric_outer, v3_add_two_outer => add_two_outer, &
      v3_two_transposed_products => two_transposed_products, &
      v3_two_symmetric_products => two_symmetric_products, &
      v3_solve_factored => solve_factored, &
      v3_short_combine_columns => short_combine_columns, &
      v3_offset_products => offset_products, v3_largest_size => largest_size, &
      v3_largest_offset => largest_offset, v3_choose_units => choose_units, &
      v3_sparse_transposed_product => sparse_transposed_product, &
      v3_update_and_multiply => update_and_multiply, v3_packed_product => packed_product
   use nonsmooth_kernels_avx512, only: &
      v4_dot => dot, v4_add_scaled => add_scaled, v4_add_product => add_product, &
      v4_transposed_product => transposed_product, v4_add_columns => add_columns, &
      v4_column_products => column_products, v4_add_outer => add_outer, &
      v4_solve_lower => solve_lower, v4_solve_lower_transposed => solve_lower_transposed, &
      v4_rotate => rotate, v4_rotate_up => rotate_up, v4_symmetric_product => symmetric_product, &
      v4_add_symmetric_outer => add_symmetric_outer, v4_add_two_outer => add_two_outer, &
      v4_two_transposed_products => two_transposed_products, &
      v4_two_symmetric_products => two_symmetric_products, &
      v4_solve_factored => solve_factored, &
      v4_short_combine_columns => short_combine_columns, &
      v4_offset_products => offset_products, v4_largest_size => largest_size, &
      v4_largest_offset => largest_offset, v4_choose_units => choose_units, &
      v4_sparse_transposed_product => sparse_transposed_product, &
      v4_update_and_multiply => update_and_multiply, v4_packed_product => packed_product
   use nonsmooth_kernels_baseline, only: &
      v1_dot => dot, v1_add_scaled => add_scaled, v1_add_product => add_product, &
      v1_transposed_product => transposed_product, v1_add_columns => add_columns, &
      v1_column_products => column_products, v1_add_outer => add_outer, &
      v1_solve_lower => solve_lower, v1_solve_lower_transposed => solve_lower_transposed, &
      v1_rotate => rotate, v1_rotate_up => rotate_up, v1_symmetric_product => symmetric_product, &
      v1_add_symmetric_outer => add_symmetric_outer, v1_add_two_outer => add_two_outer, &
      v1_two_transposed_products => two_transposed_products, &
      v1_two_symmetric_products => two_symmetric_products, &
      v1_solve_factored => solve_factored, &
      v1_short_combine_columns => short_combine_columns, &
      v1_offset_products => offset_products, v1_largest_size => largest_size, &
      v1_largest_offset => largest_offset, v1_choose_units => choose_units, &
      v1_sparse_transposed_product => sparse_transposed_product, &
      v1_update_and_multiply => update_and_multiply, v1_packed_product => packed_product, short
   implicit none
   private
   public :: kernel_level, dot, norm, add_scaled, multiply, add_product, multiply_transposed
   public :: add_columns, column_products, add_outer, solve_lower, solve_lower_transposed
   public :: rotate, rotate_up, all_finite, copy, multiply_symmetric, add_symmetric_outer
   public :: columns_finite, multiply_two_transposed, add_two_outer, multiply_two_symmetric
   public :: multiply_packed, combine_columns, offset_products, measure_pair, largest_size, short
   public :: negate, set_to_zero, solve_with_factors, update_and_multiply, largest_offset
   public :: multiply_transposed_sparse, choose_units

   integer, parameter :: avx2 = 1, avx512 = 2
   real(wp), parameter :: safe = 1.0e140_wp  !! the square of a length up to this is in range

   interface
      !> 0 baseline, 1 AVX2, 2 AVX-512.
      pure integer(c_int) function kernel_level() bind(c, name="nonsmooth_kernel_level")
         import :: c_int
         implicit none
      end function kernel_level
   end interface

contains

   !> The inner product of x and y.
   pure real(wp) function dot(x, y)
      real(wp), contiguous, intent(in) :: x(:), y(:)

      if (size(x) <= short) then
         dot = short_dot(size(x), x, y)
      else
         dot = long_dot(x, y)
      end if
   end function dot

   !> In two sums, since one would wait for each addition.
   pure real(wp) function short_dot(n, x, y) result(dot)
      integer, value :: n
      real(wp), intent(in) :: x(n), y(n)
      real(wp) :: odd, even
      integer :: i

      odd = 0
      even = 0
      do i = 2, n, 2
         odd = odd + x(i - 1)*y(i - 1)
         even = even + x(i)*y(i)
      end do
      if (btest(n, 0)) odd = odd + x(n)*y(n)
      dot = odd + even
   end function short_dot

   pure real(wp) function long_dot(x, y) result(dot)
      real(wp), contiguous, intent(in) :: x(:), y(:)

      select case (kernel_level())
      case (avx512)
         dot = v4_dot(size(x), x, y)
      case (avx2)
         dot = v3_dot(size(x), x, y)
      case default
         dot = v1_dot(size(x), x, y)
      end select
   end function long_dot

   !> The Euclidean length of x, also where its square would leave the range of the reals.
   pure real(wp) function norm(x)
      real(wp), contiguous, intent(in) :: x(:)
      real(wp) :: largest

      norm = sqrt(dot(x, x))
      if (norm > safe .or. norm < 1/safe) then
         largest = maxval(abs(x))
         if (largest > 0 .and. largest <= huge(largest)) norm = largest*sqrt(sum((x/largest)**2))
      end if
   end function norm

   !> The inner product of x and y, and the lengths of both, in one pass.
   pure subroutine measure_pair(n, x, y, product, x_length, y_length)
      integer, value :: n
      real(wp), intent(in) :: x(n), y(n)
      real(wp), intent(out) :: product, x_length, y_length
      real(wp) :: xx, xy, yy
      integer :: i

      if (n <= short) then
         xx = 0; xy = 0; yy = 0
         !GCC$ unroll 2
         do i = 1, n
            xx = xx + x(i)**2
            xy = xy + x(i)*y(i)
            yy = yy + y(i)**2
         end do
         product = xy
         x_length = sqrt(xx)
         y_length = sqrt(yy)
         if (max(xx, yy) <= safe**2 .and. min(xx, yy) >= 1/safe**2) return
      end if
      product = dot(x, y)
      x_length = norm(x)
      y_length = norm(y)
   end subroutine measure_pair

   !> The maximum norm of a finite x. `maxval` takes thrice as long, for its care of NaN.
   pure real(wp) function largest_size(x) result(largest)
      real(wp), contiguous, intent(in) :: x(:)
      integer :: i

      if (size(x) <= short) then
         largest = 0
         do i = 1, size(x)
            largest = max(largest, abs(x(i)))
         end do
         return
      end if
      select case (kernel_level())
      case (avx512)
         largest = v4_largest_size(size(x), x)
      case (avx2)
         largest = v3_largest_size(size(x), x)
      case default
         largest = v1_largest_size(size(x), x)
      end select
   end function largest_size

   !> The maximum norm of (x - y)/units, for finite x and y and positive units.
   pure real(wp) function largest_offset(n, x, y, units) result(largest)
      integer, value :: n
      real(wp), intent(in) :: x(n), y(n), units(n)
      integer :: i

      if (n <= short) then
         largest = 0
         do i = 1, n
            largest = max(largest, abs(x(i) - y(i))/units(i))
         end do
         return
      end if
      select case (kernel_level())
      case (avx512)
         largest = v4_largest_offset(n, x, y, units)
      case (avx2)
         largest = v3_largest_offset(n, x, y, units)
      case default
         largest = v1_largest_offset(n, x, y, units)
      end select
   end function largest_offset

   !> The loop of the test's `choose_x_scale`, which only masked instructions can vectorize.
   pure subroutine choose_units(n, f_scale, hardly, has_faded, x, slopes, reach, units)
      integer, intent(in) :: n
      real(wp), intent(in) :: f_scale
      real(wp), intent(in) :: hardly  !! a variable that has reached less of its unit is untried
      logical, intent(in) :: has_faded  !! the slopes understate, so no unit exceeds the reach
      real(wp), intent(in) :: x(n), slopes(n), reach(n)
      real(wp), intent(out) :: units(n)

      select case (kernel_level())
      case (avx512)
         call v4_choose_units(n, f_scale, hardly, has_faded, x, slopes, reach, units)
      case (avx2)
         call v3_choose_units(n, f_scale, hardly, has_faded, x, slopes, reach, units)
      case default
         call v1_choose_units(n, f_scale, hardly, has_faded, x, slopes, reach, units)
      end select
   end subroutine choose_units

   !> No element is NaN or infinite. A finite sum of squares settles that in one fast pass.
   pure logical function all_finite(v)
      real(wp), contiguous, intent(in) :: v(:)

      all_finite = dot(v, v) <= huge(v)
      if (.not. all_finite) all_finite = all(is_finite(v))
   end function all_finite

   pure logical function columns_finite(a) result(finite)
      real(wp), contiguous, intent(in) :: a(:, :)
      integer :: j

      finite = .true.
      if (size(a, kind=int64) <= huge(j)) then
         finite = elements_finite(size(a), a)
         return
      end if
      do j = 1, size(a, 2)
         finite = all_finite(a(:, j))
         if (.not. finite) exit
      end do

   contains

      pure logical function elements_finite(n, elements)
         integer, intent(in) :: n
         real(wp), intent(in) :: elements(n)

         elements_finite = all_finite(elements)
      end function elements_finite

   end function columns_finite

   !> to = from. Between pointers, the assignment would go through a temporary.
   pure subroutine copy(from, to)
      real(wp), contiguous, intent(in) :: from(:)
      real(wp), contiguous, intent(out) :: to(:)

      to = from
   end subroutine copy

   !> For pointers, whose own assignment of 0 takes a slow loop.
   pure subroutine set_to_zero(n, v)
      integer, intent(in) :: n
      integer, intent(out) :: v(n)

      v = 0
   end subroutine set_to_zero

   !> y = -x.
   pure subroutine negate(n, x, y)
      integer, value :: n
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: y(n)
      integer :: i

      !$omp simd
      do i = 1, n
         y(i) = -x(i)
      end do
   end subroutine negate

   !> y = y + factor x.
   pure subroutine add_scaled(factor, x, y)
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(inout) :: y(:)

      if (size(y) <= short) then
         call short_add_scaled(size(y), factor, x, y)
      else
         call long_add_scaled(factor, x, y)
      end if
   end subroutine add_scaled

   pure subroutine short_add_scaled(n, factor, x, y)
      integer, value :: n
      real(wp), intent(in) :: factor, x(n)
      real(wp), intent(inout) :: y(n)
      integer :: i

      do i = 2, n, 2
         y(i - 1) = y(i - 1) + factor*x(i - 1)
         y(i) = y(i) + factor*x(i)
      end do
      if (btest(n, 0)) y(n) = y(n) + factor*x(n)
   end subroutine short_add_scaled

   pure subroutine long_add_scaled(factor, x, y)
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(inout) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_add_scaled(size(y), factor, x, y)
      case (avx2)
         call v3_add_scaled(size(y), factor, x, y)
      case default
         call v1_add_scaled(size(y), factor, x, y)
      end select
   end subroutine long_add_scaled

   !> y = A x.
   pure subroutine multiply(a, x, y)
      real(wp), contiguous, intent(in) :: a(:, :), x(:)
      real(wp), contiguous, intent(out) :: y(:)

      y = 0
      call add_product(a, x, y)
   end subroutine multiply

   !> y = y + A x.
   pure subroutine add_product(a, x, y)
      real(wp), contiguous, intent(in) :: a(:, :), x(:)
      real(wp), contiguous, intent(inout) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_add_product(size(y), size(x), a, size(a, 1), x, y)
      case (avx2)
         call v3_add_product(size(y), size(x), a, size(a, 1), x, y)
      case default
         call v1_add_product(size(y), size(x), a, size(a, 1), x, y)
      end select
   end subroutine add_product

   !> y = A' x.
   pure subroutine multiply_transposed(a, x, y)
      real(wp), contiguous, intent(in) :: a(:, :), x(:)
      real(wp), contiguous, intent(out) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_transposed_product(size(x), size(y), a, size(a, 1), x, y)
      case (avx2)
         call v3_transposed_product(size(x), size(y), a, size(a, 1), x, y)
      case default
         call v1_transposed_product(size(x), size(y), a, size(a, 1), x, y)
      end select
   end subroutine multiply_transposed

   !> `multiply_transposed` for a finite A and an x without NaN. It skips long runs of zeros in x.
   pure subroutine multiply_transposed_sparse(a, x, y)
      real(wp), contiguous, intent(in) :: a(:, :), x(:)
      real(wp), contiguous, intent(out) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_sparse_transposed_product(size(x), size(y), a, size(a, 1), x, y)
      case (avx2)
         call v3_sparse_transposed_product(size(x), size(y), a, size(a, 1), x, y)
      case default
         call v1_sparse_transposed_product(size(x), size(y), a, size(a, 1), x, y)
      end select
   end subroutine multiply_transposed_sparse

   !> y = y + A(:, columns) x.
   pure subroutine add_columns(a, columns, x, y)
      real(wp), contiguous, intent(in) :: a(:, :), x(:)
      integer, contiguous, intent(in) :: columns(:)
      real(wp), contiguous, intent(inout) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_add_columns(size(y), size(a, 2), a, size(a, 1), size(x), columns, x, y)
      case (avx2)
         call v3_add_columns(size(y), size(a, 2), a, size(a, 1), size(x), columns, x, y)
      case default
         call v1_add_columns(size(y), size(a, 2), a, size(a, 1), size(x), columns, x, y)
      end select
   end subroutine add_columns

   !> y = A(:, columns) x, in the first m rows.
   ! allow(assumed-size)
   pure subroutine combine_columns(a, lead, k, columns, x, m, y)
      integer, value :: lead, k, m
      real(wp), intent(in) :: a(lead, *), x(k)
      integer, intent(in) :: columns(k)
      real(wp), intent(out) :: y(m)
      real(wp) :: total
      integer :: i, j

      if (m < 4) then
         do i = 1, m
            total = 0
            do j = 1, k
               total = total + a(i, columns(j))*x(j)
            end do
            y(i) = total
         end do
         return
      else if (m > 4*short) then
         y = 0
         if (k > 0) call add_columns(a(:, :maxval(columns)), columns, x, y)
         return
      end if
      select case (kernel_level())
      case (avx512)
         call v4_short_combine_columns(m, a, lead, k, columns, x, y)
      case (avx2)
         call v3_short_combine_columns(m, a, lead, k, columns, x, y)
      case default
         call v1_short_combine_columns(m, a, lead, k, columns, x, y)
      end select
   end subroutine combine_columns

   !> For each column j, the products of x - B(:, j) with A(:, j) and with itself.
   pure subroutine offset_products(m, n, a, b, x, products, squares)
      integer, intent(in) :: m, n
      real(wp), intent(in) :: a(m, n), b(m, n), x(m)
      real(wp), intent(out) :: products(n)
      real(wp), intent(out), optional :: squares(n)

      select case (kernel_level())
      case (avx512)
         call v4_offset_products(m, n, a, b, x, products, squares)
      case (avx2)
         call v3_offset_products(m, n, a, b, x, products, squares)
      case default
         call v1_offset_products(m, n, a, b, x, products, squares)
      end select
   end subroutine offset_products

   !> y = A(:, columns)' x.
   pure subroutine column_products(a, columns, x, y)
      real(wp), contiguous, intent(in) :: a(:, :), x(:)
      integer, contiguous, intent(in) :: columns(:)
      real(wp), contiguous, intent(out) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_column_products(size(x), size(a, 2), a, size(a, 1), size(y), columns, x, y)
      case (avx2)
         call v3_column_products(size(x), size(a, 2), a, size(a, 1), size(y), columns, x, y)
      case default
         call v1_column_products(size(x), size(a, 2), a, size(a, 1), size(y), columns, x, y)
      end select
   end subroutine column_products

   !> A = A + factor x y'.
   pure subroutine add_outer(factor, x, y, a)
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: x(:), y(:)
      real(wp), contiguous, intent(inout) :: a(:, :)

      select case (kernel_level())
      case (avx512)
         call v4_add_outer(size(x), size(y), factor, x, y, a, size(a, 1))
      case (avx2)
         call v3_add_outer(size(x), size(y), factor, x, y, a, size(a, 1))
      case default
         call v1_add_outer(size(x), size(y), factor, x, y, a, size(a, 1))
      end select
   end subroutine add_outer

   !> y1 = A' x1 and y2 = A' x2, in one pass over A.
   pure subroutine multiply_two_transposed(a, x1, x2, y1, y2)
      real(wp), contiguous, intent(in) :: a(:, :), x1(:), x2(:)
      real(wp), contiguous, intent(out) :: y1(:), y2(:)

      select case (kernel_level())
      case (avx512)
         call v4_two_transposed_products(size(x1), size(y1), a, size(a, 1), x1, x2, y1, y2)
      case (avx2)
         call v3_two_transposed_products(size(x1), size(y1), a, size(a, 1), x1, x2, y1, y2)
      case default
         call v1_two_transposed_products(size(x1), size(y1), a, size(a, 1), x1, x2, y1, y2)
      end select
   end subroutine multiply_two_transposed

   !> A = A + X Y' in the leading m rows and n columns, for X and Y of two columns each.
   pure subroutine add_two_outer(m, n, x, y, a)
      integer, intent(in) :: m, n
      real(wp), contiguous, intent(in) :: x(:, :), y(:, :)
      real(wp), contiguous, intent(inout) :: a(:, :)

      select case (kernel_level())
      case (avx512)
         call v4_add_two_outer(m, n, x, size(x, 1), y, size(y, 1), a, size(a, 1))
      case (avx2)
         call v3_add_two_outer(m, n, x, size(x, 1), y, size(y, 1), a, size(a, 1))
      case default
         call v1_add_two_outer(m, n, x, size(x, 1), y, size(y, 1), a, size(a, 1))
      end select
   end subroutine add_two_outer

   !> y = A x, for a symmetric A. Beyond `short` rows, only its lower triangle is read.
   pure subroutine multiply_symmetric(a, x, y)
      real(wp), contiguous, intent(in) :: a(:, :), x(:)
      real(wp), contiguous, intent(out) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_symmetric_product(size(x), a, size(a, 1), x, y)
      case (avx2)
         call v3_symmetric_product(size(x), a, size(a, 1), x, y)
      case default
         call v1_symmetric_product(size(x), a, size(a, 1), x, y)
      end select
   end subroutine multiply_symmetric

   !> y = A x, for a symmetric A whose lower triangle is packed row by row.
   pure subroutine multiply_packed(packed, x, y)
      real(wp), contiguous, intent(in) :: packed(:), x(:)
      real(wp), contiguous, intent(out) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_packed_product(size(x), packed, x, y)
      case (avx2)
         call v3_packed_product(size(x), packed, x, y)
      case default
         call v1_packed_product(size(x), packed, x, y)
      end select
   end subroutine multiply_packed

   !> `multiply_symmetric` for two vectors, in one pass over A.
   pure subroutine multiply_two_symmetric(a, x1, x2, y1, y2)
      real(wp), contiguous, intent(in) :: a(:, :), x1(:), x2(:)
      real(wp), contiguous, intent(out) :: y1(:), y2(:)

      select case (kernel_level())
      case (avx512)
         call v4_two_symmetric_products(size(x1), a, size(a, 1), x1, x2, y1, y2)
      case (avx2)
         call v3_two_symmetric_products(size(x1), a, size(a, 1), x1, x2, y1, y2)
      case default
         call v1_two_symmetric_products(size(x1), a, size(a, 1), x1, x2, y1, y2)
      end select
   end subroutine multiply_two_symmetric

   !> A = A + factor (x y' + y x'). Beyond `short` rows, in the lower triangle only.
   pure subroutine add_symmetric_outer(factor, x, y, a)
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: x(:), y(:)
      real(wp), contiguous, intent(inout) :: a(:, :)

      select case (kernel_level())
      case (avx512)
         call v4_add_symmetric_outer(size(x), factor, x, y, a, size(a, 1))
      case (avx2)
         call v3_add_symmetric_outer(size(x), factor, x, y, a, size(a, 1))
      case default
         call v1_add_symmetric_outer(size(x), factor, x, y, a, size(a, 1))
      end select
   end subroutine add_symmetric_outer

   !> `add_symmetric_outer` of v with itself, and then y = A x, in one pass over A.
   pure subroutine update_and_multiply(factor, v, a, x, y)
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: v(:), x(:)
      real(wp), contiguous, intent(inout) :: a(:, :)
      real(wp), contiguous, intent(out) :: y(:)

      select case (kernel_level())
      case (avx512)
         call v4_update_and_multiply(size(v), factor, v, a, size(a, 1), x, y)
      case (avx2)
         call v3_update_and_multiply(size(v), factor, v, a, size(a, 1), x, y)
      case default
         call v1_update_and_multiply(size(v), factor, v, a, size(a, 1), x, y)
      end select
   end subroutine update_and_multiply

   !> x = inverse(L) x, for the lower triangle L of A.
   pure subroutine solve_lower(a, x, unit)
      real(wp), contiguous, intent(in) :: a(:, :)
      real(wp), contiguous, intent(inout) :: x(:)
      logical, intent(in) :: unit  !! take the diagonal as 1, whatever is stored there

      select case (kernel_level())
      case (avx512)
         call v4_solve_lower(size(x), a, size(a, 1), unit, x)
      case (avx2)
         call v3_solve_lower(size(x), a, size(a, 1), unit, x)
      case default
         call v1_solve_lower(size(x), a, size(a, 1), unit, x)
      end select
   end subroutine solve_lower

   !> x = inverse(L') x, for the lower triangle L of A.
   pure subroutine solve_lower_transposed(a, x, unit)
      real(wp), contiguous, intent(in) :: a(:, :)
      real(wp), contiguous, intent(inout) :: x(:)
      logical, intent(in) :: unit  !! take the diagonal as 1, whatever is stored there

      select case (kernel_level())
      case (avx512)
         call v4_solve_lower_transposed(size(x), a, size(a, 1), unit, x)
      case (avx2)
         call v3_solve_lower_transposed(size(x), a, size(a, 1), unit, x)
      case default
         call v1_solve_lower_transposed(size(x), a, size(a, 1), unit, x)
      end select
   end subroutine solve_lower_transposed

   !> x = inverse(L D L') b, for D on the diagonal of `factors` and the unit triangle L below it.
   pure subroutine solve_with_factors(factors, b, x)
      real(wp), contiguous, intent(in) :: factors(:, :), b(:)
      real(wp), contiguous, intent(out) :: x(:)

      select case (kernel_level())
      case (avx512)
         call v4_solve_factored(size(x), factors, size(factors, 1), b, x)
      case (avx2)
         call v3_solve_factored(size(x), factors, size(factors, 1), b, x)
      case default
         call v1_solve_factored(size(x), factors, size(factors, 1), b, x)
      end select
   end subroutine solve_with_factors

   !> A plane rotation: (x, y) = (cosine x + sine y, cosine y - sine x).
   pure subroutine rotate(cosine, sine, x, y)
      real(wp), intent(in) :: cosine, sine
      real(wp), contiguous, intent(inout) :: x(:), y(:)

      select case (kernel_level())
      case (avx512)
         call v4_rotate(size(x), cosine, sine, x, y)
      case (avx2)
         call v3_rotate(size(x), cosine, sine, x, y)
      case default
         call v1_rotate(size(x), cosine, sine, x, y)
      end select
   end subroutine rotate

   !> The rotation of `rotate`, with its first result in `rotated` and its second in x.
   pure subroutine rotate_up(cosine, sine, x, y, rotated)
      real(wp), intent(in) :: cosine, sine
      real(wp), contiguous, intent(inout) :: x(:)
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: rotated(:)

      select case (kernel_level())
      case (avx512)
         call v4_rotate_up(size(x), cosine, sine, x, y, rotated)
      case (avx2)
         call v3_rotate_up(size(x), cosine, sine, x, y, rotated)
      case default
         call v1_rotate_up(size(x), cosine, sine, x, y, rotated)
      end select
   end subroutine rotate_up

end module nonsmooth_kernels
