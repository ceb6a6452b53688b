!> The driver as Python calls it. A run's whole state is one array of reals, zero at first, that
!! begins with a header; `state_words` says how long it must be.
module nonsmooth_driver_entry
   use, intrinsic :: iso_c_binding, only: c_char, c_double, c_f_pointer, c_f_procpointer, &
                                          c_int, c_int64_t, c_loc, c_null_funptr, &
                                          c_null_ptr, c_ptr
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_arena, only: arena, name_length
   use nonsmooth_driver, only: advance, attach, conclude, reopen, set_defaults
   use nonsmooth_method, only: method
   use nonsmooth_run, only: run_sizes
   use nonsmooth_status, only: need_value, running
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: state_words, prepare, locate, step, halt, resume, run_compiled, open_state

   integer, parameter :: size_count = 8  !! components of run_sizes
   integer, parameter :: header_words = 8

   type :: header
      integer(int64) :: words
      type(run_sizes) :: sizes
   end type header

   abstract interface
      real(c_double) function compiled_objective(n, x, g, data) bind(c)
         import :: c_double, c_int, c_ptr
         implicit none
         integer(c_int), value :: n
         real(c_double), intent(in) :: x(n)
         real(c_double), intent(out) :: g(n)
         type(c_ptr), value :: data
      end function compiled_objective
   end interface

contains

   !> The length of the state; 0 for an unknown method.
   subroutine state_words(sizes, words) bind(c, name="nonsmooth_state_words")
      integer(c_int), intent(in) :: sizes(size_count)
      integer(c_int64_t), intent(out) :: words
      type(arena) :: counter
      type(tested_run) :: run
      class(method), allocatable :: solver

      counter%used = header_words
      call attach(counter, named(sizes), run, solver)
      words = merge(counter%used, 0_int64, allocated(solver))
   end subroutine state_words

   !> Write the header and the defaults.
   subroutine prepare(sizes, state) bind(c, name="nonsmooth_prepare")
      integer(c_int), intent(in) :: sizes(size_count)
      real(c_double), target, intent(inout) :: state(header_words)
      type(header), pointer :: head
      type(tested_run) :: run
      class(method), allocatable :: solver

      call c_f_pointer(c_loc(state), head)
      head%sizes = named(sizes)
      call state_words(sizes, head%words)
      call open_state(state, run, solver)
      call set_defaults(run, solver)
   end subroutine prepare

   !> Where a part lies: its offset in words (-1 if there is none), 1 if it holds integers, its
   !! rank, and its two extents.
   subroutine locate(sizes, name, place) bind(c, name="nonsmooth_locate")
      integer(c_int), intent(in) :: sizes(size_count)
      character(kind=c_char), intent(in) :: name(name_length)  !! ended by a null if shorter
      integer(c_int64_t), intent(out) :: place(5)
      type(arena) :: counter
      type(tested_run) :: run
      class(method), allocatable :: solver

      call counter%search_for(name)
      counter%used = header_words
      call attach(counter, named(sizes), run, solver)
      place = counter%place_found()
   end subroutine locate

   subroutine step(state, request) bind(c, name="nonsmooth_step")
      real(c_double), target, intent(inout) :: state(header_words)
      integer(c_int), intent(out) :: request
      type(tested_run) :: run
      class(method), allocatable :: solver

      call open_state(state, run, solver)
      call advance(run, solver)
      request = run%request
   end subroutine step

   !> End a run from outside, and complete its certificate.
   subroutine halt(state, status) bind(c, name="nonsmooth_halt")
      real(c_double), target, intent(inout) :: state(header_words)
      integer(c_int), intent(in) :: status
      type(tested_run) :: run
      class(method), allocatable :: solver

      call open_state(state, run, solver)
      if (run%status /= running) return
      call run%finish(status)
      call conclude(run)
   end subroutine halt

   subroutine resume(state, request) bind(c, name="nonsmooth_reopen")
      real(c_double), target, intent(inout) :: state(header_words)
      integer(c_int), intent(out) :: request
      type(tested_run) :: run
      class(method), allocatable :: solver

      call open_state(state, run, solver)
      call reopen(run)
      request = run%request
   end subroutine resume

   !> Answer requests for f and g with a C function. It returns after any other request, when
   !! the journal is full, or after `seconds`, so that Python can notice Ctrl-C.
   subroutine run_compiled(state, addresses, seconds) bind(c, name="nonsmooth_run_compiled")
      real(c_double), target, intent(inout) :: state(header_words)
      integer(c_int64_t), intent(in) :: addresses(2)  !! of the function and of its data
      real(c_double), intent(in) :: seconds
      procedure(compiled_objective), pointer :: objective
      type(tested_run) :: run
      class(method), allocatable :: solver
      real(c_double), allocatable :: x(:)  ! a copy, which the function may overwrite
      integer(int64) :: begun, now, rate

      call c_f_procpointer(transfer(addresses(1), c_null_funptr), objective)
      call open_state(state, run, solver)
      allocate (x(run%sizes%n))
      call system_clock(begun, rate)
      do while (run%request == need_value .and. .not. run%journal%is_full())
         x(:) = run%x
         run%f = objective(run%sizes%n, x, run%g, transfer(addresses(2), c_null_ptr))
         call advance(run, solver)
         if (run%started == 0) exit  ! the step may have been interrupted
         call system_clock(now)
         if (now - begun >= seconds*rate) exit
      end do
   end subroutine run_compiled

   subroutine open_state(state, run, solver)
      real(c_double), target, intent(inout) :: state(header_words)
      type(tested_run), intent(inout) :: run
      class(method), allocatable, intent(out) :: solver
      type(header), pointer :: head
      type(arena) :: memory

      call c_f_pointer(c_loc(state), head)
      call memory%lend(c_loc(state), head%words)
      memory%used = header_words
      call attach(memory, head%sizes, run, solver)
   end subroutine open_state

   pure type(run_sizes) function named(sizes)
      integer(c_int), intent(in) :: sizes(size_count)

      named = run_sizes(sizes(1), sizes(2), sizes(3), sizes(4), sizes(5), sizes(6), sizes(7), &
                        sizes(8))
   end function named

end module nonsmooth_driver_entry
