!> A whole solve for a Fortran 77 caller, with the routines that the program has linked.
!!
!! The state is allocated here, so the caller's work arrays are never touched.
module nonsmooth_classic_linked_call
   use, intrinsic :: iso_c_binding, only: c_intptr_t, c_loc
   use, intrinsic :: iso_fortran_env, only: int64, output_unit
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_run, only: classic_run, classic_sizes, classic_solver, &
                                    iterm_bad_argument, iterm_no_memory
   use nonsmooth_classic_steps, only: advance, lay_out, unknown
   use nonsmooth_classic_user_routines, only: der, fun, funder, hes
   use nonsmooth_kernels, only: copy
   use nonsmooth_status, only: need_hessian, need_jacobian, need_pieces, need_value
   implicit none
   private
   public :: linked_call, stack_words, write_back

   integer, parameter :: stack_words = 4096  !! the state of a small problem needs no allocation

   !> For one `solve`. After it, the run and the solver stay readable, if it `has_state`.
   type :: linked_call
      logical :: has_state = .false.
      real(wp), allocatable :: heap(:)
      real(wp), pointer, contiguous :: point(:)  !! a copy of x, which the user may overwrite
      type(classic_run) :: run
   contains
      procedure, non_overridable :: solve
   end type linked_call

   interface
      !> Each library has its own, from the folder editions/.
      integer function nonsmooth_linked_edition()
         implicit none
      end function nonsmooth_linked_edition
   end interface

   !> Store a value only if it is new: a caller who needs no default may pass a constant.
   interface write_back
      module procedure write_back_integer, write_back_real, write_back_three, write_back_four
   end interface write_back

contains

   ! The arrays have the caller's sizes, which may be 0 or 1 for those that it does not need.
   ! allow(assumed-size)
   subroutine solve(self, solver, stack, id, nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, &
                    ipar, rpar, f, gmax, iterm, option, iprnt)
      class(linked_call), target, intent(inout) :: self
      class(classic_solver), intent(inout) :: solver  !! of the kind `id`
      real(wp), target, intent(out) :: stack(stack_words)
      integer, intent(in) :: id, nf, na, nb, nc
      integer, intent(inout) :: ix(nf*min(nb, 1)), ic(nc)
      real(wp), intent(inout) :: x(nf), cf(nc), rpar(*)
      real(wp), intent(in) :: xl(size(ix)), xu(size(ix)), cl(nc), cu(nc), cg(nf, nc)
      integer, intent(inout) :: ipar(*)
      real(wp), intent(out) :: f, gmax
      integer, intent(out) :: iterm
      integer, intent(in), optional :: option  !! IHES or IEXT
      integer, intent(in), optional :: iprnt  !! if IPAR does not hold it

      f = unknown
      gmax = unknown
      iterm = iterm_bad_argument
      if (nf < 1) return
      iterm = iterm_no_memory
      call place_state(self, solver, stack, &
                       classic_sizes(id, nonsmooth_linked_edition(), nf, max(na, 0), &
                                     merge(1, 0, nb > 0), max(nc, 0)))
      if (.not. self%has_state) return

      associate (run => self%run, region => self%run%region)
         call copy(x, run%x)
         call copy_parameters(size(run%ipar), size(run%rpar), ipar, rpar, run%ipar, run%rpar)
         if (present(option)) run%option = option
         if (present(iprnt)) run%output%level = iprnt
         if (region%bounded) then
            run%ix = ix
            region%lower = xl
            region%upper = xu
         end if
         if (region%rows > 0) then
            run%ic = ic
            region%row_lower = cl
            region%row_upper = cu
            call region%set_rows(cg)
         end if
         call loop(run, solver, nf, self%point)
         call copy(run%x, x)
         f = run%f
         gmax = run%gmax
         iterm = run%iterm
         call return_parameters(size(run%ipar), size(run%rpar), run%ipar, run%rpar, ipar, rpar)
         if (region%is_whole_space()) return
         cf = run%cf
         call write_back(ix, run%ix)
         call write_back(ic, run%ic)
      end associate
   end subroutine solve

   pure subroutine copy_parameters(integers, reals, ipar, rpar, own_ipar, own_rpar)
      integer, intent(in) :: integers, reals, ipar(integers)
      real(wp), intent(in) :: rpar(reals)
      integer, intent(out) :: own_ipar(integers)
      real(wp), intent(out) :: own_rpar(reals)

      own_ipar = ipar
      own_rpar = rpar
   end subroutine copy_parameters

   pure subroutine return_parameters(integers, reals, own_ipar, own_rpar, ipar, rpar)
      integer, intent(in) :: integers, reals, own_ipar(integers)
      real(wp), intent(in) :: own_rpar(reals)
      integer, intent(inout) :: ipar(integers)
      real(wp), intent(inout) :: rpar(reals)

      call write_back(ipar, own_ipar)
      call write_back(rpar, own_rpar)
   end subroutine return_parameters

   !> On the stack if it fits there, and so without counting it first.
   subroutine place_state(self, solver, stack, sizes)
      type(linked_call), target, intent(inout) :: self
      class(classic_solver), intent(inout) :: solver
      real(wp), target, intent(out) :: stack(stack_words)
      type(classic_sizes), intent(in) :: sizes
      integer, parameter :: word_bytes = 8, line_words = 8
      real(wp), pointer, contiguous :: words(:)
      type(arena) :: memory
      integer(int64) :: length
      integer :: attempt, status, skip

      words => stack
      do attempt = 1, 2
         length = size(words, kind=int64) - line_words
         skip = int(modulo(-transfer(c_loc(words), 0_c_intptr_t)/word_bytes, &
                           int(line_words, c_intptr_t)))
         call memory%lend(c_loc(words(skip + 1)), length)
         call lay_out(memory, sizes, self%run, solver)
         call memory%take(self%point, sizes%n)
         self%has_state = memory%used <= length
         if (self%has_state) exit
         allocate (self%heap(memory%used + line_words), stat=status)
         if (status /= 0) return
         words => self%heap
         memory%used = 0
         memory%gaps = 0
      end do
      call memory%clear()
   end subroutine place_state

   !> The solver's limits on iterations and evaluations bound this loop.
   subroutine loop(run, solver, n, x)
      type(classic_run), intent(inout) :: run
      class(classic_solver), intent(inout) :: solver
      integer, intent(in) :: n
      real(wp), intent(out) :: x(n)
      integer :: k

      do while (run%iterm == 0)
         call advance(run, solver)
         do k = 1, run%output%count
            write (output_unit, "(a)") trim(run%output%lines(k))
         end do
         run%output%count = 0
         if (run%iterm /= 0) exit
         call copy(run%x, x)
         if (iand(run%request, need_value) /= 0) call funder(n, x, run%f, run%g)
         if (iand(run%request, need_hessian) /= 0) call hes(n, x, run%hessian)
         if (run%traits%pieces > 0) then
            call evaluate_pieces(run%request, n, run%traits%pieces, x, run%pieces, run%jacobian)
         end if
      end do
   end subroutine loop

   subroutine evaluate_pieces(request, n, m, x, pieces, jacobian)
      integer, value :: request, n, m
      real(wp), intent(in) :: x(n)
      real(wp), intent(inout) :: pieces(m), jacobian(n, m)
      integer :: k

      do k = 1, m
         if (iand(request, need_pieces) /= 0) call fun(n, k, x, pieces(k))
         if (iand(request, need_jacobian) /= 0) call der(n, k, x, jacobian(:, k))
      end do
   end subroutine evaluate_pieces

   elemental subroutine write_back_integer(argument, value)
      integer, intent(inout) :: argument
      integer, intent(in) :: value

      if (argument /= value) argument = value
   end subroutine write_back_integer

   elemental subroutine write_back_real(argument, value)
      real(wp), intent(inout) :: argument
      real(wp), intent(in) :: value

      if (argument /= value .and. value == value) argument = value
   end subroutine write_back_real

   subroutine write_back_three(first, second, third, values)
      integer, intent(inout) :: first, second, third
      integer, intent(in) :: values(3)

      call write_back(first, values(1))
      call write_back(second, values(2))
      call write_back(third, values(3))
   end subroutine write_back_three

   subroutine write_back_four(first, second, third, fourth, values)
      real(wp), intent(inout) :: first, second, third, fourth
      real(wp), intent(in) :: values(4)

      call write_back(first, values(1))
      call write_back(second, values(2))
      call write_back(third, values(3))
      call write_back(fourth, values(4))
   end subroutine write_back_four

end module nonsmooth_classic_linked_call
