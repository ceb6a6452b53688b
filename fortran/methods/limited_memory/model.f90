!> The run's store of cuts as a small bundle around the best point, the centre.
!!
!! Lengths are measured in the variables' units. When every cut has weight, two are merged to make
!! room, which keeps the aggregate and so the method's convergence.
module nonsmooth_limited_model
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: add_outer, multiply_transposed
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_qp, only: qp_solver, metric_changed, no_side, piece_changed, upper_side
   implicit none
   private
   public :: small_bundle

   type :: small_bundle
      type(qp_solver) :: qp  !! its `gram` is G' diag(mobility) G
      !> The squared unit of each variable, or 0 while it is held at a bound.
      real(wp), pointer, contiguous :: mobility(:) => null()
      real(wp), pointer, contiguous :: values(:) => null()  !! at the centre
      !> The squared distance from the centre; for an aggregate, the mean over its members.
      real(wp), pointer, contiguous :: distances(:) => null()
      integer, pointer, contiguous :: sides(:) => null()  !! no_side: the cut is not used
      real(wp), pointer, contiguous :: column(:) => null(), work(:) => null()
   contains
      procedure, non_overridable :: lay_out, rebuild, fill_gram, set_mobility, add, move, make_room
   end type small_bundle

contains

   subroutine lay_out(self, memory, n, slots)
      class(small_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, slots

      call self%qp%lay_out(memory, slots, slots, 0, bounded=.false., cache_gram=.true.)
      call memory%take(self%mobility, n)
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
         self%distances(j) = sum(((cuts%points(:, j) - centre)/units)**2)
         self%sides(j) = upper_side
      end do
      self%mobility = units**2
      call self%fill_gram(cuts)
   end subroutine rebuild

   subroutine fill_gram(self, cuts)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      integer :: j

      do j = 1, cuts%count
         call fill_column(self, cuts, j, j)
      end do
      call metric_changed(self%qp)
   end subroutine fill_gram

   !> The products of cut j with the leading cuts. A cut whose length overflows is left out.
   subroutine fill_column(self, cuts, j, leading)
      type(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      integer, intent(in) :: j, leading

      call multiply_elements(self%mobility, cuts%subgradients(:, j), self%work)
      call multiply_transposed(cuts%subgradients, self%work, self%column(:leading))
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

   !> Hold or release variable i. The caller tells the QP, once for all such changes.
   subroutine set_mobility(self, cuts, i, mobility)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      integer, intent(in) :: i
      real(wp), intent(in) :: mobility

      associate (m => cuts%count)
         self%column(:m) = merge(cuts%subgradients(i, :m), 0.0_wp, self%sides(:m) == upper_side)
         call add_outer(mobility - self%mobility(i), self%column(:m), self%column(:m), self%qp%gram)
      end associate
      self%mobility(i) = mobility
   end subroutine set_mobility

   !> Take up the store's newest cut.
   subroutine add(self, cuts, value, distance)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), intent(in) :: value, distance

      self%values(cuts%newest) = value
      self%distances(cuts%newest) = distance
      self%sides(cuts%newest) = upper_side
      call piece_changed(self%qp, cuts%newest)
      call fill_column(self, cuts, cuts%newest, cuts%count)
   end subroutine add

   !> The centre has moved by `step`.
   subroutine move(self, cuts, centre, step, units)
      class(small_bundle), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: centre(:), step(:), units(:)
      real(wp) :: at_midpoint

      associate (m => cuts%count)
         call multiply_transposed(cuts%subgradients, step, self%column(:m))
         self%values(:m) = self%values(:m) + self%column(:m)
         call lower_index(step, units, centre, self%work, at_midpoint)
         call multiply_transposed(cuts%points, self%work, self%column(:m))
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
      real(wp), contiguous, intent(in) :: x_scale(:)  !! the judge's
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
