!> The linearizations that a run remembers. Weighted, they are its certificate.
!!
!! The cut in slot j is  l(x) = values(j) + subgradients(:, j)'(x - points(:, j)).
!! A method may use the store as its own bundle, or leave it alone to keep the recent cuts.
module nonsmooth_cuts
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: add_scaled, copy, largest_offset
   implicit none
   private
   public :: cut_store, objective, aggregate_source

   integer, parameter :: objective = 0  !! the owner of a cut of f
   integer, parameter :: aggregate_source = -1
   !> Long vectors are walked in strips, which stay in the nearest caches from one loop to the next.
   integer, parameter :: strip = 4096

   type :: cut_store
      integer :: capacity = 0
      integer, pointer :: count => null()  !! the leading slots are in use
      integer, pointer :: next => null()  !! the slot for the next cut of f; 0: the least useful
      integer, pointer :: newest => null()  !! where the last evaluation went; 0: it was not finite
      integer, pointer :: best => null()  !! the cut taken at the best point, or 0
      real(wp), pointer, contiguous :: points(:, :) => null(), subgradients(:, :) => null()
      real(wp), pointer, contiguous :: values(:) => null()
      !> For an aggregate, a bound on its members' mean distance from its point, in the variables'
      !! units as they were at each merge; otherwise 0.
      real(wp), pointer, contiguous :: spreads(:) => null()
      !> How far a cut from finite differences may be off, beyond the least that any of them is.
      real(wp), pointer, contiguous :: errors(:) => null()
      !> Those of f are nonnegative with sum 1. Those of a constraint have a multiplier's sign.
      real(wp), pointer, contiguous :: weights(:) => null()
      integer, pointer, contiguous :: owners(:) => null()  !! `objective`, or a constraint's number
      integer, pointer, contiguous :: sources(:) => null()  !! the evaluation, or aggregate_source
      integer, pointer, contiguous :: stamps(:) => null()  !! the evaluation at which it last served

      ! The merges since the caller's last step, so that it can repeat them on its payloads:
      ! slot merged_slots(2k - 1) took the share merged_shares(k) from slot merged_slots(2k).
      integer, pointer :: merges => null()
      integer, pointer, contiguous :: merged_slots(:) => null()
      real(wp), pointer, contiguous :: merged_shares(:) => null()
   contains
      procedure, non_overridable :: lay_out, least_useful, put, merge_into, value_at, stamp_weighted
      procedure, non_overridable :: choose_next, merge_weighted
      procedure, non_overridable :: lowest, restrict, measure_weighted, clear
   end type cut_store

contains

   subroutine lay_out(self, memory, n, capacity, prefix)
      class(cut_store), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, capacity
      character(4), intent(in) :: prefix  !! of the parts' names

      self%capacity = capacity
      memory%prefix = prefix
      call memory%take(self%count, "count")
      call memory%take(self%next, "next")
      call memory%take(self%newest, "newest")
      call memory%take(self%best, "best")
      call memory%take(self%merges, "merges")
      call memory%take(self%points, n, capacity, "points")
      call memory%take(self%subgradients, n, capacity, "subgradients")
      call memory%take(self%values, capacity, "values")
      call memory%take(self%spreads, capacity, "spreads")
      call memory%take(self%errors, capacity, "errors")
      call memory%take(self%weights, capacity, "weights")
      call memory%take(self%owners, capacity, "owners")
      call memory%take(self%sources, capacity, "sources")
      call memory%take(self%stamps, capacity, "stamps")
      ! A step may merge every cut twice.
      call memory%take(self%merged_slots, 4*capacity, "merged_slots")
      call memory%take(self%merged_shares, 2*capacity, "merged_shares")
      memory%prefix = ""
   end subroutine lay_out

   subroutine clear(self)
      class(cut_store), intent(inout) :: self

      self%count = 0
      self%next = 0
      self%newest = 0
      self%best = 0
      self%weights = 0
   end subroutine clear

   !> The best point's slot; or the lowest cut's, if that point has no finite subgradient.
   pure integer function lowest(self) result(slot)
      class(cut_store), intent(in) :: self

      slot = self%best
      if (slot == 0) slot = minloc(self%values(:self%count), 1)
   end function lowest

   !> Only the leading slots can be seen from here on, and the cuts in the others are dropped.
   subroutine restrict(self, capacity)
      class(cut_store), intent(inout) :: self
      integer, intent(in) :: capacity

      if (capacity >= self%capacity) return
      if (self%count > capacity) self%weights = 0
      self%capacity = capacity
      self%count = min(self%count, capacity)
      if (self%best > capacity) self%best = 0
      self%points => self%points(:, :capacity)
      self%subgradients => self%subgradients(:, :capacity)
      self%values => self%values(:capacity)
      self%spreads => self%spreads(:capacity)
      self%errors => self%errors(:capacity)
      self%weights => self%weights(:capacity)
      self%owners => self%owners(:capacity)
      self%sources => self%sources(:capacity)
      self%stamps => self%stamps(:capacity)
   end subroutine restrict

   !> A free slot, or else the lightest, and of those the one that has gone longest without weight.
   !! Never the best point's.
   pure integer function least_useful(self, spared) result(slot)
      class(cut_store), intent(in) :: self
      integer, intent(in), optional :: spared(:)  !! nor these
      integer :: j

      slot = self%count + 1
      if (slot <= self%capacity) return
      slot = 0
      do j = 1, self%count
         if (j == self%best) cycle
         if (present(spared)) then
            if (any(spared == j)) cycle
         end if
         if (slot == 0) slot = j
         if (abs(self%weights(j)) > abs(self%weights(slot))) cycle
         if (abs(self%weights(j)) < abs(self%weights(slot)) &
             .or. self%stamps(j) < self%stamps(slot)) slot = j
      end do
   end function least_useful

   !> Name the slot for the next cut: never the best point's, nor `spared`. If all others have
   !! weight, it is the lightest, which must first be merged into the next lightest.
   subroutine choose_next(self, spared, into, from, share)
      class(cut_store), intent(inout) :: self
      integer, intent(in) :: spared
      integer, intent(out) :: into, from  !! into = 0: there is nothing to merge
      real(wp), intent(out) :: share  !! of `from` in the merger

      from = self%least_useful([spared])
      self%next = from
      into = 0
      share = 0
      if (from > self%count .or. self%weights(from) == 0) return
      into = self%least_useful([spared, from])
      share = self%weights(from)/(self%weights(from) + self%weights(into))
   end subroutine choose_next

   !> Merge two cuts by their weights, which leaves the aggregate as it is.
   subroutine merge_weighted(self, into, from, units)
      class(cut_store), intent(inout) :: self
      integer, intent(in) :: into, from
      real(wp), contiguous, intent(in) :: units(:)

      self%weights(into) = self%weights(into) + self%weights(from)
      call self%merge_into(into, from, self%weights(from)/self%weights(into), units)
      self%weights(from) = 0
   end subroutine merge_weighted

   !> Overwrite a slot, which is in use or the first free one.
   subroutine put(self, slot, owner, source, x, value, subgradient)
      class(cut_store), intent(inout) :: self
      integer, intent(in) :: slot, owner, source
      real(wp), contiguous, intent(in) :: x(:), subgradient(:)
      real(wp), intent(in) :: value

      self%count = max(self%count, slot)
      if (self%best == slot) self%best = 0
      call copy(x, self%points(:, slot))
      call copy(subgradient, self%subgradients(:, slot))
      self%values(slot) = value
      self%spreads(slot) = 0
      self%errors(slot) = 0
      self%weights(slot) = 0
      self%owners(slot) = owner
      self%sources(slot) = source
      self%stamps(slot) = source
   end subroutine put

   !> Cut `into` becomes (1 - share) times itself plus `share` times cut `from`. Weights stay.
   subroutine merge_into(self, into, from, share, units)
      class(cut_store), intent(inout) :: self
      integer, intent(in) :: into, from
      real(wp), intent(in) :: share
      real(wp), contiguous, intent(in) :: units(:)  !! of the variables
      real(wp) :: crossed, distance

      call blend(share, units, self%points(:, from), self%subgradients(:, from), &
                 self%points(:, into), self%subgradients(:, into), crossed, distance)
      self%values(into) = self%values(into) + share*(self%values(from) - self%values(into)) &
                          - share*(1 - share)*crossed
      self%spreads(into) = (1 - share)*self%spreads(into) + share*self%spreads(from) &
                           + 2*share*(1 - share)*distance
      self%errors(into) = (1 - share)*self%errors(into) + share*self%errors(from)
      self%sources(into) = aggregate_source
      if (self%best == into) self%best = 0
      self%merges = self%merges + 1
      self%merged_slots(2*self%merges - 1) = into
      self%merged_slots(2*self%merges) = from
      self%merged_shares(self%merges) = share
   end subroutine merge_into

   !> (x, g) moves by `share` towards (other_x, other_g).
   pure subroutine blend(share, units, other_x, other_g, x, g, crossed, distance)
      real(wp), intent(in) :: share
      real(wp), contiguous, intent(in) :: units(:), other_x(:), other_g(:)
      real(wp), contiguous, intent(inout) :: x(:), g(:)
      real(wp), intent(out) :: crossed  !! (other_g - g)'(other_x - x)
      real(wp), intent(out) :: distance  !! from x to other_x
      real(wp) :: dx, dg, total
      integer :: i

      distance = largest_offset(size(x), other_x, x, units)
      total = 0
      !$omp simd private(dx, dg) reduction(+:total)
      do i = 1, size(x)
         dx = other_x(i) - x(i)
         dg = other_g(i) - g(i)
         total = total + dg*dx
         x(i) = x(i) + share*dx
         g(i) = g(i) + share*dg
      end do
      crossed = total
   end subroutine blend

   pure real(wp) function value_at(self, slot, x) result(value)
      class(cut_store), intent(in) :: self
      integer, intent(in) :: slot
      real(wp), contiguous, intent(in) :: x(:)

      value = self%values(slot) + rise(self%subgradients(:, slot), self%points(:, slot), x)
   end function value_at

   !> g'(x - point), and 0 if there are no terms. Counting those is what makes gfortran keep four
   !! sums, one for each integer of a vector. With two, each addition would wait for the last.
   pure real(wp) function rise(g, point, x)
      real(wp), contiguous, intent(in) :: g(:), point(:), x(:)
      real(wp) :: total
      integer :: i, terms

      total = 0
      terms = 0
      !$omp simd reduction(+:total, terms)
      do i = 1, size(x)
         total = total + g(i)*(x(i) - point(i))
         terms = terms + 1
      end do
      rise = merge(total, 0.0_wp, terms > 0)
   end function rise

   !> The weighted sum of the subgradients, and how each cut that has weight lies to x. No vector
   !! comes from main memory twice.
   pure subroutine measure_weighted(self, x, units, aggregate, heights, distances)
      class(cut_store), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:), units(:)
      real(wp), contiguous, intent(out) :: aggregate(:)
      real(wp), intent(out) :: heights(self%count)  !! `value_at` x
      real(wp), intent(out) :: distances(self%count)  !! of their points, in the maximum norm
      integer :: first, last, j

      heights = 0
      distances = 0
      last = 0
      do while (last < size(x))
         first = last + 1
         last = size(x)
         if (last - first >= 2*strip) last = first + strip - 1
         aggregate(first:last) = 0
         do j = 1, self%count
            if (self%weights(j) == 0) cycle
            heights(j) = heights(j) + rise(self%subgradients(first:last, j), &
                                           self%points(first:last, j), x(first:last))
            call add_scaled(self%weights(j), self%subgradients(first:last, j), &
                            aggregate(first:last))
            distances(j) = max(distances(j), &
                               largest_offset(last - first + 1, self%points(first:last, j), &
                                              x(first:last), units(first:last)))
         end do
      end do
      heights = self%values(:self%count) + heights
   end subroutine measure_weighted

   !> The cuts that have weight now are the last to be overwritten.
   subroutine stamp_weighted(self, now)
      class(cut_store), intent(inout) :: self
      integer, intent(in) :: now
      integer :: j

      do j = 1, self%count
         if (self%weights(j) /= 0) self%stamps(j) = now
      end do
   end subroutine stamp_weighted

end module nonsmooth_cuts
