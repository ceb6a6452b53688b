!> Products with a large symmetric matrix, in parts that threads can share.
!!
!! The parts depend only on the sizes, and their sums are added in a fixed order. So the results are
!! the same for any number of threads.
module nonsmooth_blocks
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_funloc, c_funptr, c_int, &
                                          c_loc, c_ptr
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: add_scaled, kernel_level
   use nonsmooth_kernels_baseline, only: v1_columns => add_symmetric_columns, &
                                         v1_projections => add_projections, &
                                         v1_panels => add_panel_products
   use nonsmooth_kernels_avx2, only: v3_columns => add_symmetric_columns, &
                                     v3_projections => add_projections, &
                                     v3_panels => add_panel_products
   use nonsmooth_kernels_avx512, only: v4_columns => add_symmetric_columns, &
                                       v4_projections => add_projections, &
                                       v4_panels => add_panel_products
   implicit none
   private
   public :: add_symmetric_product, add_weighted_projections, add_weighted_outers, tiled

   integer, parameter :: avx2 = 1, avx512 = 2
   integer, parameter :: tile = 8
   real(wp), parameter :: part_words = 3.0e5_wp  !! take several times as long as a thread's start
   integer, parameter :: most_parts = 16
   integer, parameter :: most_depth = 64  !! columns that are packed at a time

   !> A matrix of n rows and k columns, with a vector and weights.
   type :: job
      integer :: n, k, stride, parts
      type(c_ptr) :: matrix, x, weights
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

   !> The order of an array that `add_weighted_outers` may update up to order n. It is an odd number
   !! of cache lines, so that the columns do not share cache sets.
   pure integer function tiled(n)
      integer, intent(in) :: n

      tiled = tile*ior((n + tile - 1)/tile, 1)
   end function tiled

   !> y = y + A x, for a symmetric A of which only the lower triangle is read.
   pure subroutine add_symmetric_product(a, x, y)
      real(wp), contiguous, target, intent(in) :: a(:, :), x(:)
      real(wp), contiguous, intent(inout) :: y(:)

      if (size(x) == 0) return
      call add_parts(c_funloc(symmetric_part), &
                     job(size(x), size(x), size(a, 1), parts_for(size(x), size(x)/2), &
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

   !> A = A + P diag(weights) P' in the lower triangle of order n. Both extents of A are `tiled`.
   subroutine add_weighted_outers(n, p, weights, a)
      integer, intent(in) :: n
      real(wp), contiguous, target, intent(in) :: p(:, :), weights(:)
      real(wp), contiguous, intent(inout) :: a(:, :)
      real(wp), allocatable, target :: packed(:, :, :)
      type(job), target :: update
      integer :: before, i, k, panels, rows

      if (n == 0) return
      panels = (n + tile - 1)/tile
      do before = 0, size(weights) - 1, most_depth
         k = min(most_depth, size(weights) - before)
         allocate (packed(tile, k, panels))
         packed(:, :, panels) = 0
         do i = 1, panels
            rows = min(tile, n - tile*(i - 1))
            packed(:rows, :, i) = p(tile*(i - 1) + 1:tile*(i - 1) + rows, before + 1:before + k)
         end do
         update = job(panels, k, size(a, 1), parts_for(n, 2*n), c_loc(packed), c_loc(packed), &
                      c_loc(weights(before + 1)))
         call run_parts(c_funloc(update_part), c_loc(update), update%parts, a)
         deallocate (packed)
      end do
   end subroutine add_weighted_outers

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
      real(wp), pointer, contiguous :: a(:, :), x(:)
      integer :: first, last

      call c_f_pointer(what, j)
      call c_f_pointer(j%matrix, a, [j%stride, j%n])
      call c_f_pointer(j%x, x, [j%n])
      first = 4*columns_before((j%n + 3)/4, part - 1, j%parts) + 1
      last = min(4*columns_before((j%n + 3)/4, part, j%parts), j%n)
      associate (y => sums((part - 1)*j%n + 1:part*j%n))
         select case (kernel_level())
         case (avx512)
            call v4_columns(j%n, first, last, a, j%stride, x, y)
         case (avx2)
            call v3_columns(j%n, first, last, a, j%stride, x, y)
         case default
            call v1_columns(j%n, first, last, a, j%stride, x, y)
         end select
      end associate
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
      integer :: first, last

      call c_f_pointer(what, j)
      call c_f_pointer(j%matrix, packed, [tile, j%k, j%n])
      call c_f_pointer(j%weights, weights, [j%k])
      first = columns_before(j%n, part - 1, j%parts) + 1
      last = columns_before(j%n, part, j%parts)
      select case (kernel_level())
      case (avx512)
         call v4_panels(j%n, j%k, packed, weights, first, last, a, j%stride)
      case (avx2)
         call v3_panels(j%n, j%k, packed, weights, first, last, a, j%stride)
      case default
         call v1_panels(j%n, j%k, packed, weights, first, last, a, j%stride)
      end select
   end subroutine update_part

end module nonsmooth_blocks
