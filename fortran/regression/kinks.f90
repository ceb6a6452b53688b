!> The kinks that the simplex method works with, and the linear term that stands for all others.
!!
!! They are numbered: a *rest* for each variable, which costs nothing and holds it where it starts;
!! the bounds and penalties; and from `offset` + 1 the rows of `matrix`, constraints first.
module nonsmooth_regression_kinks
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_regression_matrix, only: design_matrix
   use nonsmooth_regression_problem, only: regression_problem, shift_of_row, uniform
   implicit none
   private
   public :: kink_set

   type :: kink_set
      integer :: n = 0, offset = 0, total = 0
      type(design_matrix) :: matrix
      integer, allocatable :: variable(:)  !! of each of the first `offset` kinks
      integer, allocatable :: rows(:)  !! of the data, which are the last kinks
      real(wp), allocatable :: targets(:), below(:), above(:), lengths(:)
      real(wp), allocatable :: shifts(:)  !! of the targets, for a perturbation of 1
      !> The sum of slope times row over the data that are left out, and of the terms' sizes.
      real(wp), allocatable :: outside(:), outside_sizes(:)
   contains
      procedure, non_overridable :: begin, add_data, set_slopes, times, add
   end type kink_set

contains

   !> All kinks but the data's, with the rests at x.
   subroutine begin(self, problem, x)
      class(kink_set), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: x(:)
      real(wp), allocatable :: none(:), factors(:)
      integer :: i

      self%n = size(x)
      self%offset = self%n + problem%singles
      self%total = self%n + problem%extra%m
      self%variable = [(i, i=1, self%n), problem%extra%columns(:problem%singles) + 1]
      self%rows = [integer ::]
      allocate (none(self%n), source=0.0_wp)
      allocate (factors(problem%extra%m), source=1.0_wp)
      factors(:problem%singles) = problem%units(self%variable(self%n + 1:))
      self%targets = [x, problem%targets/factors]
      self%below = [none, problem%below*factors]
      self%above = [none, problem%above*factors]
      self%lengths = [none + 1, problem%extra_lengths/factors]
      self%outside = none
      self%outside_sizes = none
      ! Constraints are perturbed outwards, so that they stay consistent.
      self%shifts = [(0.0_wp, i=1, self%offset), &
                     (merge(1, -1, is_finite(self%above(i)))*(1 + uniform(i, 4))*self%lengths(i), &
                      i=self%offset + 1, self%total)]
   end subroutine begin

   !> The kinks that are there keep their numbers.
   subroutine add_data(self, problem, rows, weights)
      class(kink_set), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, intent(in) :: rows(:)
      real(wp), intent(in) :: weights(:)

      self%total = self%total + size(rows)
      self%rows = [self%rows, rows]
      self%targets = [self%targets, problem%b(rows)]
      self%below = [self%below, (problem%quantile - 1)*weights]
      self%above = [self%above, problem%quantile*weights]
      self%lengths = [self%lengths, problem%lengths(rows)]
      self%shifts = [self%shifts, shift_of_row(rows, problem%lengths(rows))]
      call self%matrix%gather(problem%extra, problem%singles, problem%data, self%rows, &
                              problem%units)
   end subroutine add_data

   !> Follow a change of the problem's quantile.
   subroutine set_slopes(self, problem)
      class(kink_set), intent(inout) :: self
      type(regression_problem), intent(in) :: problem

      associate (first => self%total - size(self%rows) + 1)
         self%below(first:) = (problem%quantile - 1)*problem%weights(self%rows)
         self%above(first:) = problem%quantile*problem%weights(self%rows)
      end associate
   end subroutine set_slopes

   !> The product of every kink's row with x.
   pure subroutine times(self, x, products)
      class(kink_set), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(out) :: products(:)

      products(:self%offset) = x(self%variable)
      call self%matrix%times(x, products(self%offset + 1:))
   end subroutine times

   !> x = x + factor times the row of a kink.
   pure subroutine add(self, kink, factor, x)
      class(kink_set), intent(in) :: self
      integer, intent(in) :: kink
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: x(:)

      if (kink <= self%offset) then
         x(self%variable(kink)) = x(self%variable(kink)) + factor
      else
         call self%matrix%add_rows([kink - self%offset], [factor], x)
      end if
   end subroutine add

end module nonsmooth_regression_kinks
