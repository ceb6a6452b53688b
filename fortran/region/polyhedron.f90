!> Bounds and linear constraints: lower <= x <= upper, row_lower <= normals' x <= row_upper.
module nonsmooth_polyhedron
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_kernels, only: add_product, add_scaled, all_finite, columns_finite, copy, dot, &
                                multiply_transposed, norm
   use nonsmooth_sparse, only: compress, sparse_rows, sparse_vector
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
      logical :: is_sparse = .false.  !! `compressed` stands for `normals`, and cannot be changed
      type(sparse_rows) :: compressed = sparse_rows()  !! for region/ alone
   contains
      procedure, non_overridable :: is_whole_space, clip, evaluate_rows, contains_point
      procedure, non_overridable :: keep_rows_in, set_rows, copy_rows, set_row, get_row
      procedure, non_overridable :: row_product, row_terms, row_length, row_size, add_row, add_rows
      procedure, non_overridable :: rows_are_finite, get_sparse_row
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
      self%is_sparse = .false.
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
         call other%get_row(j, self%normals(:, j))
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

      if (self%is_sparse) then
         normal = 0
         call self%compressed%add_to(j, 1.0_wp, normal)
      else
         call copy(self%normals(:, j), normal)
      end if
   end subroutine get_row

   pure subroutine get_sparse_row(self, j, normal)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      type(sparse_vector), intent(out) :: normal

      if (self%is_sparse) then
         call self%compressed%row(j, normal)
      else
         call compress(self%normals(:, j), normal)
      end if
   end subroutine get_sparse_row

   pure function entries_of(rows, j) result(entries)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: j
      real(wp), allocatable :: entries(:)

      entries = rows%entries(rows%starts(j) + 1:rows%starts(j + 1))
   end function entries_of

   !> The product of row j with v.
   pure real(wp) function row_product(self, j, v)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp), contiguous, intent(in) :: v(:)

      if (self%is_sparse) then
         row_product = self%compressed%times(j, v)
      else
         row_product = dot(self%normals(:, j), v)
      end if
   end function row_product

   !> The sum of the sizes of that product's terms.
   pure real(wp) function row_terms(self, j, v)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp), intent(in) :: v(:)
      real(wp) :: total
      integer :: i

      if (self%is_sparse) then
         row_terms = self%compressed%terms(j, v)
      else
         total = 0
         !$omp simd reduction(+:total)
         do i = 1, size(self%normals, 1)
            total = total + abs(self%normals(i, j)*v(i))
         end do
         row_terms = total
      end if
   end function row_terms

   !> The Euclidean length of row j.
   pure real(wp) function row_length(self, j)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j

      if (self%is_sparse) then
         row_length = norm(entries_of(self%compressed, j))
      else
         row_length = norm(self%normals(:, j))
      end if
   end function row_length

   !> The sum of the sizes of its coefficients.
   pure real(wp) function row_size(self, j)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp) :: total
      integer :: i

      if (self%is_sparse) then
         row_size = sum(abs(entries_of(self%compressed, j)))
      else
         total = 0
         !$omp simd reduction(+:total)
         do i = 1, size(self%normals, 1)
            total = total + abs(self%normals(i, j))
         end do
         row_size = total
      end if
   end function row_size

   !> v = v + factor times row j.
   pure subroutine add_row(self, j, factor, v)
      class(polyhedron), intent(in) :: self
      integer, intent(in) :: j
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: v(:)

      if (self%is_sparse) then
         call self%compressed%add_to(j, factor, v)
      else
         call add_scaled(factor, self%normals(:, j), v)
      end if
   end subroutine add_row

   !> v = v + normals factors.
   pure subroutine add_rows(self, factors, v)
      class(polyhedron), intent(in) :: self
      real(wp), contiguous, intent(in) :: factors(:)
      real(wp), contiguous, intent(inout) :: v(:)
      integer :: j

      if (self%is_sparse) then
         do j = 1, self%rows
            if (factors(j) /= 0) call self%compressed%add_to(j, factors(j), v)
         end do
      else if (self%rows > 0) then
         call add_product(self%normals, factors(:self%rows), v)
      end if
   end subroutine add_rows

   pure logical function rows_are_finite(self)
      class(polyhedron), intent(in) :: self

      if (self%is_sparse) then
         rows_are_finite = all_finite(self%compressed%entries)
      else
         rows_are_finite = columns_finite(self%normals)
      end if
   end function rows_are_finite

   !> values = normals' x.
   pure subroutine evaluate_rows(self, x, values)
      class(polyhedron), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(inout) :: values(:)
      integer :: j

      if (self%is_sparse) then
         do j = 1, self%rows
            values(j) = self%compressed%times(j, x)
         end do
      else if (self%rows > 0) then
         call multiply_transposed(self%normals, x, values(:self%rows))
      end if
   end subroutine evaluate_rows

   !> x is within its bounds, and within the rows' limits up to `tolerance` times their terms.
   pure logical function contains_point(self, x, tolerance, reach) result(inside)
      class(polyhedron), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), intent(in) :: tolerance
      !> The sizes of the points from which x was computed. Their rounding errors are allowed too.
      real(wp), intent(in), optional :: reach(:)
      real(wp) :: value, slack
      integer :: j

      inside = .true.
      if (self%bounded) inside = all(x >= self%lower .and. x <= self%upper)
      do j = 1, self%rows
         if (.not. inside) exit
         if (self%is_sparse) then
            value = self%compressed%times(j, x)
         else
            value = dot_product(self%normals(:, j), x)
         end if
         slack = tolerance*self%row_terms(j, x)
         if (present(reach)) slack = slack + 16*eps*self%row_terms(j, reach)
         inside = value + slack >= self%row_lower(j) .and. value - slack <= self%row_upper(j)
      end do
   end function contains_point

end module nonsmooth_polyhedron
