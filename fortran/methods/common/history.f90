!> The lowest value as it stood at earlier times, which are spaced geometrically.
module nonsmooth_history
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   implicit none
   private
   public :: progress_log

   integer, parameter :: marks_per_doubling = 16
   integer, parameter :: marks = marks_per_doubling*(digits(1) + 1)

   type :: progress_log
      integer, pointer :: steps => null()  !! the method's evaluations, without finite differences
      real(wp), pointer, contiguous :: levels(:) => null()
   contains
      procedure, non_overridable :: lay_out, note, gain_since
   end type progress_log

contains

   subroutine lay_out(self, memory)
      class(progress_log), intent(inout) :: self
      type(arena), intent(inout) :: memory

      call memory%take(self%steps, "limited_steps")
      call memory%take(self%levels, marks)
   end subroutine lay_out

   !> Count a step, after which the lowest value is f.
   subroutine note(self, f)
      class(progress_log), intent(inout) :: self
      real(wp), intent(in) :: f
      integer :: first

      first = 1
      if (self%steps > 0) first = mark(real(self%steps, wp)) + 1
      self%steps = self%steps + 1
      self%levels(first:mark(real(self%steps, wp))) = f
   end subroutine note

   !> How far the lowest value has fallen, to f, since the run had this share of its steps.
   pure real(wp) function gain_since(self, share, f) result(gain)
      class(progress_log), intent(in) :: self
      real(wp), intent(in) :: share, f

      gain = self%levels(mark(max(share*self%steps, 1.0_wp))) - f
   end function gain_since

   pure integer function mark(step)
      real(wp), intent(in) :: step

      mark = 1 + int(log(step)*(marks_per_doubling/log(2.0_wp)))
   end function mark

end module nonsmooth_history
