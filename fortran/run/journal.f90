!> A line for each of the latest evaluations. The caller empties it into the run's history.
module nonsmooth_journal
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   implicit none
   private
   public :: journal

   integer, parameter :: line_length = 7, most_lines = 512

   type :: journal
      integer, pointer :: count => null()
      real(wp), pointer, contiguous :: lines(:, :) => null()
   contains
      procedure, non_overridable :: lay_out, add, is_full
   end type journal

contains

   subroutine lay_out(self, memory)
      class(journal), intent(inout) :: self
      type(arena), intent(inout) :: memory

      call memory%take(self%count, "journal_count")
      call memory%take(self%lines, line_length, most_lines, "journal")
   end subroutine lay_out

   !> Of x it keeps the first and the last variable, which are all of a path in the plane.
   subroutine add(self, evaluation, f, best_f, best_violation, stationarity, x)
      class(journal), intent(inout) :: self
      integer, intent(in) :: evaluation
      real(wp), intent(in) :: f, best_f, best_violation, stationarity, x(:)

      self%count = min(self%count + 1, most_lines)
      self%lines(:, self%count) = [real(evaluation, wp), f, best_f, best_violation, stationarity, &
                                   x(1), x(size(x))]
   end subroutine add

   pure logical function is_full(self)
      class(journal), intent(in) :: self

      is_full = self%count == most_lines
   end function is_full

end module nonsmooth_journal
