!> Bounds and linear constraints: lower <= x <= upper, row_lower <= normals' x <= row_upper.
module nonsmooth_polyhedron
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_kernels, only: multiply_transposed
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
      real(wp), pointer, contiguous :: normals(:, :) => null()  !! (n, rows)
      real(wp), pointer, contiguous :: row_lower(:) => null(), row_upper(:) => null()
   contains
      procedure :: is_whole_space, clip, evaluate_rows, contains_point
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
