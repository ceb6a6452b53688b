!> The subproblem of `nonsmooth_absolute_sum` as a regression, so that its pieces can be screened.
!!
!! The regression's variables are -d, and so its residuals are the pieces. Its quantile is 0.5: what
!! is uneven in a piece's two slopes goes into the linear term.
module nonsmooth_regression_of_pieces
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_held_pieces, only: descent_plan
   use nonsmooth_kernels, only: add_scaled, multiply
   use nonsmooth_polyhedron, only: is_limit
   use nonsmooth_qp, only: qp_problem
   use nonsmooth_regression_matrix, only: by_rows, compressed, design_matrix
   use nonsmooth_regression_problem, only: regression_problem
   use nonsmooth_selection, only: indices_of
   implicit none
   private
   public :: regression_of_pieces

   !> It owns its weights and its extra rows, until `release`.
   type, extends(regression_problem) :: regression_of_pieces
   contains
      procedure, non_overridable :: pose, admits, start_at, release
   end type regression_of_pieces

contains

   !> The problem's metric must be factored.
   subroutine pose(self, problem, slopes, usable)
      class(regression_of_pieces), intent(out) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: slopes(:, :)
      logical, intent(out) :: usable

      associate (m => problem%pieces, n => size(problem%x))
         self%data = design_matrix(m, n, by_rows)
         self%data%dense => problem%gradients
         self%b => problem%values
         allocate (self%weights(m), self%linear(n))
         self%weights = slopes(:, 2) - slopes(:, 1)
      end associate
      call pose_region(self, problem)
      call self%measure(usable)
      if (usable) usable = any(self%lengths > 0)
      if (.not. usable) return
      self%linear = 0
      if (any(slopes(:, 1) /= -slopes(:, 2))) then
         call multiply(problem%gradients, (slopes(:, 1) + slopes(:, 2))/2, self%linear)
         self%linear = self%units*self%linear
      end if
      call pose_metric(self, problem%metric%matrix, problem%metric%scale)
   end subroutine pose

   !> A row for each limit. With d's sign, a lower one becomes an upper one.
   subroutine pose_region(self, problem)
      type(regression_of_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), parameter :: infinity = transfer(2047*2_int64**52, 1.0_wp)
      real(wp) :: normal(size(problem%x))
      integer :: j, most

      associate (region => problem%region, n => size(problem%x), extra => self%extra)
         most = sum([(count(is_limit([region%row_lower(j), region%row_upper(j)])), &
                      j=1, region%rows)])
         if (region%bounded) most = most + count(is_limit([region%lower, region%upper]))
         extra = design_matrix(0, n, compressed)
         allocate (extra%starts(most + 1), self%targets(most), self%below(most), self%above(most))
         allocate (extra%values(2*n*(1 + region%rows)), extra%columns(2*n*(1 + region%rows)))
         extra%starts(1) = 0
         do j = 1, merge(n, 0, region%bounded)
            call add_limits([j], [1.0_wp], problem%x(j), region%lower(j), region%upper(j))
         end do
         self%singles = extra%m
         do j = 1, region%rows
            call region%get_row(j, normal)
            call add_limits(indices_of(normal /= 0), normal(indices_of(normal /= 0)), &
                            problem%row_values(j), region%row_lower(j), region%row_upper(j))
         end do
      end associate
   contains
      subroutine add_limits(columns, entries, value, lower, upper)
         integer, intent(in) :: columns(:)
         real(wp), intent(in) :: entries(:), value, lower, upper

         if (is_limit(lower)) call add_row(columns, entries, value - lower, -infinity, 0.0_wp)
         if (is_limit(upper)) call add_row(columns, entries, value - upper, 0.0_wp, infinity)
      end subroutine add_limits

      subroutine add_row(columns, entries, target, below, above)
         integer, intent(in) :: columns(:)
         real(wp), intent(in) :: entries(:), target, below, above

         associate (i => self%extra%m, starts => self%extra%starts)
            i = i + 1
            starts(i + 1) = starts(i) + size(columns)
            self%extra%columns(starts(i) + 1:starts(i + 1)) = columns - 1
            self%extra%values(starts(i) + 1:starts(i + 1)) = entries
            self%targets(i) = target
            self%below(i) = below
            self%above(i) = above
         end associate
      end subroutine add_row
   end subroutine pose_region

   !> B = L D L'/scale, in the regression's units.
   subroutine pose_metric(self, factors, scale)
      type(regression_of_pieces), intent(inout) :: self
      real(wp), intent(in) :: factors(:, :), scale
      real(wp) :: column(self%data%n)
      integer :: j, k

      allocate (self%quadratic(size(column), size(column)), source=0.0_wp)
      do k = 1, size(column)
         column(k:) = self%units(k:)*[1.0_wp, factors(k + 1:, k)]
         do j = k, size(column)
            call add_scaled(factors(k, k)/scale*column(j), column(k:), self%quadratic(k:, j))
         end do
      end do
   end subroutine pose_metric

   !> The regression's point x is finite, and about feasible.
   logical function admits(self, x)
      class(regression_of_pieces), intent(in) :: self
      real(wp), intent(in) :: x(:)
      real(wp) :: r(self%extra%m)

      call self%extra%times(self%units*x, r)
      r = merge(1, -1, self%below == 0)*(self%targets - r)
      admits = all(is_finite(x)) .and. all(r <= sqrt(eps)*maxval(abs(x))*self%extra_lengths)
   end function admits

   !> Make the regression's point x the start of a plan.
   subroutine start_at(self, x, plan)
      class(regression_of_pieces), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:)
      type(descent_plan), intent(inout) :: plan

      plan%start = -self%units*x
      plan%pull = x
      call multiply(self%quadratic, x, plan%pull)
      plan%pull = plan%pull/self%units
   end subroutine start_at

   subroutine release(self)
      class(regression_of_pieces), intent(inout) :: self

      deallocate (self%weights, self%targets, self%below, self%above)
      call self%extra%release()
   end subroutine release

end module nonsmooth_regression_of_pieces
