!> H0 times the vectors of the QP's pieces and working bounds.
!!
!! With them a direction is a sum of a few columns, and takes no pass over a large metric. They
!! follow the metric's changes a block at a time:  image = vectors(:, slot) + p factors(slot, :)'.
!! Items are numbered as in the QP, which then has no linear constraints.
module nonsmooth_qp_images
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_blocks, only: add_outers, tiled
   use nonsmooth_kernels, only: add_columns, add_product, copy
   implicit none
   private
   public :: image_store

   integer, parameter :: block_size = 24  !! terms
   integer, parameter :: most_bounds = 600

   type :: image_scalars
      logical :: is_kept
      integer :: used  !! no later slot has an owner
      integer :: terms
   end type image_scalars

   !> One that has not been laid out keeps nothing.
   type :: image_store
      type(image_scalars), pointer :: s => null()
      integer :: pieces = 0
      integer, pointer, contiguous :: slots(:) => null(), owners(:) => null()  !! 0: none
      real(wp), pointer, contiguous :: vectors(:, :) => null(), p(:, :) => null()
      real(wp), pointer, contiguous :: factors(:, :) => null()
   contains
      procedure, non_overridable :: lay_out, keep, is_kept, has, put, forget, forget_all
      procedure, non_overridable :: forget_idle_bounds, merge_into, add_term, combine, get_row
   end type image_store

contains

   subroutine lay_out(self, memory, n, pieces, bounded)
      class(image_store), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, pieces
      logical, intent(in) :: bounded
      integer :: slots

      self%pieces = pieces
      slots = tiled(pieces + merge(min(n, most_bounds), 0, bounded))
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%slots, pieces + merge(n, 0, bounded))
      call memory%take(self%owners, slots)
      call memory%take(self%vectors, tiled(n), slots)
      call memory%take(self%p, tiled(n), block_size)
      call memory%take(self%factors, slots, block_size)
   end subroutine lay_out

   !> Begin or cease to keep images. They are not begun where so many would nearly fill the store.
   subroutine keep(self, is_wanted, items)
      class(image_store), intent(inout) :: self
      logical, intent(in) :: is_wanted
      integer, intent(in) :: items

      if (self%s%is_kept .and. .not. is_wanted) call self%forget_all()
      self%s%is_kept = is_wanted .and. (self%s%is_kept .or. items <= self%pieces + most_bounds/2)
   end subroutine keep

   pure logical function is_kept(self)
      class(image_store), intent(in) :: self

      is_kept = associated(self%s)
      if (is_kept) is_kept = self%s%is_kept
   end function is_kept

   !> All of them.
   pure logical function has(self, items)
      class(image_store), intent(in) :: self
      integer, intent(in) :: items(:)

      has = self%is_kept()
      if (has) has = all(self%slots(items) > 0)
   end function has

   !> A store that is full ceases to keep any.
   subroutine put(self, item, image)
      class(image_store), intent(inout) :: self
      integer, intent(in) :: item
      real(wp), contiguous, intent(in) :: image(:)
      integer :: slot

      if (.not. self%is_kept()) return
      call self%forget(item)
      slot = findloc(self%owners, 0, 1)
      if (slot == 0) then
         call self%keep(.false., 0)
         return
      end if
      self%slots(item) = slot
      self%owners(slot) = item
      self%s%used = max(self%s%used, slot)
      call copy(image, self%vectors(:size(image), slot))
      self%factors(slot, :) = 0
   end subroutine put

   subroutine forget(self, item)
      class(image_store), intent(inout) :: self
      integer, intent(in) :: item

      if (.not. self%has([item])) return
      self%owners(self%slots(item)) = 0
      self%slots(item) = 0
   end subroutine forget

   subroutine forget_all(self)
      class(image_store), intent(inout) :: self

      if (.not. self%is_kept()) return
      self%slots = 0
      self%owners = 0
      self%s%used = 0
      self%s%terms = 0
   end subroutine forget_all

   subroutine forget_idle_bounds(self, active)
      class(image_store), intent(inout) :: self
      integer, intent(in) :: active(:)  !! 0 for an item outside the working set
      integer :: slot

      if (.not. self%is_kept()) return
      do slot = 1, self%s%used
         if (self%owners(slot) <= self%pieces) cycle
         if (active(self%owners(slot)) == 0) call self%forget((self%owners(slot)))
      end do
      self%s%used = findloc(self%owners(:self%s%used) > 0, .true., 1, back=.true.)
   end subroutine forget_idle_bounds

   !> Piece `into` has moved by `share` towards piece `from`.
   subroutine merge_into(self, into, from, share)
      class(image_store), intent(inout) :: self
      integer, intent(in) :: into, from
      real(wp), intent(in) :: share

      if (.not. self%has([into, from])) then
         call self%forget(into)
         return
      end if
      associate (i => self%slots(into), j => self%slots(from))
         self%vectors(:, i) = self%vectors(:, i) + share*(self%vectors(:, j) - self%vectors(:, i))
         self%factors(i, :) = self%factors(i, :) + share*(self%factors(j, :) - self%factors(i, :))
      end associate
   end subroutine merge_into

   !> H0 has gained weight p p'.
   subroutine add_term(self, weight, p, products)
      class(image_store), intent(inout) :: self
      real(wp), intent(in) :: weight
      real(wp), contiguous, intent(in) :: p(:), products(:)  !! the pieces' with p
      integer :: item, slot

      if (.not. self%is_kept() .or. weight == 0) return
      associate (k => self%s%terms, used => self%s%used)
         k = k + 1
         call copy(p, self%p(:size(p), k))
         self%factors(:, k) = 0
         do slot = 1, used
            item = self%owners(slot)
            if (item > self%pieces) then
               self%factors(slot, k) = weight*p(item - self%pieces)
            else if (item > 0) then
               self%factors(slot, k) = weight*products(item)
            end if
         end do
         if (k < block_size) return
         if (used > 0) call add_outers(self%p, self%factors(:used, :), self%vectors)
         k = 0
      end associate
   end subroutine add_term

   !> v = v + the images of these items, times their coefficients.
   pure subroutine combine(self, items, coefficients, v)
      class(image_store), intent(in) :: self
      integer, intent(in) :: items(:)
      real(wp), contiguous, intent(in) :: coefficients(:)
      real(wp), contiguous, intent(inout) :: v(:)
      integer, allocatable :: slots(:)
      real(wp) :: along(block_size)
      integer :: l

      allocate (slots(size(items)))
      slots(:) = self%slots(items)
      do l = 1, self%s%terms
         along(l) = sum(self%factors(slots, l)*coefficients)
      end do
      call add_columns(self%vectors, slots, coefficients, v)
      call add_product(self%p, along(:self%s%terms), v)
   end subroutine combine

   !> One element of the images of these items. That is their product with its variable's bound.
   pure subroutine get_row(self, variable, items, row)
      class(image_store), intent(in) :: self
      integer, intent(in) :: variable, items(:)
      real(wp), intent(out) :: row(:)
      real(wp), allocatable :: changes(:)
      real(wp) :: along(block_size)
      integer :: r

      associate (k => self%s%terms)
         along(:k) = self%p(variable, :k)
         allocate (changes(self%s%used), source=0.0_wp)
         call add_product(self%factors, along(:k), changes)
      end associate
      do r = 1, size(items)
         row(r) = self%vectors(variable, self%slots(items(r))) + changes(self%slots(items(r)))
      end do
   end subroutine get_row

end module nonsmooth_qp_images
