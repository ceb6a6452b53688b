!> The simplex method for a sum of kinks. As in Barrodale and Roberts' method, a step passes every
!! kink beyond which the sum still falls. It takes the steepest edge, by Goldfarb and Reid's
!! recurrence, and breaks ties by a perturbation that it removes again.
module nonsmooth_regression_simplex
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_scaled, dot
   use nonsmooth_regression_basis, only: simplex_basis
   use nonsmooth_regression_constants, only: constraint_rounding, most_shrinkings, &
                                             perturbation_shrink, pivot_rounding, &
                                             residual_rounding, slope_rounding
   use nonsmooth_regression_kinks, only: kink_set
   use nonsmooth_regression_problem, only: regression_problem
   use nonsmooth_selection, only: select_by_weight
   use nonsmooth_status, only: budget_spent, infeasible, running, stalled, stopped, success, &
                               unbounded
   implicit none
   private
   public :: simplex

   type :: simplex
      type(kink_set) :: kinks
      type(simplex_basis) :: basis
      integer :: status = running  !! `unbounded`: along `edge`, for lack of the data left out
      integer :: steps = 0, most_steps = huge(0)
      integer :: most_free = huge(0)  !! variables; with more, the status is `stopped`
      integer :: inverted_at = -1  !! the step at which the inverse was last formed anew
      real(wp) :: perturbation = 0
      logical :: restoring = .false.  !! a constraint is violated, and nothing else counts
      real(wp), allocatable :: x(:), sizes(:), edge(:)
      !> The sum of slope times row over the kinks that are not active, and of the terms' sizes.
      real(wp), allocatable :: descent(:), descent_sizes(:)

      ! For each kink.
      real(wp), allocatable :: targets(:), below(:), above(:)  !! as perturbed, and in this phase
      real(wp), allocatable :: r(:)
      real(wp), allocatable :: side(:)  !! the sign of r, also at a tie; 0 if it is active
      real(wp), allocatable :: slopes(:)  !! on that side
      real(wp), allocatable :: metric(:)  !! its weight in the length of an edge
      real(wp), allocatable :: squares(:)  !! the squared length of the edge that leaves it
      real(wp), allocatable :: flat(:)  !! a slope of that edge that is known to be rounding
      real(wp), allocatable :: rates(:), keys(:), jumps(:)  !! scratch
      integer, allocatable :: labels(:)
   contains
      procedure, non_overridable :: begin, add_data, solve, find_multipliers
   end type simplex

contains

   !> Start at x, with some rows of the data.
   subroutine begin(self, problem, x, rows, weights)
      class(simplex), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: x(:), weights(:)
      integer, intent(in) :: rows(:)
      integer, allocatable :: holders(:)
      real(wp), allocatable :: squares(:)
      integer :: i, j

      associate (kinks => self%kinks)
         call kinks%begin(problem, x)
         holders = kinks%variable(:size(x))
         do i = size(x) + 1, kinks%offset
            j = kinks%variable(i)
            if (kinks%targets(i) == x(j)) holders(j) = i
         end do
         call self%basis%hold_all(holders)
         self%x = x
         self%sizes = x
         self%edge = x
         self%descent = x
         self%descent_sizes = x
         self%side = [real(wp) ::]
         self%metric = self%side
         self%squares = self%side
         call self%add_data(problem, rows, weights)
         self%metric(kinks%total - size(rows) + 1:) = weights/problem%lengths(rows)
         allocate (squares(size(x)))
         call kinks%matrix%column_squares(self%metric(kinks%offset + 1:), squares)
         self%squares(holders) = squares
      end associate
   end subroutine begin

   !> The vertex stays, and so do the lengths of the edges.
   subroutine add_data(self, problem, rows, weights)
      class(simplex), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, intent(in) :: rows(:)
      real(wp), intent(in) :: weights(:)
      real(wp), allocatable :: zeros(:)

      call self%kinks%add_data(problem, rows, weights)
      allocate (zeros(self%kinks%total), source=0.0_wp)
      associate (new => zeros(size(self%side) + 1:))
         self%side = [self%side, new]
         self%metric = [self%metric, new]
         self%squares = [self%squares, new]
      end associate
      self%r = zeros
      self%slopes = zeros
      self%flat = zeros
      self%rates = zeros
      self%keys = zeros
      self%jumps = zeros
      self%labels = nint(zeros)
   end subroutine add_data

   !> A basis that is optimal with the perturbation stays so without it, unless a residual changes
   !! its sign.
   subroutine solve(self)
      class(simplex), intent(inout) :: self
      integer :: shrinking
      logical :: changed

      self%inverted_at = -1
      do shrinking = 0, most_shrinkings
         if (shrinking == most_shrinkings) self%perturbation = 0
         self%targets = self%kinks%targets + self%perturbation*self%kinks%shifts
         call descend(self)
         if (self%perturbation == 0 .or. self%status == unbounded) exit
         self%targets = self%kinks%targets
         call refresh(self, changed)
         if (self%status /= success .or. .not. changed) exit
         self%perturbation = perturbation_shrink*self%perturbation
      end do
      if (self%status == success) call settle_on_kinks(self)
   end subroutine solve

   !> A free variable that only the rounding of the data keeps from its bound, or from 0, is put
   !! there, unless that would move the fit by more than rounding.
   subroutine settle_on_kinks(self)
      type(simplex), intent(inout) :: self
      real(wp) :: doubt
      integer :: i, j

      associate (basis => self%basis, k => self%basis%k, terms => self%keys(:self%kinks%matrix%m))
         call self%kinks%matrix%sizes_times(self%sizes, terms)
         do i = self%kinks%n + 1, self%kinks%offset
            j = self%kinks%variable(i)
            if (basis%place(j) == 0) cycle
            doubt = sum(abs(basis%inverse(basis%place(j), :k))*terms(basis%rows(:k)))
            doubt = residual_rounding*min(doubt + self%sizes(j), sum(self%sizes))
            if (abs(self%x(j) - self%targets(i)) <= doubt) self%x(j) = self%targets(i)
         end do
      end associate
   end subroutine settle_on_kinks

   !> Only a vertex that has just been computed afresh is called optimal.
   subroutine descend(self)
      type(simplex), intent(inout) :: self
      integer, parameter :: steps_per_variable = 200  !! beyond which rounding must be to blame
      integer :: round, step, between
      logical :: changed, moved

      between = 50 + min(self%kinks%n, self%kinks%matrix%m)
      self%status = running
      do round = 1, steps_per_variable*(1 + self%kinks%total/between/10 + self%kinks%n/between)
         call refresh(self, changed)
         do step = 1, between
            call take_step(self, step == 1, moved)
            if (.not. moved) exit
         end do
         if (.not. all(is_finite(self%x))) exit
         if (self%status == running .and. step == 1) then
            self%status = merge(infeasible, success, self%restoring)
         end if
         if (self%status /= running) return
      end do
      self%status = stalled
   end subroutine descend

   !> Compute x, the residuals, the sides and the sum of the slopes from the basis alone.
   subroutine refresh(self, changed)
      type(simplex), intent(inout) :: self
      logical, intent(out) :: changed  !! a side has
      real(wp) :: side
      logical :: is_tie
      integer :: i

      associate (kinks => self%kinks, terms => self%keys, offset => self%kinks%offset)
         call self%basis%find_vertex(kinks, self%targets, self%x, self%sizes)
         call kinks%times(self%x, self%r)
         self%r = self%targets - self%r
         terms(:offset) = self%sizes(kinks%variable)
         call kinks%matrix%sizes_times(self%sizes, terms(offset + 1:))
         self%r(:kinks%n) = 0
         self%r(self%basis%active) = 0
         changed = .false.
         do i = kinks%n + 1, kinks%total
            side = sign(1.0_wp, self%r(i))
            is_tie = abs(self%r(i)) <= residual_rounding*terms(i)
            if (.not. (is_tie .or. is_finite(slope_on(side, kinks%below(i), kinks%above(i))))) then
               is_tie = is_rounding(self, i, terms)
            end if
            if (is_tie) then
               if (self%side(i) /= 0) side = self%side(i)
               if (.not. is_finite(kinks%above(i))) side = -1
               if (.not. is_finite(kinks%below(i))) side = 1
            end if
            changed = changed .or. side*self%side(i) < 0
            self%side(i) = side
         end do
         self%side(self%basis%active) = 0
         self%below = kinks%below
         self%above = kinks%above
         self%restoring = .not. all(is_finite(slope_on(self%side, self%below, self%above)))
         if (self%restoring) then
            self%below = merge(0.0_wp, -1/max(kinks%lengths, tiny(side)), is_finite(self%below))
            self%above = merge(0.0_wp, 1/max(kinks%lengths, tiny(side)), is_finite(self%above))
         end if
         self%slopes = slope_on(self%side, self%below, self%above)
      end associate
      call sum_slopes(self)
   end subroutine refresh

   !> A constraint is violated only by the rounding in the active kinks that it depends on.
   logical function is_rounding(self, kink, terms)
      type(simplex), intent(inout) :: self
      integer, intent(in) :: kink
      real(wp), intent(in) :: terms(:)  !! the sum of their sizes, for each kink
      real(wp) :: rates(self%kinks%n), least

      least = abs(self%r(kink))/constraint_rounding
      is_rounding = least <= self%kinks%lengths(kink)*maxval(self%sizes)
      if (.not. is_rounding) return
      call find_rates(self, kink, rates)
      is_rounding = least <= terms(kink) + sum(abs(rates)*terms(self%basis%active))
   end function is_rounding

   !> The products of a kink's row with all edges.
   subroutine find_rates(self, kink, rates)
      type(simplex), intent(inout) :: self
      integer, intent(in) :: kink
      real(wp), contiguous, intent(out) :: rates(:)

      rates = 0
      call self%kinks%add(kink, 1.0_wp, rates)
      call self%basis%along_edges(self%kinks, rates)
   end subroutine find_rates

   elemental real(wp) function slope_on(side, below, above)
      real(wp), intent(in) :: side, below, above

      slope_on = 0
      if (side < 0) slope_on = below
      if (side > 0) slope_on = above
   end function slope_on

   subroutine sum_slopes(self)
      type(simplex), intent(inout) :: self
      real(wp), allocatable :: multipliers(:)
      integer :: i, j

      associate (kinks => self%kinks, offset => self%kinks%offset)
         call kinks%matrix%accurate_transposed_times(self%slopes(offset + 1:), self%descent)
         if (.not. self%restoring) self%descent = self%descent + kinks%outside
         do i = 1, offset
            call kinks%add(i, self%slopes(i), self%descent)
         end do
         call self%find_multipliers(multipliers)
         call kinks%matrix%sizes_transposed_times(multipliers(offset + 1:), self%descent_sizes)
         if (.not. self%restoring) self%descent_sizes = self%descent_sizes + kinks%outside_sizes
         do i = 1, offset
            j = kinks%variable(i)
            self%descent_sizes(j) = self%descent_sizes(j) + abs(self%slopes(i))
         end do
         self%flat = 0
         self%flat(:offset) = slope_rounding*self%descent_sizes(kinks%variable)
      end associate
   end subroutine sum_slopes

   !> A slope for each kink, such that the sum of slope times row is 0.
   subroutine find_multipliers(self, multipliers)
      class(simplex), intent(inout) :: self
      real(wp), allocatable, intent(out) :: multipliers(:)
      real(wp), allocatable :: products(:)
      logical :: worn

      allocate (products, source=self%descent)
      call self%basis%along_edges_exactly(self%kinks, products, worn)
      multipliers = self%slopes
      multipliers(self%basis%active) = -products
   end subroutine find_multipliers

   !> Go along the steepest edge that truly falls. If there is none, bring a variable that still
   !! rests where it started to a kink or to 0, so that the answer is a vertex.
   subroutine take_step(self, fresh, moved)
      type(simplex), intent(inout) :: self
      logical, intent(in) :: fresh  !! nothing has been updated since `refresh`
      logical, intent(out) :: moved
      real(wp) :: products(self%kinks%n), way, fall, rounding
      integer :: attempt, j, leaving, passed
      logical :: worn, level

      moved = .false.
      products = self%descent
      worn = .false.
      if (fresh) call self%basis%along_edges_exactly(self%kinks, products, worn)
      if (.not. fresh) call self%basis%along_edges(self%kinks, products)
      do attempt = 1, merge(0, self%kinks%n, worn)
         j = steepest(self, products)
         level = j == 0
         if (level) j = still_resting(self)
         if (j == 0) return
         if (self%basis%k > self%most_free) self%status = stopped
         if (self%steps >= self%most_steps) self%status = budget_spent
         if (is_interrupted()) self%status = budget_spent
         if (self%status /= running) return
         leaving = self%basis%active(j)
         way = sign(1.0_wp, merge(-self%x(j), products(j), level))
         call self%basis%find_edge(self%kinks, j, self%edge, worn)
         if (worn) exit
         self%edge = way*self%edge
         call self%kinks%times(self%edge, self%rates)
         fall = dot(self%slopes, self%rates) &
                + way*slope_on(-way, self%below(leaving), self%above(leaving))
         if (.not. self%restoring) fall = fall + dot(self%kinks%outside, self%edge)
         rounding = slope_rounding*sum(self%descent_sizes*abs(self%edge))
         if (level .or. fall > rounding) then
            call search(self, merge(0.0_wp, fall - rounding, level), passed)
            moved = level .or. passed > 0
            if (level) call stop_at_zero(self, j, passed)
            if (passed > 0) call pivot(self, j, way, passed)
            if (moved) return
            if (any(self%kinks%outside_sizes > 0) .and. .not. self%restoring) then
               if (fresh) self%status = unbounded
               return
            end if
         end if
         self%flat(leaving) = max(rounding, 2*excess(self, leaving, products(j)))
      end do
      if (worn) call invert(self)
      moved = worn .and. self%status == running
   end subroutine take_step

   !> If even a fresh inverse is too inexact, the columns are too nearly dependent.
   subroutine invert(self)
      type(simplex), intent(inout) :: self
      logical :: changed

      if (self%inverted_at == self%steps) self%status = stalled
      self%inverted_at = self%steps
      where (self%basis%place > 0)
         self%targets(:self%kinks%n) = self%x
         self%kinks%targets(:self%kinks%n) = self%x
      end where
      call self%basis%invert(self%kinks)
      if (is_interrupted()) self%status = budget_spent
      call refresh(self, changed)
   end subroutine invert

   !> How fast the sum falls along an edge, given its product with `descent`.
   pure real(wp) function excess(self, kink, product)
      type(simplex), intent(in) :: self
      integer, intent(in) :: kink
      real(wp), intent(in) :: product

      excess = max(product + self%below(kink), -product - self%above(kink))
   end function excess

   pure integer function steepest(self, products) result(best)
      type(simplex), intent(in) :: self
      real(wp), intent(in) :: products(:)
      real(wp) :: fall, greatest
      integer :: j, kink

      best = 0
      greatest = 0
      do j = 1, size(products)
         kink = self%basis%active(j)
         fall = excess(self, kink, products(j))
         if (.not. fall > self%flat(kink)) cycle
         fall = fall/sqrt(max(self%squares(kink), tiny(fall)))
         if (fall >= greatest) best = j
         greatest = max(greatest, fall)
      end do
   end function steepest

   pure integer function still_resting(self) result(j)
      type(simplex), intent(in) :: self

      do j = merge(0, self%kinks%n, self%restoring), 1, -1
         if (self%basis%active(j) == j .and. self%x(j) /= 0) exit
      end do
   end function still_resting

   !> List the kinks along the edge up to the one at which the slope has risen by `rise`.
   subroutine search(self, rise, passed)
      type(simplex), intent(inout) :: self
      real(wp), intent(in) :: rise
      integer, intent(out) :: passed  !! 0 if it never does
      real(wp) :: parallel
      integer :: i, c, found

      parallel = pivot_rounding*maxval(abs(self%edge))
      found = 0
      do i = self%kinks%n + 1, self%kinks%total
         self%labels(found + 1) = i
         found = found + merge(1, 0, self%side(i)*self%rates(i) > parallel*self%kinks%lengths(i))
      end do
      do c = 1, found
         i = self%labels(c)
         self%keys(c) = max(self%r(i)/self%rates(i), 0.0_wp)
         self%jumps(c) = (self%above(i) - self%below(i))*abs(self%rates(i))
      end do
      call select_by_weight(self%keys(:found), self%jumps(:found), self%labels(:found), rise, &
                            passed)
   end subroutine search

   !> If resting variable j reaches 0 before the kink that was found, it rests there instead.
   subroutine stop_at_zero(self, j, passed)
      type(simplex), intent(inout) :: self
      integer, intent(in) :: j
      integer, intent(inout) :: passed

      if (passed > 0) then
         if (self%keys(passed) <= abs(self%x(j))) return
      end if
      passed = 0
      call advance(self, abs(self%x(j)))
      self%targets(j) = 0
      self%kinks%targets(j) = 0
   end subroutine stop_at_zero

   subroutine advance(self, length)
      type(simplex), intent(inout) :: self
      real(wp), intent(in) :: length

      call add_scaled(length, self%edge, self%x)
      call add_scaled(-length, self%rates, self%r)
      self%steps = self%steps + 1
   end subroutine advance

   subroutine pivot(self, j, way, passed)
      type(simplex), intent(inout) :: self
      integer, intent(in) :: j, passed
      real(wp), intent(in) :: way
      real(wp) :: rates(self%kinks%n)
      integer :: c, entering, leaving

      entering = self%labels(passed)
      leaving = self%basis%active(j)
      self%r(leaving) = 0
      call advance(self, self%keys(passed))
      do c = 1, passed - 1
         call put_on_side(self, self%labels(c), -self%side(self%labels(c)))
      end do
      call put_on_side(self, entering, 0.0_wp)
      if (leaving > self%kinks%n) call put_on_side(self, leaving, -way)

      call find_rates(self, entering, rates)
      rates(j) = way*self%rates(entering)
      call update_lengths(self, leaving, entering, rates)
      call self%basis%exchange(self%kinks, j, way*self%edge, entering, rates)
      self%flat(entering) = 0
   end subroutine pivot

   subroutine put_on_side(self, kink, side)
      type(simplex), intent(inout) :: self
      integer, intent(in) :: kink
      real(wp), intent(in) :: side
      real(wp) :: slope

      slope = slope_on(side, self%below(kink), self%above(kink))
      call self%kinks%add(kink, slope - self%slopes(kink), self%descent)
      self%slopes(kink) = slope
      self%side(kink) = side
   end subroutine put_on_side

   !> Each edge is about to lose the multiple of this one that keeps the entering kink active.
   subroutine update_lengths(self, leaving, entering, rates)
      type(simplex), intent(inout) :: self
      integer, intent(in) :: leaving, entering
      real(wp), intent(in) :: rates(:)
      real(wp) :: overlaps(size(rates)), square, share
      integer :: j, kink

      self%jumps = self%metric*self%rates
      square = dot(self%jumps, self%rates)
      call self%kinks%matrix%transposed_times(self%jumps(self%kinks%offset + 1:), overlaps)
      call self%basis%along_edges(self%kinks, overlaps)
      do j = 1, size(rates)
         kink = self%basis%active(j)
         share = rates(j)/self%rates(entering)
         self%squares(kink) = max(self%squares(kink) + share*(share*square - 2*overlaps(j)), &
                                  self%metric(kink) + share**2*self%metric(leaving), &
                                  eps*self%squares(kink))
      end do
      self%squares(entering) = square/self%rates(entering)**2
   end subroutine update_lengths

end module nonsmooth_regression_simplex
