!> Bounds and linear constraints: lower <= x <= upper, row_lower <= normals' x <= row_upper.
module nonsmooth_polyhedron
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_kernels, only: add_product, add_scaled, columns_finite, copy, dot, &
                                multiply_transposed, norm
   implicit none
   private
   public :: polyhedron, no_limit, is_limit, row_tolerance

   !> A missing limit is this number or an infinity, with its sign. Equal limits make an equality.
   real(wp), parameter :: no_limit = huge(1.0_wp)
   !> A linear constraint holds if it is violated by at most this share of the terms in its value.
   real(wp), parameter :: row_tolerance = 1.0e-10_wp

   !> As declared, it is the whole space.
   type :: polyhedron
      logical :: bounded = .false.  !! `lower` and `upper` are in use
      integer :: rows = 0
      real(wp), pointer, contiguous :: lower(:) => null(), upper(:) => null()
      real(wp), pointer, contiguous :: normals(:, :) => null()  !! (n, rows); for region/ alone
      real(wp), pointer, contiguous :: row_lower(:) => null(), row_upper(:) => null()
   contains
      procedure, non_overridable :: is_whole_space, clip, evaluate_rows, contains_point
      procedure, non_overridable :: keep_rows_in, set_rows, copy_rows, set_row, get_row
      procedure, non_overridable :: row_product, row_terms, row_length, row_size, add_row, add_rows
      procedure, non_overridable :: rows_are_finite
   end type polyhedron

contains

   elemental logical function is_limit(limit)
      real(wp), intent(in) :: limit

      is_limit = abs(limit) < no_limit
   end function is_limit

   pure logical function is_whole_space(self)
      class(polyhedron), intent(in) :: self

      is_whole_space = self%rows == 0 .and. .not. self%bounded
   end function is_whole_space

   !> Move x into its bounds.
   pure subroutine clip(self, x)
      class(polyhedron), intent(in) :: self
      real(wp), intent(inout) :: x(:)
      integer :: i

      if (.not. self%bounded) return
      do i = 1, size(x)
         x(i) = min(max(x(i), self%lower(i)), self%upper(i))
      end do
   end subroutine clip

   !> The normals are the columns of this matrix, which the caller owns.
   subroutine keep_rows_in(self, storage)
      class(polyhedron), intent(inout) :: self
      real(wp), pointer, contiguous, intent(in) :: storage(:, :)

      self%normals => storage
   end subroutine keep_rows_in

   subroutine set_rows(self, normals)
      class(polyhedron), intent(inout) :: self
      real(wp), intent(in) :: normals(:, :)  !! (n, rows)

      self%normals = normals
   end subroutine set_rows

   !> The leading rows, with their limits, become those of the other region.
   subroutine copy_rows(self, other)
      class(polyhedron), intent(inout) :: self
      type(polyhedron), intent(in) :: other
      integer :: j

      do j = 1, other%rows
         call self%set_row(j, other%normals(:, j))
         self%row_lower(j) = other%row_lower(j)
         self%row_upper(j) = other%row_upper(j)
      end do
   end subroutine copy_rows

   subroutine set_row(self, j, normal)
      class(polyhedron), intent(inout) :: self
      integer, intent(in) :: j
      real(wp), contiguous, intent(in) :: normal(:)

      call copy(normal, self%normals(:, j))
   end subroutine set_row

   pure subroutine get_row(self, j, normal)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp), contiguous, intent(out) :: normal(:)

      call copy(self%normals(:, j), normal)
   end subroutine get_row

   !> The product of row j with v.
   pure real(wp) function row_product(self, j, v)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp), contiguous, intent(in) :: v(:)

      row_product = dot(self%normals(:, j), v)
   end function row_product

   !> The sum of the sizes of that product's terms.
   pure real(wp) function row_terms(self, j, v)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp), intent(in) :: v(:)

      row_terms = sum(abs(self%normals(:, j)*v))
   end function row_terms

   !> The Euclidean length of row j.
   pure real(wp) function row_length(self, j)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j

      row_length = norm(self%normals(:, j))
   end function row_length

   !> The sum of the sizes of its coefficients.
   pure real(wp) function row_size(self, j)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j

      row_size = sum(abs(self%normals(:, j)))
   end function row_size

   !> v = v + factor times row j.
   pure subroutine add_row(self, j, factor, v)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: v(:)

      call add_scaled(factor, self%normals(:, j), v)
   end subroutine add_row

   !> v = v + normals factors.
   pure subroutine add_rows(self, factors, v)
      class(polyhedron), intent(in) :: self
      real(wp), contiguous, intent(in) :: factors(:)
      real(wp), contiguous, intent(inout) :: v(:)

      if (self%rows > 0) call add_product(self%normals, factors(:self%rows), v)
   end subroutine add_rows

   pure logical function rows_are_finite(self)
      class(polyhedron), intent(in) :: self

      rows_are_finite = columns_finite(self%normals)
   end function rows_are_finite

   !> values = normals' x.
   pure subroutine evaluate_rows(self, x, values)
      class(polyhedron), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(inout) :: values(:)

      if (self%rows > 0) call multiply_transposed(self%normals, x, values(:self%rows))
   end subroutine evaluate_rows

   !> x is within its bounds, and within the rows' limits up to `tolerance` times their terms.
   pure logical function contains_point(self, x, tolerance, reach) result(inside)
      class(polyhedron), intent(in) :: self
      real(wp), intent(in) :: x(:), tolerance
      !> The sizes of the points from which x was computed. Their rounding errors are allowed too.
      real(wp), intent(in), optional :: reach(:)
      real(wp) :: value, slack
      integer :: j

      inside = .true.
      if (self%bounded) inside = all(x >= self%lower .and. x <= self%upper)
      do j = 1, self%rows
         if (.not. inside) exit
         value = dot_product(self%normals(:, j), x)
         slack = tolerance*sum(abs(self%normals(:, j)*x))
         if (present(reach)) slack = slack + 16*eps*sum(abs(self%normals(:, j))*reach)
         inside = value + slack >= self%row_lower(j) .and. value - slack <= self%row_upper(j)
      end do
   end function contains_point

end module nonsmooth_polyhedron
