!> The lines that IPRNT asks for. They wait in a buffer, since Python must print them itself.
module nonsmooth_classic_printing
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_editions, only: guide, report
   use nonsmooth_classic_statistics, only: counters
   implicit none
   private
   public :: printer

   integer, parameter :: line_length = 96
   integer, parameter :: per_line = 5  !! components of x
   integer, parameter :: spare_lines = 16  !! for all but x that one step of a solver prints

   type :: printer
      character(4) :: name = ""
      integer :: edition = 0
      integer, pointer :: level => null()  !! IPRNT
      integer, pointer :: count => null()  !! of the lines that wait; the caller clears it
      character(line_length), pointer, contiguous :: lines(:) => null()
   contains
      procedure, non_overridable :: lay_out, shows_progress, print_entry, print_progress, print_exit
   end type printer

contains

   subroutine lay_out(self, memory, n, name, edition)
      class(printer), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, edition
      character(*), intent(in) :: name
      real(wp), pointer, contiguous :: words(:, :)

      self%name = name
      self%edition = edition
      call memory%take(self%level, "iprnt")
      call memory%take(self%count, "line_count")
      call memory%take(words, line_length*storage_size("a")/storage_size(1.0_wp), &
                       spare_lines + n/per_line, "lines", unset=.true.)
      if (associated(words)) call c_f_pointer(c_loc(words), self%lines, [size(words, 2)])
   end subroutine lay_out

   pure logical function shows_progress(self)
      class(printer), intent(in) :: self

      shows_progress = abs(self%level) > 1
   end function shows_progress

   subroutine print_entry(self)
      class(printer), intent(inout) :: self

      if (self%shows_progress()) call add(self, " ENTRY TO "//trim(self%name)//" :")
   end subroutine print_entry

   !> The line of one iteration.
   subroutine print_progress(self, stat, f, gmax)
      class(printer), intent(inout) :: self
      type(counters), intent(in) :: stat
      real(wp), intent(in) :: f, gmax

      if (self%shows_progress()) call add(self, status_line(self%edition, stat, f, gmax))
   end subroutine print_progress

   subroutine print_exit(self, stat, f, gmax, iterm, x)
      class(printer), intent(inout) :: self
      type(counters), intent(in) :: stat
      real(wp), intent(in) :: f, gmax, x(:)
      integer, intent(in) :: iterm
      character(line_length) :: line
      character(:), allocatable :: label
      integer :: first

      if (self%level == 0) return
      if (self%level /= 1) call add(self, " EXIT FROM "//trim(self%name)//" :")
      write (line, "(a, '  ITERM=', i3)") trim(status_line(self%edition, stat, f, gmax)), iterm
      call add(self, line)
      if (self%level > 0) return
      label = " X ="
      if (self%edition == report .or. self%edition == guide) label = " X="
      do first = 1, size(x), per_line
         write (line, "(a, *(d15.7))") label, x(first:min(first + per_line - 1, size(x)))
         call add(self, line)
         label(:) = ""
      end do
   end subroutine print_exit

   function status_line(edition, stat, f, gmax) result(line)
      integer, intent(in) :: edition
      type(counters), intent(in) :: stat
      real(wp), intent(in) :: f, gmax
      character(line_length) :: line
      character(:), allocatable :: form

      select case (edition)
      case (report)
         form = "(' NIT=', i4, '  NFV=', i4, '  NFG=', i4, '  F=', d15.8, '  G=', d11.4)"
      case (guide)
         form = "(' NIT=', i5, '  NFV=', i5, '  NFG=', i5, '  F=', g16.9, '  G=', e10.3)"
      case default
         form = "(' NIT=', i5, '  NFV=', i5, '  NFG=', i5, '  F =', d15.8, '  G =', d11.4)"
      end select
      write (line, form) stat%nit, stat%nfv, stat%nfg, f, gmax
   end function status_line

   subroutine add(self, line)
      type(printer), intent(inout) :: self
      character(*), intent(in) :: line

      self%count = min(self%count + 1, size(self%lines))
      self%lines(self%count) = line
   end subroutine add

end module nonsmooth_classic_printing
