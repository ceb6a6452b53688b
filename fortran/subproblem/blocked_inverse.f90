!> A large H that changes by terms of rank one:  H = base + sum of weights(j) p(j) p(j)'.
!!
!! The base is diagonal at first, so after k terms a product costs O(n k). Once a dense base is
!! cheaper, the terms are added to one, a block at a time. Where that would not fit into the memory,
!! H falls back to its diagonal whenever the terms have filled it.
!!
!! A variable can be taken out. Its row and column are then 0, and cost nothing.
module nonsmooth_blocked_inverse
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_blocks, only: add_symmetric_product, add_weighted_outers, &
                               add_weighted_projections, tiled, triangle_words
   use nonsmooth_kernels, only: add_product
   use nonsmooth_triangle, only: triangle
   implicit none
   private
   public :: blocked_inverse, most_dense_order, most_square_order

   integer, parameter :: most_dense_order = 10500  !! of a dense base, which then takes 440 MB
   integer, parameter :: most_square_order = 5000  !! of a whole n x n matrix beside it: 200 MB
   integer, parameter :: term_words = 10000000  !! for the terms, where there is none
   integer, parameter :: most_first_terms = 384
   !> Terms times n**2. Adding a block cannot be interrupted, and so takes well under a second.
   real(wp), parameter :: most_block_work = 1.0e10_wp
   integer, parameter :: least_terms = 16

   type :: inverse_scalars
      integer :: order  !! the variables that are in
      integer :: terms
      logical :: is_dense
   end type inverse_scalars

   !> The arrays but `place` are in the order of `variables`.
   type :: blocked_inverse
      type(inverse_scalars), pointer :: s => null()
      integer, pointer, contiguous :: variables(:) => null()
      integer, pointer, contiguous :: place(:) => null()  !! of each variable; 0 if it is out
      real(wp), pointer, contiguous :: diagonal(:) => null()  !! of the base
      type(triangle) :: dense
      real(wp), pointer, contiguous :: p(:, :) => null(), weights(:) => null()
   contains
      procedure, non_overridable :: lay_out, make_diagonal, apply, get_column, get_diagonal
      procedure, non_overridable :: base_square, add_term, make_room, rescale, take_out, put_in
      procedure, non_overridable :: get_dense
   end type blocked_inverse

contains

   subroutine lay_out(self, memory, n, least_words)
      class(blocked_inverse), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n
      integer, intent(in) :: least_words  !! of the dense base, if the caller has another use for it
      integer :: order, terms

      order = merge(tiled(n), 0, n <= most_dense_order)
      terms = int(min(real(min(n/3, most_first_terms), wp), most_block_work/n/n))
      terms = max(merge(terms, term_words/n, order > 0), least_terms)
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%variables, n)
      call memory%take(self%place, n)
      call memory%take(self%diagonal, n)
      call memory%take(self%weights, terms)
      call memory%take(self%p, tiled(n), terms)
      self%dense%room = order
      call memory%take(self%dense%words, max(triangle_words(order), least_words))
   end subroutine lay_out

   !> The variables whose element is 0 are out.
   subroutine make_diagonal(self, diagonal)
      class(blocked_inverse), intent(inout) :: self
      real(wp), intent(in) :: diagonal(:)
      integer :: i

      self%s = inverse_scalars(order=0, terms=0, is_dense=.false.)
      self%place = 0
      do i = 1, size(diagonal)
         if (diagonal(i) /= 0) call self%put_in(i, diagonal(i))
      end do
   end subroutine make_diagonal

   !> image = H v.
   pure subroutine apply(self, v, image)
      class(blocked_inverse), intent(in) :: self
      real(wp), contiguous, intent(in) :: v(:)
      real(wp), contiguous, intent(out) :: image(:)
      real(wp), allocatable :: x(:), y(:)

      allocate (x(self%s%order), y(self%s%order))
      call gather(self%variables, v, x)
      if (self%s%is_dense) then
         y(:) = 0
         call add_symmetric_product(self%dense%words, self%dense%room, x, y)
      else
         y(:) = self%diagonal(:size(x))*x
      end if
      call add_weighted_projections(self%p, self%weights(:self%s%terms), x, y)
      call scatter(self%variables, y, image)
   end subroutine apply

   !> It takes no pass over the base.
   pure subroutine get_column(self, variable, column)
      class(blocked_inverse), intent(in) :: self
      integer, intent(in) :: variable
      real(wp), contiguous, intent(out) :: column(:)
      real(wp), allocatable :: y(:), along(:)
      integer :: j

      allocate (y(self%s%order), source=0.0_wp)
      associate (i => self%place(variable), k => self%s%terms)
         if (i > 0) then
            y(i) = self%diagonal(i)
            do j = 1, merge(size(y), 0, self%s%is_dense)
               y(j) = self%dense%words(self%dense%at(i, j))
            end do
            along = self%weights(:k)*self%p(i, :k)
            if (any(along /= 0)) call add_product(self%p, along, y)
         end if
      end associate
      call scatter(self%variables, y, column)
   end subroutine get_column

   !> Rounding cannot make an element 0 or negative.
   pure subroutine get_diagonal(self, diagonal)
      class(blocked_inverse), intent(in) :: self
      real(wp), contiguous, intent(out) :: diagonal(:)
      real(wp), allocatable :: y(:)
      integer :: j

      associate (base => self%diagonal(:self%s%order))
         allocate (y, source=base)
         do j = 1, self%s%terms
            y(:) = y + self%weights(j)*self%p(:size(y), j)**2
         end do
         y(:) = max(y, epsilon(y)*abs(base), tiny(y))
      end associate
      call scatter(self%variables, y, diagonal)
   end subroutine get_diagonal

   !> v'Hv in the base's diagonal alone. The rounding error of v'Hv is about eps times this.
   pure real(wp) function base_square(self, v) result(square)
      class(blocked_inverse), intent(in) :: self
      real(wp), contiguous, intent(in) :: v(:)
      integer :: i

      square = 0
      !$omp simd reduction(+:square)
      do i = 1, self%s%order
         square = square + self%diagonal(i)*v(self%variables(i))**2
      end do
   end function base_square

   !> H = H + weight p p'. There must be room.
   subroutine add_term(self, weight, p)
      class(blocked_inverse), intent(inout) :: self
      real(wp), intent(in) :: weight
      real(wp), contiguous, intent(in) :: p(:)

      if (weight == 0) return
      self%s%terms = self%s%terms + 1
      self%weights(self%s%terms) = weight
      call gather(self%variables, p, self%p(:self%s%order, self%s%terms))
   end subroutine add_term

   !> For two more terms.
   subroutine make_room(self, has_changed)
      class(blocked_inverse), intent(inout) :: self
      logical, intent(out) :: has_changed  !! H has become its diagonal
      real(wp), allocatable :: diagonal(:)
      integer :: block_size, j

      associate (s => self%s)
         ! This balances the passes over the terms against those that add them to the base.
         block_size = size(self%weights)
         if (s%is_dense) block_size = min(block_size, max(least_terms, int(sqrt(1.5*s%order))))
         has_changed = .false.
         if (s%terms + 2 <= block_size) return
         has_changed = self%dense%room == 0
         if (has_changed) then
            allocate (diagonal(size(self%place)))
            call self%get_diagonal(diagonal)
            call self%make_diagonal(diagonal)
            return
         end if
         call add_terms(self, self%dense)
         do j = 1, s%order
            self%diagonal(j) = self%dense%words(self%dense%at(j, j))
         end do
         s = inverse_scalars(s%order, terms=0, is_dense=.true.)
      end associate
   end subroutine make_room

   !> H, in the order of `variables`.
   subroutine get_dense(self, words, a)
      class(blocked_inverse), intent(in) :: self
      real(wp), allocatable, target, intent(out) :: words(:)  !! of which `a` is a view
      type(triangle), intent(out) :: a

      allocate (words, source=self%dense%words(:triangle_words(self%dense%room)))
      a%room = self%dense%room
      a%words => words
      call add_terms(self, a)
   end subroutine get_dense

   !> To the base, which `a` holds if it is dense.
   subroutine add_terms(self, a)
      type(blocked_inverse), intent(in) :: self
      type(triangle), intent(in) :: a
      integer :: j

      associate (s => self%s)
         do j = 1, merge(0, s%order, s%is_dense)
            a%words(a%at(j, j):a%at(s%order, j)) = 0
            a%words(a%at(j, j)) = self%diagonal(j)
         end do
         call add_weighted_outers(s%order, self%p, self%weights(:s%terms), a%words, a%room)
      end associate
   end subroutine add_terms

   subroutine rescale(self, factor)
      class(blocked_inverse), intent(inout) :: self
      real(wp), intent(in) :: factor
      real(wp), pointer, contiguous :: column(:)
      integer :: j

      self%diagonal = factor*self%diagonal
      self%weights = factor*self%weights
      do j = 1, merge(self%s%order, 0, self%s%is_dense)
         column => self%dense%column(j, self%s%order)
         column = factor*column
      end do
   end subroutine rescale

   !> Strike its row and column. The last variable takes its place.
   subroutine take_out(self, variable)
      class(blocked_inverse), intent(inout) :: self
      integer, intent(in) :: variable
      integer :: i, j, last

      i = self%place(variable)
      last = self%s%order
      associate (a => self%dense)
         do j = 1, merge(last - 1, 0, self%s%is_dense)
            a%words(a%at(i, j)) = a%words(a%at(last, merge(last, j, j == i)))
         end do
      end associate
      do j = 1, self%s%terms
         self%p(i, j) = self%p(last, j)
      end do
      self%diagonal(i) = self%diagonal(last)
      self%variables(i) = self%variables(last)
      self%place(self%variables(i)) = i
      self%place(variable) = 0
      self%s%order = last - 1
   end subroutine take_out

   !> The variable comes in with a row and column that are 0 but for this element.
   subroutine put_in(self, variable, element)
      class(blocked_inverse), intent(inout) :: self
      integer, intent(in) :: variable
      real(wp), intent(in) :: element
      integer :: i, j

      i = self%s%order + 1
      self%s%order = i
      self%variables(i) = variable
      self%place(variable) = i
      self%diagonal(i) = element
      self%p(i, :self%s%terms) = 0
      do j = 1, merge(i, 0, self%s%is_dense)
         self%dense%words(self%dense%at(i, j)) = merge(element, 0.0_wp, j == i)
      end do
   end subroutine put_in

   pure subroutine gather(variables, whole, part)
      integer, contiguous, intent(in) :: variables(:)
      real(wp), contiguous, intent(in) :: whole(:)
      real(wp), contiguous, intent(out) :: part(:)

      part = whole(variables(:size(part)))
   end subroutine gather

   pure subroutine scatter(variables, part, whole)
      integer, contiguous, intent(in) :: variables(:)
      real(wp), contiguous, intent(in) :: part(:)
      real(wp), contiguous, intent(out) :: whole(:)

      whole = 0
      whole(variables(:size(part))) = part
   end subroutine scatter

end module nonsmooth_blocked_inverse
