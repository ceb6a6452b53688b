!> Products with large matrices, in parts that threads can share.
!!
!! The parts depend only on the sizes, and their sums are added in a fixed order. So the results are
!! the same for any number of threads.
!!
!! Of a symmetric matrix only the lower triangle is stored, in panels of eight columns that begin
!! at their diagonal tile. Its `room` is the `tiled` order up to which it may grow.
module nonsmooth_blocks
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_funloc, c_funptr, c_int, &
                                          c_loc, c_ptr
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: add_scaled, kernel_level
   use nonsmooth_kernels_baseline, only: v1_columns => add_symmetric_panel, &
                                         v1_projections => add_projections, &
                                         v1_panels => add_panel_products
   use nonsmooth_kernels_avx2, only: v3_columns => add_symmetric_panel, &
                                     v3_projections => add_projections, &
                                     v3_panels => add_panel_products
   use nonsmooth_kernels_avx512, only: v4_columns => add_symmetric_panel, &
                                       v4_projections => add_projections, &
                                       v4_panels => add_panel_products
   implicit none
   private
   public :: add_symmetric_product, add_weighted_projections, add_weighted_outers, add_outers
   public :: tile, tiled, triangle_words, place_in_triangle

   integer, parameter :: avx2 = 1, avx512 = 2
   integer, parameter :: tile = 8
   real(wp), parameter :: part_words = 3.0e5_wp  !! take several times as long as a thread's start
   integer, parameter :: most_parts = 16
   integer, parameter :: most_depth = 64  !! columns that are packed at a time

   !> A matrix of n rows and k columns, with a vector and weights.
   type :: job
      integer :: n, k, stride, parts
      type(c_ptr) :: matrix, x, weights
      integer :: panels = 0  !! of a rectangle that is updated
   end type job

   interface
      pure subroutine run_parts(task, what, parts, result) bind(c, name="nonsmooth_run_parts")
         import :: c_double, c_funptr, c_int, c_ptr
         implicit none
         type(c_funptr), value :: task
         type(c_ptr), value :: what
         integer(c_int), value :: parts
         ! allow(assumed-size)
         real(c_double), intent(inout) :: result(*)
      end subroutine run_parts
   end interface

contains

   !> Whole tiles. It is an odd number of cache lines, so that columns do not share cache sets.
   pure integer function tiled(n)
      integer, intent(in) :: n

      tiled = tile*ior((n + tile - 1)/tile, 1)
   end function tiled

   pure integer function triangle_words(room)
      integer, intent(in) :: room

      triangle_words = room/2*(room + tile)
   end function triangle_words

   !> Of the element in row i and column j <= i. Those below it follow.
   elemental integer function place_in_triangle(room, i, j) result(place)
      integer, intent(in) :: room, i, j
      integer :: before

      before = (j - 1)/tile*tile
      place = triangle_words(room) - triangle_words(room - before) &
              + (j - 1 - before)*(room - before) + i - before
   end function place_in_triangle

   !> y = y + A x, for a symmetric A.
   pure subroutine add_symmetric_product(a, room, x, y)
      real(wp), contiguous, target, intent(in) :: a(:), x(:)
      integer, intent(in) :: room
      real(wp), contiguous, intent(inout) :: y(:)

      if (size(x) == 0) return
      call add_parts(c_funloc(symmetric_part), &
                     job(size(x), size(x), room, parts_for(size(x), size(x)/2), &
                         c_loc(a), c_loc(x), c_loc(x)), y)
   end subroutine add_symmetric_product

   !> y = y + P diag(weights) P' x, in one pass over P.
   pure subroutine add_weighted_projections(p, weights, x, y)
      real(wp), contiguous, target, intent(in) :: p(:, :), weights(:), x(:)
      real(wp), contiguous, intent(inout) :: y(:)

      if (size(x) == 0 .or. size(weights) == 0) return
      call add_parts(c_funloc(projection_part), &
                     job(size(x), size(weights), size(p, 1), parts_for(size(x), size(weights)), &
                         c_loc(p), c_loc(x), c_loc(weights)), y)
   end subroutine add_weighted_projections

   !> A = A + P diag(weights) P', up to order n.
   subroutine add_weighted_outers(n, p, weights, a, room)
      integer, intent(in) :: n, room
      real(wp), contiguous, target, intent(in) :: p(:, :), weights(:)
      real(wp), contiguous, intent(inout) :: a(:)
      real(wp), allocatable, target :: packed(:, :, :)
      type(job), target :: update
      integer :: before, k

      if (n == 0) return
      do before = 0, size(weights) - 1, most_depth
         k = min(most_depth, size(weights) - before)
         call pack_rows(p(:n, before + 1:before + k), packed)
         update = job(size(packed, 3), k, room, parts_for(n, 2*n), c_loc(packed), c_loc(packed), &
                      c_loc(weights(before + 1)))
         call run_parts(c_funloc(update_part), c_loc(update), update%parts, a)
      end do
   end subroutine add_weighted_outers

   !> A = A + P Q', for a P of few columns. A is padded to whole tiles both ways.
   subroutine add_outers(p, q, a)
      real(wp), intent(in) :: p(:, :), q(:, :)
      real(wp), contiguous, intent(inout) :: a(:, :)
      real(wp), allocatable, target :: left(:, :, :), right(:, :, :)
      type(job), target :: update

      call pack_rows(p, left)
      call pack_rows(q, right)
      update = job(size(left, 3), size(p, 2), size(a, 1), parts_for(size(p, 1), 2*size(q, 1)), &
                   c_loc(left), c_loc(right), c_loc(right), panels=size(right, 3))
      call run_parts(c_funloc(rectangle_part), c_loc(update), update%parts, a)
   end subroutine add_outers

   !> Each tile of rows becomes contiguous.
   pure subroutine pack_rows(p, packed)
      real(wp), intent(in) :: p(:, :)
      real(wp), allocatable, intent(out) :: packed(:, :, :)
      integer :: i, l, whole

      whole = size(p, 1)/tile
      allocate (packed(tile, size(p, 2), (size(p, 1) + tile - 1)/tile))
      do i = 1, whole
         do l = 1, size(p, 2)
            packed(:tile, l, i) = p(tile*i - tile + 1:tile*i, l)
         end do
      end do
      if (whole == size(packed, 3)) return
      packed(:, :, whole + 1) = 0
      packed(:size(p, 1) - tile*whole, :, whole + 1) = p(tile*whole + 1:, :)
   end subroutine pack_rows

   !> An even number, or 1.
   pure integer function parts_for(rows, columns) result(parts)
      integer, intent(in) :: rows, columns

      parts = max(2*int(min(real(rows, wp)*columns/part_words, real(most_parts, wp))/2), 1)
   end function parts_for

   pure subroutine add_parts(task, product, y)
      type(c_funptr), value :: task
      type(job), target, intent(in) :: product
      real(wp), contiguous, intent(inout) :: y(:)
      real(wp), allocatable :: sums(:, :)
      integer :: part

      if (product%parts == 1) then
         call run_parts(task, c_loc(product), 1, y)
         return
      end if
      allocate (sums(product%n, product%parts), source=0.0_wp)
      call run_parts(task, c_loc(product), product%parts, sums)
      do part = 1, product%parts
         call add_scaled(1.0_wp, sums(:, part), y)
      end do
   end subroutine add_parts

   !> The leading columns of a lower triangle that hold part/parts of its elements.
   pure integer function columns_before(order, part, parts) result(columns)
      integer, intent(in) :: order, part, parts

      columns = order - int(order*sqrt(real(parts - part, wp)/parts))
   end function columns_before

   subroutine symmetric_part(what, part, sums) bind(c, name="")
      type(c_ptr), value :: what
      integer(c_int), value :: part
      ! allow(assumed-size)
      real(c_double), intent(inout) :: sums(*)
      type(job), pointer :: j
      real(wp), pointer, contiguous :: a(:), x(:)
      integer :: first, panel, panels

      call c_f_pointer(what, j)
      call c_f_pointer(j%matrix, a, [triangle_words(j%stride)])
      call c_f_pointer(j%x, x, [j%n])
      panels = (j%n + tile - 1)/tile
      do panel = columns_before(panels, part - 1, j%parts), &
         columns_before(panels, part, j%parts) - 1
         first = tile*panel + 1
         associate (y => sums((part - 1)*j%n + first:part*j%n), lead => j%stride - tile*panel, &
                    at => place_in_triangle(j%stride, first, first))
            select case (kernel_level())
            case (avx512)
               call v4_columns(size(y), a(at:), lead, x(first:), y)
            case (avx2)
               call v3_columns(size(y), a(at:), lead, x(first:), y)
            case default
               call v1_columns(size(y), a(at:), lead, x(first:), y)
            end select
         end associate
      end do
   end subroutine symmetric_part

   subroutine projection_part(what, part, sums) bind(c, name="")
      type(c_ptr), value :: what
      integer(c_int), value :: part
      ! allow(assumed-size)
      real(c_double), intent(inout) :: sums(*)
      type(job), pointer :: j
      real(wp), pointer, contiguous :: p(:, :), x(:), weights(:)
      integer :: first, last

      call c_f_pointer(what, j)
      call c_f_pointer(j%matrix, p, [j%stride, j%k])
      call c_f_pointer(j%x, x, [j%n])
      call c_f_pointer(j%weights, weights, [j%k])
      first = (part - 1)*j%k/j%parts + 1
      last = part*j%k/j%parts
      associate (y => sums((part - 1)*j%n + 1:part*j%n), k => last - first + 1)
         select case (kernel_level())
         case (avx512)
            call v4_projections(j%n, k, p(:, first:last), j%stride, weights(first:last), x, y)
         case (avx2)
            call v3_projections(j%n, k, p(:, first:last), j%stride, weights(first:last), x, y)
         case default
            call v1_projections(j%n, k, p(:, first:last), j%stride, weights(first:last), x, y)
         end select
      end associate
   end subroutine projection_part

   subroutine update_part(what, part, a) bind(c, name="")
      type(c_ptr), value :: what
      integer(c_int), value :: part
      ! allow(assumed-size)
      real(c_double), intent(inout) :: a(*)
      type(job), pointer :: j
      real(wp), pointer, contiguous :: packed(:, :, :), weights(:)
      real(wp) :: right(tile, most_depth)
      integer :: l, panel

      call c_f_pointer(what, j)
      call c_f_pointer(j%matrix, packed, [tile, j%k, j%n])
      call c_f_pointer(j%weights, weights, [j%k])
      do panel = columns_before(j%n, part - 1, j%parts), columns_before(j%n, part, j%parts) - 1
         do l = 1, j%k
            right(:, l) = weights(l)*packed(:, l, panel + 1)
         end do
         call update_panel(packed(:, :, panel + 1:), right, j%stride - tile*panel, &
                           a(place_in_triangle(j%stride, tile*panel + 1, tile*panel + 1)))
      end do
   end subroutine update_part

   subroutine rectangle_part(what, part, a) bind(c, name="")
      type(c_ptr), value :: what
      integer(c_int), value :: part
      ! allow(assumed-size)
      real(c_double), intent(inout) :: a(*)
      type(job), pointer :: j
      real(wp), pointer, contiguous :: left(:, :, :), right(:, :, :)
      integer :: panel

      call c_f_pointer(what, j)
      call c_f_pointer(j%matrix, left, [tile, j%k, j%n])
      call c_f_pointer(j%x, right, [tile, j%k, j%panels])
      do panel = (part - 1)*j%panels/j%parts + 1, part*j%panels/j%parts
         call update_panel(left, right(:, :, panel), j%stride, a(tile*(panel - 1)*j%stride + 1))
      end do
   end subroutine rectangle_part

   pure subroutine update_panel(left, right, lead, a)
      real(wp), contiguous, intent(in) :: left(:, :, :), right(:, :)
      integer, intent(in) :: lead
      real(wp), intent(inout) :: a(lead, tile)

      select case (kernel_level())
      case (avx512)
         call v4_panels(size(left, 3), size(left, 2), left, right, a, lead)
      case (avx2)
         call v3_panels(size(left, 3), size(left, 2), left, right, a, lead)
      case default
         call v1_panels(size(left, 3), size(left, 2), left, right, a, lead)
      end select
   end subroutine update_panel

end module nonsmooth_blocks
