!> The face of the feasible region on which the method moves, and its metric H.
!!
!! The orthonormal columns of Z span the face, and H has their number as its order. With bounds
!! alone, Z selects the free variables. With linear constraints it is the leading part of `basis`,
!! whose other columns are dual to the normals of the working set: their products with a vector are
!! its least-squares multipliers. Items are numbered j for constraint j, and -i for variable i.
module nonsmooth_face
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: add_scaled, add_symmetric_outer, dot, multiply, &
                                multiply_transposed, norm, rotate, set_to_zero, short
   use nonsmooth_polyhedron, only: is_limit, polyhedron
   use nonsmooth_vm_constants, only: least_independence
   implicit none
   private
   public :: face

   type :: face
      type(polyhedron) :: region
      integer :: n = 0
      integer, pointer :: order => null()
      integer, pointer :: additions => null(), removals => null()
      !> The lower triangle of H, and while its order is `short` the upper one too.
      real(wp), pointer, contiguous :: metric(:, :) => null()
      real(wp), pointer, contiguous :: basis(:, :) => null()
      !> The members come after position `order`, the newest first. With bounds alone, the free
      !! variables come before them.
      integer, pointer, contiguous :: items(:) => null()
      !> For each item from -n on: +1 if held at its lower limit, -1 at its upper one, else 0.
      integer, pointer, contiguous :: sides(:) => null()
      real(wp), pointer, contiguous :: work(:) => null()
   contains
      procedure, non_overridable :: lay_out, open_up, reset_metric, reduce, expand, side_of
      procedure, non_overridable :: add, add_tight, add_ahead, release, longest_step
   end type face

contains

   !> The region is the caller's, and is set after this.
   subroutine lay_out(self, memory, n, rows)
      class(face), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, rows

      self%n = n
      call memory%take(self%order, "face_order")
      call memory%take(self%additions, "face_additions")
      call memory%take(self%removals, "face_removals")
      call memory%take(self%metric, n, n, "face_metric", unset=.true.)
      call memory%take(self%basis, n, merge(n, 0, rows > 0))
      call memory%take(self%items, n)
      call memory%take(self%sides, n + 1 + rows)
      call memory%take(self%work, n)
   end subroutine lay_out

   !> Empty the working set, with H = I.
   subroutine open_up(self)
      class(face), intent(inout) :: self
      integer :: i

      self%order = self%n
      call set_to_zero(size(self%sides), self%sides)
      do i = 1, self%n
         self%items(i) = -i
      end do
      call set_to_identity(size(self%basis, 2), self%n, self%basis)
      call self%reset_metric()
   end subroutine open_up

   subroutine reset_metric(self)
      class(face), intent(inout) :: self

      call set_to_identity(self%order, self%n, self%metric)
   end subroutine reset_metric

   pure subroutine set_to_identity(order, n, matrix)
      integer, intent(in) :: order, n
      real(wp), intent(out) :: matrix(int(n, int64)*order)  !! (n, order)

      matrix = 0
      matrix(::n + 1) = 1
   end subroutine set_to_identity

   pure integer function side_of(self, item)
      class(face), intent(in) :: self
      integer, intent(in) :: item

      side_of = self%sides(self%n + 1 + item)
   end function side_of

   !> reduced = Z' v.
   pure subroutine reduce(self, v, reduced)
      class(face), intent(in) :: self
      real(wp), contiguous, intent(in) :: v(:)
      real(wp), contiguous, intent(out) :: reduced(:)
      integer :: k

      if (self%region%rows > 0) then
         call multiply_transposed(self%basis, v, reduced)
      else if (self%region%bounded) then
         do k = 1, size(reduced)
            reduced(k) = v(-self%items(k))
         end do
      else
         reduced = v
      end if
   end subroutine reduce

   !> v = Z reduced, exactly zero in the variables that are held.
   pure subroutine expand(self, reduced, v)
      class(face), intent(in) :: self
      real(wp), contiguous, intent(in) :: reduced(:)
      real(wp), contiguous, intent(out) :: v(:)
      integer :: k

      if (self%region%rows > 0) then
         call multiply(self%basis, reduced, v)
      else if (self%region%bounded) then
         do k = 1, size(reduced)
            v(-self%items(k)) = reduced(k)
         end do
      else
         v = reduced
      end if
      do k = self%order + 1, self%n
         if (self%items(k) < 0) v(-self%items(k)) = 0
      end do
   end subroutine expand

   !> The ratio test: cut `step` to what the items outside the working set allow along d.
   pure subroutine longest_step(self, x, d, step, blocking)
      class(face), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:), d(:)
      real(wp), intent(inout) :: step
      integer, intent(out) :: blocking  !! the item that cut it, or 0
      real(wp) :: lower, upper, slope, limit, room
      integer :: item

      blocking = 0
      do item = first_item(self), self%region%rows
         if (item == 0 .or. self%side_of(item) /= 0) cycle
         call get_limits(self, item, lower, upper)
         slope = value_of(self, item, d)
         limit = merge(lower, upper, slope < 0)
         if (slope == 0 .or. .not. is_limit(limit)) cycle
         room = max((limit - value_of(self, item, x))/slope, 0.0_wp)
         if (room >= step) cycle
         if (is_dependent(self, item)) cycle  ! its slope is only rounding
         step = room
         blocking = item
      end do
   end subroutine longest_step

   !> Add every item that is within tolerance*max(1, |limit|) of a limit: the bounds first.
   subroutine add_tight(self, x, tolerance, published)
      class(face), intent(inout) :: self
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), intent(in) :: tolerance
      logical, intent(in) :: published
      real(wp) :: lower, upper, value
      integer :: j, item

      do j = first_item(self), self%region%rows
         item = merge(-self%n - 1 - j, j, j < 0)
         if (item == 0 .or. self%side_of(item) /= 0) cycle
         call get_limits(self, item, lower, upper)
         value = value_of(self, item, x)
         if (is_limit(lower) .and. value <= lower + tolerance*max(1.0_wp, abs(lower))) then
            call self%add(item, 1, published)
         else if (is_limit(upper) .and. value >= upper - tolerance*max(1.0_wp, abs(upper))) then
            call self%add(item, -1, published)
         end if
      end do
   end subroutine add_tight

   !> Add an item at the limit that d points to.
   subroutine add_ahead(self, item, d, published)
      class(face), intent(inout) :: self
      integer, intent(in) :: item
      real(wp), contiguous, intent(in) :: d(:)
      logical, intent(in) :: published

      call self%add(item, merge(1, -1, value_of(self, item, d) < 0), published)
   end subroutine add_ahead

   !> Hold an item, unless it depends on the members. H becomes the inverse of what inverse(H) is
   !! on the smaller face.
   subroutine add(self, item, side, published)
      class(face), intent(inout) :: self
      integer, intent(in) :: item, side
      !> With bounds alone, Algorithm 811 adds the term that should be subtracted from H.
      logical, intent(in) :: published
      real(wp) :: factor
      integer :: k, last

      if (self%side_of(item) /= 0 .or. is_dependent(self, item)) return
      last = self%order
      if (self%region%rows > 0) then
         call turn_last_column_to(self, item)
         call mirror_metric(self)
         k = last
      else
         k = findloc(self%items(:last), item, 1)
      end if
      associate (h => self%metric, column => self%work(:last))
         column(:k) = h(k, :k)
         column(k:) = h(k:last, k)
         if (column(k) > 0) then
            factor = merge(0.5_wp, -0.5_wp, published .and. self%region%rows == 0)/column(k)
            if (count(column /= 0) > 1) call add_symmetric_outer(factor, column, column, h)
         end if
         ! The last row and column fill the gap.
         column(:) = h(last, :last)
         h(k, :k - 1) = column(:k - 1)
         h(k, k) = column(last)
         h(k + 1:last - 1, k) = column(k + 1:last - 1)
      end associate
      self%items(k) = self%items(last)
      self%items(last) = item
      self%sides(self%n + 1 + item) = side
      self%order = last - 1
      call mirror_metric(self)
      self%additions = self%additions + 1
   end subroutine add

   !> Let go the inequality whose multiplier for g is worst, if it is off by more than `threshold`.
   !! Of equals, the one that has been held longest goes.
   subroutine release(self, g, threshold, released)
      class(face), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:)
      real(wp), intent(in) :: threshold
      logical, intent(out) :: released
      real(wp) :: lower, upper, multiplier, worst
      integer :: k, leaving, item, last

      worst = threshold
      leaving = 0
      do k = self%n, self%order + 1, -1
         call get_limits(self, self%items(k), lower, upper)
         if (lower == upper) cycle
         if (self%region%rows > 0) then
            multiplier = dot(self%basis(:, k), g)
         else
            multiplier = g(-self%items(k))
         end if
         if (.not. -self%side_of(self%items(k))*multiplier > worst) cycle
         worst = abs(multiplier)
         leaving = k
      end do
      released = leaving > 0
      if (.not. released) return

      last = self%order + 1
      item = self%items(leaving)
      if (self%region%rows > 0) call free_column(self, leaving)
      self%items(last + 1:leaving) = self%items(last:leaving - 1)
      self%items(last) = item
      self%sides(self%n + 1 + item) = 0
      self%metric(last, :last - 1) = 0
      self%metric(last, last) = 1
      self%order = last
      call mirror_metric(self)
      self%removals = self%removals + 1
   end subroutine release

   subroutine mirror_metric(self)
      type(face), intent(inout) :: self
      integer :: i, j

      if (self%order > short) return
      do j = 2, self%order
         do i = 1, j - 1
            self%metric(i, j) = self%metric(j, i)
         end do
      end do
   end subroutine mirror_metric

   !> Rotate Z, and H with it, until only its last column is not orthogonal to the item's normal.
   !! That column then becomes the item's dual vector.
   subroutine turn_last_column_to(self, item)
      type(face), intent(inout) :: self
      integer, intent(in) :: item
      real(wp) :: length
      integer :: k, last

      last = self%order
      associate (products => self%work, z => self%basis)
         do k = 1, self%n
            products(k) = value_of(self, item, z(:, k))
         end do
         do k = 1, last - 1
            if (products(k) == 0) cycle
            length = hypot(products(k), products(k + 1))
            call rotate(products(k + 1)/length, -products(k)/length, z(:, k), z(:, k + 1))
            call rotate_metric(products(k + 1)/length, -products(k)/length, k, last, self%metric)
            products(k + 1) = length
         end do
         z(:, last) = z(:, last)/products(last)
         do k = last + 1, self%n
            call add_scaled(-products(k), z(:, last), z(:, k))
         end do
      end associate
   end subroutine turn_last_column_to

   !> Rotate the rows and the columns k and k + 1 of a symmetric matrix.
   pure subroutine rotate_metric(c, s, k, order, h)
      real(wp), intent(in) :: c, s
      integer, intent(in) :: k, order
      real(wp), contiguous, intent(inout) :: h(:, :)
      real(wp) :: turn(2, 2), corner(2, 2)
      integer :: j

      turn(:, 1) = [c, -s]
      turn(:, 2) = [s, c]
      do j = 1, k - 1
         h(k:k + 1, j) = turn(:, 1)*h(k, j) + turn(:, 2)*h(k + 1, j)
      end do
      call rotate(c, s, h(k + 2:order, k), h(k + 2:order, k + 1))
      corner = h(k:k + 1, k:k + 1)
      corner(1, 2) = corner(2, 1)
      h(k:k + 1, k:k + 1) = matmul(turn, matmul(corner, transpose(turn)))
   end subroutine rotate_metric

   !> A member's dual vector is orthogonal to Z and to the other normals: it becomes Z's new column.
   subroutine free_column(self, leaving)
      type(face), intent(inout) :: self
      integer, intent(in) :: leaving
      integer :: k

      associate (z => self%basis, column => self%work, last => self%order + 1)
         column(:) = z(:, leaving)/norm(z(:, leaving))
         do k = leaving, last + 1, -1
            z(:, k) = z(:, k - 1)
         end do
         z(:, last) = column
         do k = last + 1, self%n
            call add_scaled(-dot(column, z(:, k)), column, z(:, k))
         end do
      end associate
   end subroutine free_column

   pure logical function is_dependent(self, item)
      type(face), intent(in) :: self
      integer, intent(in) :: item
      real(wp) :: inside
      integer :: k

      is_dependent = .false.
      if (self%region%rows == 0) return
      inside = 0
      do k = 1, self%order
         inside = hypot(inside, value_of(self, item, self%basis(:, k)))
      end do
      if (item > 0 .and. inside > 0) inside = inside/self%region%row_length(item)
      is_dependent = inside <= least_independence
   end function is_dependent

   pure integer function first_item(self)
      type(face), intent(in) :: self

      first_item = merge(-self%n, 1, self%region%bounded)
   end function first_item

   !> The product of the item's normal with v.
   pure real(wp) function value_of(self, item, v) result(value)
      type(face), intent(in) :: self
      integer, intent(in) :: item
      real(wp), contiguous, intent(in) :: v(:)

      if (item < 0) then
         value = v(-item)
      else
         value = self%region%row_product(item, v)
      end if
   end function value_of

   pure subroutine get_limits(self, item, lower, upper)
      type(face), intent(in) :: self
      integer, intent(in) :: item
      real(wp), intent(out) :: lower, upper

      if (item < 0) then
         lower = self%region%lower(-item)
         upper = self%region%upper(-item)
      else
         lower = self%region%row_lower(item)
         upper = self%region%row_upper(item)
      end if
   end subroutine get_limits

end module nonsmooth_face
