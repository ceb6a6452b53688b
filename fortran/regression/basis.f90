!> A vertex: n active kinks, and the n edges along each of which one of them is left.
!!
!! A variable is *held* by a kink of its own, or else *free*. The k free variables are set by k
!! active rows, and only that k by k block is inverted, so that columns may far outnumber rows. Edge
!! j leaves `active(j)`, whose row it raises at the rate 1.
module nonsmooth_regression_basis
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_scaled, multiply, multiply_transposed
   use nonsmooth_regression_constants, only: most_refinements, refined_share, residual_rounding
   use nonsmooth_regression_kinks, only: kink_set
   implicit none
   private
   public :: simplex_basis

   type :: simplex_basis
      integer :: k = 0
      integer, allocatable :: active(:)  !! for a free variable, the row that is paired with it
      integer, allocatable :: place(:)  !! of each variable in `free`; 0 if it is held
      integer, allocatable :: free(:), rows(:)  !! the rows are counted in the kinks' matrix
      real(wp), allocatable :: inverse(:, :)  !! (free, rows)
      real(wp), allocatable :: p(:), q(:)  !! scratch
   contains
      procedure, non_overridable :: hold_all, find_edge, along_edges, along_edges_exactly
      procedure, non_overridable :: exchange, invert, find_vertex
   end type simplex_basis

contains

   subroutine hold_all(self, holders)
      class(simplex_basis), intent(out) :: self
      integer, intent(in) :: holders(:)

      self%active = holders
      allocate (self%place(size(holders)), self%free(size(holders)), self%rows(size(holders)), &
                source=0)
      allocate (self%inverse(0, 0), self%p(size(holders)), self%q(size(holders)))
   end subroutine hold_all

   !> Edge j, refined until it keeps the other kinks active to rounding.
   pure subroutine find_edge(self, kinks, j, edge, worn)
      class(simplex_basis), intent(inout) :: self
      type(kink_set), intent(in) :: kinks
      integer, intent(in) :: j
      real(wp), contiguous, intent(out) :: edge(:)
      logical, intent(out) :: worn  !! the inverse is too inexact for that
      integer :: round

      associate (k => self%k, free => self%free(:self%k), missed => self%p(:self%k), &
                 place => self%place(j))
         edge = 0
         if (place == 0) edge(j) = 1
         if (place > 0) edge(free) = self%inverse(:k, place)
         do round = merge(0, 1, place == 0), most_refinements
            call kinks%matrix%rows_times(self%rows(:k), edge, missed)
            if (place > 0) missed(place) = missed(place) - 1
            call multiply(self%inverse, missed, self%q(:k))
            edge(free) = edge(free) - self%q(:k)
            worn = any(abs(missed) > refined_share*maxval(abs(edge)) &
                       *kinks%lengths(kinks%offset + self%rows(:k)))
            if (round > 0 .and. .not. worn) exit
         end do
      end associate
   end subroutine find_edge

   !> Replace v by its products with all edges.
   pure subroutine along_edges(self, kinks, v)
      class(simplex_basis), intent(inout) :: self
      type(kink_set), intent(in) :: kinks
      real(wp), contiguous, intent(inout) :: v(:)

      associate (k => self%k, free => self%free(:self%k))
         self%p(:k) = -v(free)
         call multiply_transposed(self%inverse, self%p(:k), self%q(:k))
         if (k < size(v)) call kinks%matrix%add_rows(self%rows(:k), self%q(:k), v)
         v(free) = -self%q(:k)
      end associate
   end subroutine along_edges

   !> The same, refined. Where columns are nearly dependent, a slope is lost without that.
   pure subroutine along_edges_exactly(self, kinks, v, worn)
      class(simplex_basis), intent(inout) :: self
      type(kink_set), intent(in) :: kinks
      real(wp), contiguous, intent(inout) :: v(:)
      logical, intent(out) :: worn  !! the inverse is too inexact for that
      real(wp) :: total(self%k), terms
      integer :: round

      total = 0
      associate (k => self%k, free => self%free(:self%k))
         do round = 0, most_refinements
            self%p(:k) = -v(free)
            call multiply_transposed(self%inverse, self%p(:k), self%q(:k))
            call kinks%matrix%add_rows(self%rows(:k), self%q(:k), v)
            total = total - self%q(:k)
            terms = sum(abs(total)*kinks%lengths(kinks%offset + self%rows(:k)))
            worn = any(abs(v(free)) > eps*terms)
            if (round > 0 .and. .not. worn) exit
         end do
         v(free) = total
      end associate
   end subroutine along_edges_exactly

   !> Go along edge j to the kink `entering`, whose row has the products `rates` with the edges.
   pure subroutine exchange(self, kinks, j, edge, entering, rates)
      class(simplex_basis), intent(inout) :: self
      type(kink_set), intent(in) :: kinks
      integer, intent(in) :: j, entering
      real(wp), intent(in) :: edge(:), rates(:)
      integer :: c

      if (self%place(j) == 0) call set_free(self, j)
      associate (k => self%k, free => self%free(:self%k), new => self%p(:self%k))
         new = edge(free)/rates(j)
         do c = 1, k
            if (rates(free(c)) /= 0) call add_scaled(-rates(free(c)), new, self%inverse(:k, c))
         end do
         self%inverse(:k, self%place(j)) = new
      end associate
      self%active(j) = entering
      self%rows(self%place(j)) = entering - kinks%offset
      if (entering <= kinks%offset) call hold(self, kinks%variable(entering), j)
   end subroutine exchange

   pure subroutine set_free(self, j)
      type(simplex_basis), intent(inout) :: self
      integer, intent(in) :: j
      real(wp), allocatable :: larger(:, :)

      associate (k => self%k, room => min(3*self%k/2 + 16, size(self%active)))
         if (k == size(self%inverse, 1)) then
            allocate (larger(room, room))
            larger(:k, :k) = self%inverse
            call move_alloc(larger, self%inverse)
         end if
         k = k + 1
         self%free(k) = j
         self%place(j) = k
         self%inverse(k, :k) = 0
         self%inverse(:k, k) = 0
      end associate
   end subroutine set_free

   !> The kink of edge j is one of variable i, so both leave the inverse.
   pure subroutine hold(self, i, j)
      type(simplex_basis), intent(inout) :: self
      integer, intent(in) :: i, j
      integer :: gone, holder

      associate (k => self%k, inverse => self%inverse)
         gone = self%place(i)
         holder = self%active(j)
         inverse(:k, self%place(j)) = inverse(:k, gone)
         self%rows(self%place(j)) = self%rows(gone)
         self%active(j) = self%active(i)
         self%active(i) = holder

         inverse(:k, gone) = inverse(:k, k)
         inverse(gone, :k) = inverse(k, :k)
         self%rows(gone) = self%rows(k)
         self%free(gone) = self%free(k)
         self%place(self%free(k)) = gone
         self%place(i) = 0
         k = k - 1
      end associate
   end subroutine hold

   !> Form the inverse anew, by elimination with pivoting. If the block is singular, a row is
   !! dropped and a variable stays with its rest.
   subroutine invert(self, kinks)
      class(simplex_basis), intent(inout) :: self
      type(kink_set), intent(in) :: kinks
      integer, allocatable :: rows(:)
      logical, allocatable :: waiting(:)
      real(wp), allocatable :: rates(:), edge(:)
      integer :: r, j
      logical :: worn

      allocate (rows, source=self%rows(:self%k) + kinks%offset)
      allocate (waiting, source=self%place > 0)
      allocate (rates(kinks%n), edge(kinks%n))
      self%active(self%free(:self%k)) = self%free(:self%k)
      self%place = 0
      self%k = 0
      do r = 1, size(rows)
         if (is_interrupted(size(rows))) return
         rates = 0
         call kinks%add(rows(r), 1.0_wp, rates)
         call self%along_edges(kinks, rates)
         j = maxloc(abs(rates), 1, waiting)
         if (rates(j) == 0) cycle
         waiting(j) = .false.
         call self%find_edge(kinks, j, edge, worn)
         call self%exchange(kinks, j, edge, rows(r), rates)
      end do
   end subroutine invert

   !> Move x to where the active kinks meet their targets, correct to its last digits.
   pure subroutine find_vertex(self, kinks, targets, x, sizes)
      class(simplex_basis), intent(inout) :: self
      type(kink_set), intent(in) :: kinks
      real(wp), intent(in) :: targets(:)
      real(wp), intent(inout) :: x(:)
      !> |x|, or more if x is so small that what is left of its error matters.
      real(wp), intent(out) :: sizes(:)
      real(wp) :: left
      integer :: round, c

      where (self%place == 0) x = targets(self%active)
      if (all(targets(self%active) == 0)) x = 0  ! which refinement would approach, but not reach
      associate (k => self%k, free => self%free(:self%k), change => self%q(:self%k))
         do round = 1, 2*most_refinements
            do c = 1, k
               self%p(c) = kinks%matrix%exact_residual(self%rows(c), &
                                                       targets(kinks%offset + self%rows(c)), x)
            end do
            call multiply(self%inverse, self%p(:k), change)
            x(free) = x(free) + change
            if (all(abs(change) <= refined_share*abs(x(free)))) exit
            if (round > 1 .and. maxval(abs(change)) <= eps*maxval(abs(x))) exit
         end do
         ! The last correction is as inexact as the inverse, whose zeros are not quite zero.
         left = 0
         do c = 1, k
            left = left + abs(self%p(c))*maxval(abs(self%inverse(:k, c)))
         end do
         sizes = abs(x)
         sizes(free) = sizes(free) + left*(refined_share/residual_rounding)
      end associate
   end subroutine find_vertex

end module nonsmooth_regression_basis
