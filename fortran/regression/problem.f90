!> A linear quantile regression, with its penalties and constraints as further rows.
!!
!! A row a with target b has the residual r = b - a'x, and costs r times one slope where r is
!! negative and r times another where it is positive. For the data these are w (quantile - 1) and
!! w quantile. An inequality has one infinite slope, and an equality is two inequalities.
module nonsmooth_regression_problem
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_regression_matrix, only: design_matrix
   use nonsmooth_selection, only: kth_smallest
   implicit none
   private
   public :: regression_problem, shift_of_row, uniform

   type :: regression_problem
      type(design_matrix) :: data
      real(wp), pointer, contiguous :: b(:) => null(), weights(:) => null()
      real(wp) :: quantile = 0.5_wp

      !> Compressed. The first `singles` rows are rows of the identity: bounds and penalties.
      type(design_matrix) :: extra
      integer :: singles = 0
      real(wp), pointer, contiguous :: targets(:) => null(), below(:) => null(), above(:) => null()

      !> The solver's variables are x/units: powers of two that give the columns like sizes.
      real(wp), allocatable :: units(:)
      !> Of each row in those units, in the 1-norm. It says how far the residual moves with x, and
      !! is large for a row that has a column nearly to itself. It is 0 for a row of weight 0.
      real(wp), allocatable :: lengths(:), extra_lengths(:)

      !> For smoothing alone, a further cost of x'*quadratic*x/2 - linear'*x in those units.
      real(wp), allocatable :: quadratic(:, :), linear(:)
      integer :: most_free = huge(1)  !! variables, beyond which dense matrices cost too much
   contains
      procedure, non_overridable :: measure, find_residuals, loss, distance_within, draw
   end type regression_problem

contains

   !> Find the units and the lengths.
   subroutine measure(self, finite)
      class(regression_problem), intent(inout) :: self
      logical, intent(out) :: finite  !! all of the data are
      real(wp), allocatable :: sums(:)

      allocate (sums(self%data%n), self%lengths(self%data%m), self%extra_lengths(self%extra%m))
      self%lengths = self%weights*(1/max(maxval(self%weights), tiny(1.0_wp)))
      call self%data%sizes_transposed_times(self%lengths, sums)
      finite = all(is_finite(sums))
      if (.not. finite) return
      self%units = scale(1.0_wp, -max(exponent(sums), minexponent(sums)))
      call self%data%sizes_times(self%units, self%lengths)
      where (self%weights == 0) self%lengths = 0
      call self%extra%sizes_times(self%units, self%extra_lengths)
   end subroutine measure

   !> Of the data, at x in the solver's units.
   subroutine find_residuals(self, x, r)
      class(regression_problem), intent(in) :: self
      real(wp), intent(in) :: x(:)
      real(wp), contiguous, intent(out) :: r(:)
      integer :: i

      call self%data%times(self%units*x, r)
      do i = 1, size(r)
         r(i) = self%b(i) - r(i)
      end do
   end subroutine find_residuals

   !> The objective at x, where the data have the residuals r. Constraints count for nothing.
   real(wp) function loss(self, x, r)
      class(regression_problem), intent(in) :: self
      real(wp), intent(in) :: x(:), r(:)
      real(wp), allocatable :: rest(:)
      real(wp) :: slope
      integer :: i

      loss = 0
      do i = 1, size(r)
         if (self%weights(i) == 0) cycle
         loss = loss + self%weights(i)*max(self%quantile*r(i), (self%quantile - 1)*r(i))
      end do
      allocate (rest(self%extra%m))
      call self%extra%times(self%units*x, rest)
      do i = 1, self%singles
         slope = merge(self%above(i), self%below(i), self%targets(i) > rest(i))
         if (is_finite(slope)) loss = loss + slope*(self%targets(i) - rest(i))
      end do
   end function loss

   !> About that share of the rows have |r|/length below this distance. Rows within `least`
   !! do not count; if there are no others, it is 0.
   real(wp) function distance_within(self, r, share, least) result(distance)
      class(regression_problem), intent(in) :: self
      real(wp), intent(in) :: r(:), share
      real(wp), intent(in), optional :: least
      real(wp), parameter :: enough = 400  !! rows within the distance, for an error of 5%
      real(wp), allocatable :: seen(:)
      integer :: stride, first, i, found

      stride = max(1, int(share*size(r)/enough))
      allocate (seen(size(r)/stride + 1))
      found = 0
      do first = 1, size(r), stride
         i = min(first + int(stride*uniform(first, 2)), size(r))
         if (self%lengths(i) == 0) cycle
         if (present(least)) then
            if (abs(r(i)) <= least*self%lengths(i)) cycle
         end if
         found = found + 1
         seen(found) = abs(r(i))/self%lengths(i)
      end do
      distance = 0
      if (found > 0) distance = kth_smallest(seen(:found), ceiling(share*found))
   end function distance_within

   !> Thin `rows` out to about `wanted`, each with a chance in proportion to its weight and length.
   !! With `weights` the sample stands for them all.
   subroutine draw(self, rows, wanted, weights)
      class(regression_problem), intent(in) :: self
      integer, allocatable, intent(inout) :: rows(:)
      integer, intent(in) :: wanted
      real(wp), allocatable, intent(out) :: weights(:)
      real(wp) :: total, rate, credit
      integer :: k, taken

      if (size(rows) <= wanted) then
         weights = self%weights(rows)
         return
      end if
      total = 0
      do k = 1, size(rows)
         total = total + self%weights(rows(k))*self%lengths(rows(k))
      end do
      rate = wanted/total
      ! One row from each stretch of unit chance, at a random place, since data may be periodic.
      taken = 0
      credit = -uniform(0, 3)
      do k = 1, size(rows)
         credit = credit + min(rate*self%weights(rows(k))*self%lengths(rows(k)), 1.0_wp)
         if (credit < 0) cycle
         taken = taken + 1
         rows(taken) = rows(k)
         credit = min(credit, 1.0_wp) - 1 + uniform(taken - 1, 3) - uniform(taken, 3)
      end do
      rows = rows(:taken)
      weights = max(self%weights(rows), 1/(rate*self%lengths(rows)))
   end subroutine draw

   !> Of its target, for a perturbation of 1.
   elemental real(wp) function shift_of_row(i, length)
      integer, intent(in) :: i
      real(wp), intent(in) :: length

      shift_of_row = (2*uniform(i, 1) - 1)*length
   end function shift_of_row

   !> The i-th number in (0, 1) of a fixed stream. It is a hash, so nothing is stored.
   elemental real(wp) function uniform(i, stream)
      integer, intent(in) :: i, stream
      integer(int64), parameter :: mask = 2_int64**32 - 1, multiplier = 73244475
      integer(int64) :: h

      h = iand(i + stream*2654435769_int64, mask)
      h = iand(ieor(h, ishft(h, -16))*multiplier, mask)
      h = iand(ieor(h, ishft(h, -16))*multiplier, mask)
      uniform = (ieor(h, ishft(h, -16)) + 0.5_wp)/(mask + 1)
   end function uniform

end module nonsmooth_regression_problem
