!> The classic solvers as Python calls them, in the manner of driver_entry.f90.
module nonsmooth_classic_entry
   use, intrinsic :: iso_c_binding, only: c_char, c_double, c_f_pointer, c_int, c_int64_t, c_loc
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_arena, only: arena, name_length
   use nonsmooth_classic_run, only: classic_run, classic_sizes, classic_solver
   use nonsmooth_classic_steps, only: advance, attach
   implicit none
   private
   public :: state_words, prepare, locate, step

   integer, parameter :: size_count = 6  !! components of classic_sizes
   integer, parameter :: header_words = 8

   type :: header
      integer(int64) :: words
      type(classic_sizes) :: sizes
   end type header

contains

   subroutine state_words(sizes, words) bind(c, name="nonsmooth_classic_state_words")
      integer(c_int), intent(in) :: sizes(size_count)
      integer(c_int64_t), intent(out) :: words
      type(arena) :: counter

      call count_parts(sizes, counter)
      words = counter%used
   end subroutine state_words

   subroutine prepare(sizes, state) bind(c, name="nonsmooth_classic_prepare")
      integer(c_int), intent(in) :: sizes(size_count)
      real(c_double), target, intent(inout) :: state(header_words)
      type(header), pointer :: head

      call c_f_pointer(c_loc(state), head)
      head%sizes = transfer(sizes, head%sizes)
      call state_words(sizes, head%words)
   end subroutine prepare

   subroutine locate(sizes, name, place) bind(c, name="nonsmooth_classic_locate")
      integer(c_int), intent(in) :: sizes(size_count)
      character(kind=c_char), intent(in) :: name(name_length)
      integer(c_int64_t), intent(out) :: place(5)
      type(arena) :: counter

      call counter%search_for(name)
      call count_parts(sizes, counter)
      place = counter%place_found()
   end subroutine locate

   subroutine step(state, request) bind(c, name="nonsmooth_classic_step")
      real(c_double), target, intent(inout) :: state(header_words)
      integer(c_int), intent(out) :: request
      type(header), pointer :: head
      type(arena) :: memory
      type(classic_run) :: run
      class(classic_solver), allocatable :: solver

      call c_f_pointer(c_loc(state), head)
      call memory%lend(c_loc(state), head%words)
      memory%used = header_words
      call attach(memory, head%sizes, run, solver)
      call advance(run, solver)
      request = run%request
   end subroutine step

   !> For an unknown solver the count is 0.
   subroutine count_parts(sizes, counter)
      integer(c_int), intent(in) :: sizes(size_count)
      type(arena), intent(inout) :: counter
      type(classic_run) :: run
      class(classic_solver), allocatable :: solver

      counter%used = header_words
      call attach(counter, transfer(sizes, run%sizes), run, solver)
      if (.not. allocated(solver)) counter%used = 0
   end subroutine count_parts

end module nonsmooth_classic_entry
