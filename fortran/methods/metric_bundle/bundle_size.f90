!> How many of its slots a large bundle uses.
!!
!! Where f is a sum of many terms, hardly any cut is met twice, and the metric remembers all that
!! old cuts could tell. Where f is the largest of many pieces, the same cuts come back, and a bundle
!! that forgets them converges slowly. So the bundle is small until cuts come back.
module nonsmooth_bundle_size
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_policy, only: largeness
   use nonsmooth_metric_size_constants, only: crowded_share, final_growth, final_slots, &
                                              first_slots, slots_per_return
   implicit none
   private
   public :: bundle_size

   integer, parameter :: width = 8  !! of a subgradient's sketch
   !> Two sketches are of one piece if they differ by this share of the change in one step.
   real(wp), parameter :: likeness = 0.02_wp

   type :: size_scalars
      real(wp) :: gained  !! slots
      integer :: seen  !! subgradients
   end type size_scalars

   type :: bundle_size
      integer :: first = 0  !! slots in use at first
      type(size_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: sketches(:, :) => null()  !! a ring
   contains
      procedure, non_overridable :: lay_out, note, note_weighted, choose_next
   end type bundle_size

contains

   subroutine lay_out(self, memory, n, slots, adapts)
      class(bundle_size), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, slots
      logical, intent(in) :: adapts  !! otherwise all slots are used

      self%first = slots
      if (adapts) then
         self%first = nint(slots*(real(first_slots, wp)/slots)**largeness(n))
      end if
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%sketches, width, merge(2*slots, 0, self%first < slots))
   end subroutine lay_out

   !> The store's own choice, among the slots in use.
   subroutine choose_next(self, cuts, spared, into, from, share)
      class(bundle_size), intent(in) :: self
      type(cut_store), intent(inout) :: cuts
      integer, intent(in) :: spared
      integer, intent(out) :: into, from
      real(wp), intent(out) :: share
      integer :: capacity

      capacity = cuts%capacity
      cuts%capacity = min(capacity, max(cuts%count, self%first + int(self%s%gained)))
      call cuts%choose_next(spared, into, from, share)
      cuts%capacity = capacity
   end subroutine choose_next

   !> Take in a new subgradient.
   subroutine note(self, g, in_use, is_near)
      class(bundle_size), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:)
      integer, intent(in) :: in_use  !! slots
      logical, intent(in) :: is_near  !! the end of the run
      real(wp) :: new(width), near
      integer :: age, place, ring

      ring = size(self%sketches, 2)
      if (2*in_use >= ring) return
      new = sketch(g)
      associate (seen => self%s%seen, gained => self%s%gained, sketches => self%sketches)
         if (is_near .and. in_use < final_slots) gained = gained + final_growth
         place = modulo(seen - 1, ring) + 1
         near = likeness**2*sum((new - sketches(:, place))**2)
         do age = 2, min(seen, ring)
            place = merge(ring, place - 1, place == 1)
            if (.not. (new(1) - sketches(1, place))**2 < near) cycle
            if (.not. sum((new - sketches(:, place))**2) < near) cycle
            if (2*age > in_use) gained = gained + slots_per_return
            exit
         end do
         sketches(:, modulo(seen, ring) + 1) = new
         seen = seen + 1
      end associate
   end subroutine note

   !> A certificate takes about as many cuts as kinks meet.
   subroutine note_weighted(self, weighted, in_use)
      class(bundle_size), intent(inout) :: self
      integer, intent(in) :: weighted, in_use  !! cuts

      if (weighted > crowded_share*in_use) self%s%gained = self%s%gained + 1
   end subroutine note_weighted

   !> A few sums with irregular weights.
   pure function sketch(g) result(sums)
      real(wp), contiguous, intent(in) :: g(:)
      real(wp) :: sums(width)
      real(wp), parameter :: golden = 0.6180339887498949_wp
      real(wp) :: weight
      integer :: first, last

      sums = 0
      weight = 0
      do first = 1, size(g), width
         last = min(first + width - 1, size(g))
         weight = weight + golden
         if (weight > 1) weight = weight - 2
         sums(:last - first + 1) = sums(:last - first + 1) + weight*g(first:last)
      end do
   end function sketch

end module nonsmooth_bundle_size
