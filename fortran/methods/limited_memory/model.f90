!> The run's store of cuts as a small bundle around the best point, the centre.
!!
!! Lengths are measured in the variables' units. When every cut has weight, two are merged to make
!! room, which keeps the aggregate and so the method's convergence.
module nonsmooth_limited_model
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_kernels, only: add_outer, multiply_transposed_sparse
   use nonsmooth_qp, only: qp_solver, metric_changed, no_side, piece_changed, upper_side
   implicit none
   private
   public :: small_bundle

   type :: small_bundle
      type(qp_solver) :: qp  !! its `gram` is G' diag(mobility) G
      !> The squared unit of each variable, or 0 while it is held at a bound. Without bounds it is
      !! empty, and the units stand for it.
      real(wp), pointer, contiguous :: mobility(:) => null()
      real(wp), pointer, contiguous :: values(:) => null()  !! at the centre
      !> The squared distance from the centre; for an aggregate, the mean over its members.
      real(wp), pointer, contiguous :: distances(:) => null()
      integer, pointer, contiguous :: sides(:) => null()  !! no_side: the cut is not used
      real(wp), pointer, contiguous :: column(:) => null()
      real(wp), pointer, contiguous :: work(:) => null()  !! holds nothing from one call to the next
   contains
      procedure, non_overridable :: lay_out, rebuild, fill_gram, set_mobility, add, move, make_room
   end type small_bundle

contains

   subroutine lay_out(self, memory, n, slots, bounded)
      class(small_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, slots
      logical, intent(in) :: bounded

      call self%qp%lay_out(memory, slots, slots, 0, bounded=.false., cache_gram=.true.)
      call memory%take(self%mobility, merge(n, 0, bounded))
      call memory%take(self%values, slots)
      call memory%take(self%distances, slots)
      call memory%take(self%sides, slots)
      call memory%take(self%column, slots)
      call memory%take(self%work, n)
   end subroutine lay_out

   !> Take up whatever the store holds, with every variable free.
   subroutine rebuild(self, cuts, centre, units)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: centre(:), units(:)
      integer :: j

      do j = 1, cuts%count
         self%values(j) = cuts%value_at(j, centre)
         self%distances(j) = squared_distance(cuts%points(:, j), centre, units)
         self%sides(j) = upper_side
      end do
      if (size(self%mobility) > 0) call multiply_elements(units, units, self%mobility)
      call self%fill_gram(cuts, units)
   end subroutine rebuild

   pure real(wp) function squared_distance(x, y, units) result(total)
      real(wp), contiguous, intent(in) :: x(:), y(:), units(:)
      integer :: i

      total = 0
      !GCC$ vector
      do i = 1, size(x)
         total = total + ((x(i) - y(i))/units(i))**2
      end do
   end function squared_distance

   subroutine fill_gram(self, cuts, units)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: units(:)
      integer :: j

      do j = 1, cuts%count
         call fill_column(self, cuts, units, j, j)
      end do
      call metric_changed(self%qp)
   end subroutine fill_gram

   !> The products of cut j with the leading cuts. A cut whose length overflows is left out.
   subroutine fill_column(self, cuts, units, j, leading)
      type(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: units(:)
      integer, intent(in) :: j, leading

      if (size(self%mobility) > 0) then
         call multiply_elements(self%mobility, cuts%subgradients(:, j), self%work)
      else
         call multiply_by_squares(units, cuts%subgradients(:, j), self%work)
      end if
      call multiply_transposed_sparse(cuts%subgradients, self%work, self%column(:leading))
      if (.not. (is_finite(self%column(j)) .and. is_finite(self%values(j)))) self%sides(j) = no_side
      where (self%sides(:leading) == no_side) self%column(:leading) = 0
      if (self%sides(j) == no_side) self%column(:leading) = 0
      self%qp%gram(:leading, j) = self%column(:leading)
      self%qp%gram(j, :leading) = self%column(:leading)
   end subroutine fill_column

   pure subroutine multiply_elements(a, b, product)
      real(wp), contiguous, intent(in) :: a(:), b(:)
      real(wp), contiguous, intent(out) :: product(:)
      integer :: i

      !$omp simd
      do i = 1, size(a)
         product(i) = a(i)*b(i)
      end do
   end subroutine multiply_elements

   pure subroutine multiply_by_squares(units, g, product)
      real(wp), contiguous, intent(in) :: units(:), g(:)
      real(wp), contiguous, intent(out) :: product(:)
      integer :: i

      !$omp simd
      do i = 1, size(g)
         product(i) = units(i)**2*g(i)
      end do
   end subroutine multiply_by_squares

   !> Hold or release some variables. Their slopes lie far apart, and are fetched many at a time.
   subroutine set_mobility(self, cuts, variables, mobility)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      integer, contiguous, intent(in) :: variables(:)
      real(wp), contiguous, intent(in) :: mobility(:)  !! of all variables
      integer, parameter :: batch = 64
      real(wp) :: slopes(cuts%count, batch)
      integer :: before, j, k

      do before = 0, size(variables) - 1, batch
         associate (these => variables(before + 1:min(before + batch, size(variables))))
            do j = 1, cuts%count
               do k = 1, size(these)
                  slopes(j, k) = cuts%subgradients(these(k), j)
               end do
               if (self%sides(j) /= upper_side) slopes(j, :) = 0
            end do
            do k = 1, size(these)
               call add_outer(mobility(these(k)) - self%mobility(these(k)), slopes(:, k), &
                              slopes(:, k), self%qp%gram)
               self%mobility(these(k)) = mobility(these(k))
            end do
         end associate
      end do
      call metric_changed(self%qp)
   end subroutine set_mobility

   !> Take up the store's newest cut.
   subroutine add(self, cuts, units, value, distance)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: units(:)
      real(wp), intent(in) :: value, distance

      self%values(cuts%newest) = value
      self%distances(cuts%newest) = distance
      self%sides(cuts%newest) = upper_side
      call piece_changed(self%qp, cuts%newest)
      call fill_column(self, cuts, units, cuts%newest, cuts%count)
   end subroutine add

   !> The centre has moved by `step`.
   subroutine move(self, cuts, centre, step, units)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: centre(:), step(:), units(:)
      real(wp) :: at_midpoint

      associate (m => cuts%count)
         call multiply_transposed_sparse(cuts%subgradients, step, self%column(:m))
         self%values(:m) = self%values(:m) + self%column(:m)
         call lower_index(step, units, centre, self%work, at_midpoint)
         call multiply_transposed_sparse(cuts%points, self%work, self%column(:m))
         self%distances(:m) = max(self%distances(:m) + 2*(at_midpoint - self%column(:m)), 0.0_wp)
      end associate
   end subroutine move

   !> The step as a linear form in the metric, and that form's value half way back from the centre.
   pure subroutine lower_index(step, units, centre, form, at_midpoint)
      real(wp), contiguous, intent(in) :: step(:), units(:), centre(:)
      real(wp), contiguous, intent(out) :: form(:)
      real(wp), intent(out) :: at_midpoint
      integer :: i

      at_midpoint = 0
      !$omp simd reduction(+:at_midpoint)
      do i = 1, size(step)
         form(i) = step(i)/units(i)**2
         at_midpoint = at_midpoint + form(i)*(centre(i) - step(i)/2)
      end do
   end subroutine lower_index

   !> Name the slot for the next cut.
   subroutine make_room(self, cuts, x_scale, merged)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: x_scale(:)  !! the test's
      logical, intent(out) :: merged
      real(wp) :: share
      integer :: into, from

      cuts%next = cuts%least_useful()
      merged = cuts%weights(cuts%next) > 0
      if (.not. merged) return

      call cheapest_pair(self%qp%gram, cuts, into, from)
      share = cuts%weights(from)/(cuts%weights(into) + cuts%weights(from))
      call cuts%merge_weighted(into, from, x_scale)
      cuts%next = from
      associate (gram => self%qp%gram, m => cuts%count)
         self%values(into) = (1 - share)*self%values(into) + share*self%values(from)
         self%distances(into) = (1 - share)*self%distances(into) + share*self%distances(from)
         gram(:m, into) = (1 - share)*gram(:m, into) + share*gram(:m, from)
         gram(into, :m) = (1 - share)*gram(into, :m) + share*gram(from, :m)
      end associate
      call piece_changed(self%qp, into)
   end subroutine make_room

   !> The two cuts whose merger takes the least freedom from the aggregate.
   pure subroutine cheapest_pair(gram, cuts, into, from)
      real(wp), intent(in) :: gram(:, :)
      type(cut_store), intent(in) :: cuts
      integer, intent(out) :: into, from
      real(wp) :: cost, least
      integer :: i, j

      into = 0
      from = 0
      least = 0
      associate (w => cuts%weights)
         do j = 2, cuts%count
            do i = 1, j - 1
               if (i == cuts%best .or. j == cuts%best) cycle
               cost = (gram(i, i) + gram(j, j) - 2*gram(i, j))*(w(i)*w(j)/(w(i) + w(j)))**2
               if (into > 0 .and. .not. cost < least) cycle
               least = cost
               into = i
               from = j
            end do
         end do
      end associate
   end subroutine cheapest_pair

end module nonsmooth_limited_model
