!> A region's place in the arena.
module nonsmooth_region_layout
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_polyhedron, only: polyhedron
   implicit none
   private
   public :: lay_out_region

contains

   subroutine lay_out_region(region, memory, n, rows, bounded, entries)
      type(polyhedron), intent(inout) :: region
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, rows
      logical, intent(in) :: bounded
      integer, intent(in), optional :: entries  !! if positive, the rows are sparse, with so many
      real(wp), pointer, contiguous :: normals(:, :)
      integer :: stored

      stored = 0
      if (present(entries)) stored = entries
      region%bounded = bounded
      region%rows = rows
      call memory%take(region%lower, merge(n, 0, bounded), "lower")
      call memory%take(region%upper, merge(n, 0, bounded), "upper")
      call memory%take(normals, n, merge(0, rows, stored > 0), "normals")
      call region%keep_rows_in(normals)
      call memory%take(region%row_lower, rows, "row_lower")
      call memory%take(region%row_upper, rows, "row_upper")
      if (stored == 0) return
      region%is_sparse = .true.
      call memory%take(region%compressed%starts, rows + 1, "row_starts")
      call memory%take(region%compressed%columns, stored, "row_columns")
      call memory%take(region%compressed%entries, stored, "row_entries")
   end subroutine lay_out_region

end module nonsmooth_region_layout
