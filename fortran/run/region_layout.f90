!> A region's place in the arena.
module nonsmooth_region_layout
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_polyhedron, only: polyhedron
   implicit none
   private
   public :: lay_out_region

contains

   subroutine lay_out_region(region, memory, n, rows, bounded)
      type(polyhedron), intent(inout) :: region
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, rows
      logical, intent(in) :: bounded
      real(wp), pointer, contiguous :: normals(:, :)

      region%bounded = bounded
      region%rows = rows
      call memory%take(region%lower, merge(n, 0, bounded), "lower")
      call memory%take(region%upper, merge(n, 0, bounded), "upper")
      call memory%take(normals, n, rows, "normals")
      call region%keep_rows_in(normals)
      call memory%take(region%row_lower, rows, "row_lower")
      call memory%take(region%row_upper, rows, "row_upper")
   end subroutine lay_out_region

end module nonsmooth_region_layout
