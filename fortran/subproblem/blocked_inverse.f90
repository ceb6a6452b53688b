!> A large H that changes by terms of rank one:  H = base + sum of weights(j) p(j) p(j)'.
!!
!! The base is diagonal at first, so after k terms a product costs O(n k). Once a dense base is
!! cheaper, the terms are added to one, a block at a time. Where that would not fit into the memory,
!! H falls back to its diagonal whenever the terms have filled it.
!!
!! A variable can be taken out. Its row and column are then 0, and cost nothing. Nor does one that
!! no term has coupled to the others yet.
module nonsmooth_blocked_inverse
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_blocks, only: add_symmetric_product, add_weighted_outers, &
                               add_weighted_projections, tiled, triangle_words
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_product, copy
   use nonsmooth_policy, only: most_dense_order
   use nonsmooth_triangle, only: make_zero, triangle
   implicit none
   private
   public :: blocked_inverse

   integer, parameter :: term_words = 10000000  !! for the terms, where there is none
   integer, parameter :: first_term_words = 8000000  !! before there is one
   !> Terms times n**2. Adding a block cannot be interrupted, and so takes well under a second.
   real(wp), parameter :: most_block_work = 1.0e10_wp
   integer, parameter :: least_terms = 16

   type :: inverse_scalars
      integer :: order  !! the variables that are in
      integer :: coupled  !! the leading ones, to which the terms and the dense base extend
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
      procedure, non_overridable :: get_part, own_element, strike, words_read, scale_variables
      procedure, non_overridable :: make_product, fall_back
   end type blocked_inverse

contains

   subroutine lay_out(self, memory, n, least_words)
      class(blocked_inverse), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n
      integer, intent(in) :: least_words  !! of the dense base, if the caller has another use for it
      integer :: order, terms

      order = merge(tiled(n), 0, n <= most_dense_order)
      terms = max(merge(min(n/3, first_term_words/n), term_words/n, order > 0), least_terms)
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

      self%s = inverse_scalars(order=0, coupled=0, terms=0, is_dense=.false.)
      self%place = 0
      do i = 1, size(diagonal)
         if (diagonal(i) /= 0) call self%put_in(i, diagonal(i))
      end do
   end subroutine make_diagonal

   !> H = L L', for the variables that are in. It is O(n**3), and gives up when interrupted.
   subroutine make_product(self, root)
      class(blocked_inverse), intent(inout) :: self
      real(wp), contiguous, intent(in) :: root(:, :)  !! L
      logical :: has_changed
      integer :: j

      self%s = inverse_scalars(self%s%order, coupled=0, terms=0, is_dense=.false.)
      self%diagonal = 0
      do j = 1, size(root, 2)
         if (is_interrupted(size(root, 1))) return
         call self%add_term(1.0_wp, root(:, j))
         call self%make_room(has_changed)
      end do
   end subroutine make_product

   !> image = H v.
   pure subroutine apply(self, v, image)
      class(blocked_inverse), intent(in) :: self
      real(wp), contiguous, intent(in) :: v(:)
      real(wp), contiguous, intent(out) :: image(:)
      real(wp), allocatable :: x(:), y(:)

      allocate (x(self%s%order), y(self%s%order))
      call gather(self%variables, v, x)
      y(:) = self%diagonal(:size(x))*x
      associate (k => self%s%coupled)
         if (self%s%is_dense) then
            y(:k) = 0
            call add_symmetric_product(self%dense%words, self%dense%room, x(:k), y(:k))
         end if
         call add_weighted_projections(self%p, self%weights(:self%s%terms), x(:k), y(:k))
      end associate
      call scatter(self%variables, y, image)
   end subroutine apply

   !> It takes no pass over the base.
   pure subroutine get_column(self, variable, column)
      class(blocked_inverse), intent(in) :: self
      integer, intent(in) :: variable
      real(wp), contiguous, intent(out) :: column(:)
      real(wp), allocatable :: y(:), along(:)

      allocate (y(self%s%order), source=0.0_wp)
      associate (i => self%place(variable), k => self%s%terms)
         if (i > 0) y(i) = self%diagonal(i)
         if (i > 0 .and. i <= self%s%coupled) then
            if (self%s%is_dense) call self%dense%get_row(i, y(:self%s%coupled))
            along = self%weights(:k)*self%p(i, :k)
            if (any(along /= 0)) call add_product(self%p, along, y(:self%s%coupled))
         end if
      end associate
      call scatter(self%variables, y, column)
   end subroutine get_column

   !> On the diagonal.
   pure real(wp) function own_element(self, variable) result(element)
      class(blocked_inverse), intent(in) :: self
      integer, intent(in) :: variable

      associate (i => self%place(variable), k => self%s%terms)
         element = 0
         if (i == 0) return
         element = self%diagonal(i)
         if (i <= self%s%coupled) element = element + sum(self%weights(:k)*self%p(i, :k)**2)
      end associate
   end function own_element

   !> Zero the elements of the variables that are out.
   pure subroutine strike(self, v)
      class(blocked_inverse), intent(in) :: self
      real(wp), contiguous, intent(inout) :: v(:)

      if (self%s%order < size(v)) v = merge(v, 0.0_wp, self%place > 0)
   end subroutine strike

   !> By one product.
   pure real(wp) function words_read(self) result(words)
      class(blocked_inverse), intent(in) :: self

      words = self%s%coupled*(self%s%terms + merge(self%s%coupled/2.0_wp, 0.0_wp, self%s%is_dense))
   end function words_read

   !> Rounding cannot make an element 0 or negative.
   pure subroutine get_diagonal(self, diagonal)
      class(blocked_inverse), intent(in) :: self
      real(wp), contiguous, intent(out) :: diagonal(:)
      real(wp), allocatable :: y(:)
      integer :: j

      associate (base => self%diagonal(:self%s%order), k => self%s%coupled)
         allocate (y, source=base)
         do j = 1, self%s%terms
            y(:k) = y(:k) + self%weights(j)*self%p(:k, j)**2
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
      integer :: i

      if (weight == 0) return
      do i = self%s%coupled + 1, self%s%order
         if (p(self%variables(i)) /= 0) call couple(self, i)
      end do
      self%s%terms = self%s%terms + 1
      self%weights(self%s%terms) = weight
      call gather(self%variables, p, self%p(:self%s%coupled, self%s%terms))
   end subroutine add_term

   !> The variable in this place becomes the last of the coupled ones.
   subroutine couple(self, i)
      type(blocked_inverse), intent(inout) :: self
      integer, intent(in) :: i

      self%s%coupled = self%s%coupled + 1
      associate (k => self%s%coupled)
         call exchange(self, i, k)
         self%p(k, :self%s%terms) = 0
         if (self%s%is_dense) then
            call self%dense%set_row(k, [spread(0.0_wp, 1, k - 1), self%diagonal(k)])
         end if
      end associate
   end subroutine couple

   !> The variables in two places, with their elements of the diagonal.
   subroutine exchange(self, i, j)
      type(blocked_inverse), intent(inout) :: self
      integer, intent(in) :: i, j

      if (i == j) return
      self%variables([i, j]) = self%variables([j, i])
      self%diagonal([i, j]) = self%diagonal([j, i])
      self%place(self%variables(i)) = i
      self%place(self%variables(j)) = j
   end subroutine exchange

   !> For two more terms.
   subroutine make_room(self, has_changed)
      class(blocked_inverse), intent(inout) :: self
      logical, intent(out) :: has_changed  !! H has become its diagonal
      integer :: block_size, j, k

      associate (s => self%s)
         ! This balances the passes over the terms against those that add them to the base.
         block_size = int(sqrt(4.0*s%coupled))
         if (.not. s%is_dense) block_size = s%coupled/3
         if (self%dense%room == 0) block_size = size(self%weights)
         has_changed = .false.
         if (s%terms + 2 <= min(max(block_size, least_terms), size(self%weights))) return
         has_changed = self%dense%room == 0
         if (.not. (has_changed .or. s%is_dense)) call begin_dense(self, has_changed)
         if (has_changed) then
            call self%fall_back()
            return
         end if
         k = int(min(real(s%terms, wp), most_block_work/max(s%coupled, 1)**2))
         call add_weighted_outers(s%coupled, self%p, self%weights(:k), self%dense%words, &
                                  self%dense%room)
         do j = 1, s%coupled
            self%diagonal(j) = self%dense%words(self%dense%at(j, j))
         end do
         do j = k + 1, s%terms
            self%weights(j - k) = self%weights(j)
            call copy(self%p(:s%coupled, j), self%p(:s%coupled, j - k))
         end do
         s%terms = s%terms - k
         s%is_dense = .true.
      end associate
   end subroutine make_room

   !> The first write to so much memory can take a second.
   subroutine begin_dense(self, has_given_up)
      type(blocked_inverse), intent(inout) :: self
      logical, intent(out) :: has_given_up  !! since the run was interrupted
      real(wp), pointer, contiguous :: column(:)
      integer :: j

      has_given_up = .false.
      do j = 1, self%s%coupled
         has_given_up = is_interrupted(self%s%coupled)
         if (has_given_up) return
         column => self%dense%column(j, self%s%coupled)
         column = 0
         column(1) = self%diagonal(j)
      end do
   end subroutine begin_dense

   !> H becomes its diagonal.
   subroutine fall_back(self)
      class(blocked_inverse), intent(inout) :: self
      real(wp), allocatable :: diagonal(:)

      allocate (diagonal(size(self%place)))
      call self%get_diagonal(diagonal)
      call self%make_diagonal(diagonal)
   end subroutine fall_back

   !> The rows and columns of these variables, which are in. It gives up when interrupted.
   subroutine get_part(self, variables, words, a)
      class(blocked_inverse), intent(in) :: self
      integer, intent(in) :: variables(:)
      real(wp), allocatable, target, intent(out) :: words(:)  !! of which `a` is a view
      type(triangle), intent(out) :: a
      integer, parameter :: block_size = 64
      real(wp), allocatable :: row(:), p(:, :)
      real(wp), pointer, contiguous :: column(:)
      integer, allocatable :: places(:)
      integer :: before, j, last, n

      n = size(variables)
      call make_zero(n, words, a)
      allocate (row(self%s%order), p(n, block_size), source=0.0_wp)
      allocate (places(n))
      places(:) = self%place(variables)
      associate (k => self%s%coupled)
         do j = 1, n
            column => a%column(j, n)
            if (self%s%is_dense .and. places(j) <= k) then
               call self%dense%get_row(places(j), row(:k))
               column = row(places(j:))
            end if
            column(1) = self%diagonal(places(j))
         end do
         do before = 0, self%s%terms - 1, block_size
            if (is_interrupted(n)) return
            last = min(before + block_size, self%s%terms)
            do j = before + 1, last
               row(:k) = self%p(:k, j)
               p(:, j - before) = row(places)
            end do
            call add_weighted_outers(n, p, self%weights(before + 1:last), words, a%room)
         end do
      end associate
   end subroutine get_part

   subroutine rescale(self, factor)
      class(blocked_inverse), intent(inout) :: self
      real(wp), intent(in) :: factor
      real(wp), pointer, contiguous :: column(:)
      integer :: j

      self%diagonal = factor*self%diagonal
      self%weights = factor*self%weights
      do j = 1, merge(self%s%coupled, 0, self%s%is_dense)
         column => self%dense%column(j, self%s%coupled)
         column = factor*column
      end do
   end subroutine rescale

   !> H = diag(factors) H diag(factors).
   subroutine scale_variables(self, factors)
      class(blocked_inverse), intent(inout) :: self
      real(wp), contiguous, intent(in) :: factors(:)
      real(wp), allocatable :: own(:)
      real(wp), pointer, contiguous :: column(:)
      integer :: j

      allocate (own(self%s%order))
      call gather(self%variables, factors, own)
      self%diagonal(:size(own)) = own**2*self%diagonal(:size(own))
      associate (k => self%s%coupled)
         do j = 1, self%s%terms
            call scale_each(1.0_wp, own(:k), self%p(:k, j))
         end do
         do j = 1, merge(k, 0, self%s%is_dense)
            column => self%dense%column(j, k)
            call scale_each(own(j), own(j:k), column)
         end do
      end associate
   end subroutine scale_variables

   pure subroutine scale_each(factor, factors, v)
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: factors(:)
      real(wp), contiguous, intent(inout) :: v(:)

      v = (factor*factors)*v
   end subroutine scale_each

   !> Strike its row and column.
   subroutine take_out(self, variable)
      class(blocked_inverse), intent(inout) :: self
      integer, intent(in) :: variable
      real(wp), allocatable :: row(:)
      integer :: i, j, last

      i = self%place(variable)
      last = self%s%coupled
      if (i <= last) then  ! the last coupled variable takes its place
         if (self%s%is_dense .and. i < last) then
            allocate (row(last))
            call self%dense%get_row(last, row)
            row(i) = row(last)
            call self%dense%set_row(i, row(:last - 1))
         end if
         do j = 1, self%s%terms
            self%p(i, j) = self%p(last, j)
         end do
         call exchange(self, i, last)
         self%s%coupled = last - 1
         i = last
      end if
      call exchange(self, i, self%s%order)
      self%place(variable) = 0
      self%s%order = self%s%order - 1
   end subroutine take_out

   !> The variable comes in with a row and column that are 0 but for this element.
   subroutine put_in(self, variable, element)
      class(blocked_inverse), intent(inout) :: self
      integer, intent(in) :: variable
      real(wp), intent(in) :: element

      self%s%order = self%s%order + 1
      self%variables(self%s%order) = variable
      self%place(variable) = self%s%order
      self%diagonal(self%s%order) = element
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
