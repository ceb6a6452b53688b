!> One call of a classic solver: its arguments, requests and results, in the caller's memory.
module nonsmooth_classic_run
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_codes, only: marked_code
   use nonsmooth_classic_printing, only: printer
   use nonsmooth_classic_statistics, only: counter_count, counters
   use nonsmooth_feasible_start, only: start_report
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_qp, only: qp_solver
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_symmetric, only: packed_size
   implicit none
   private
   public :: classic_sizes, solver_traits, classic_run, classic_solver, default_to

   ! ITERM of the bundle and variable metric methods.
   integer, parameter, public :: x_settled = 1, f_settled = 2, target_reached = 3, optimal = 4
   integer, parameter, public :: evaluations_spent = 11, iterations_spent = 12
   integer, parameter, public :: subproblem_failed = -2, no_descent = -10
   ! ITERM for endings that the original lacks.
   integer, parameter, public :: iterm_not_finite = -30
   integer, parameter, public :: iterm_bad_argument = -31, iterm_no_memory = -32

   !> These fix the layout. Python passes them in this order.
   type :: classic_sizes
      integer :: solver
      integer :: edition
      integer :: n
      integer :: na  !! as the caller gave it
      integer :: bounds  !! 1 if NB > 0, else 0
      integer :: rows  !! NC
   end type classic_sizes

   type :: solver_traits
      character(4) :: name
      integer :: integers, reals  !! the lengths of IPAR and RPAR
      integer :: iterm_infeasible
      real(wp) :: eps7  !! of the feasible start
      logical :: hessian = .false.  !! it may ask for one, and counts NFH
      integer :: pieces = 0
      integer :: print_edition = 0  !! if its lines are not those of the edition called
   end type solver_traits

   type :: classic_run
      type(classic_sizes) :: sizes
      type(solver_traits) :: traits

      ! The arguments. Before `start`, the codes are merged into the region's limits. At the end
      ! they carry the marks of the last working set.
      integer, pointer, contiguous :: ipar(:) => null(), ix(:) => null(), ic(:) => null()
      real(wp), pointer, contiguous :: rpar(:) => null()
      integer, pointer :: option => null()  !! IHES or IEXT
      type(polyhedron) :: region

      ! The trial point and its evaluation. At the end x, f and pieces are the result.
      integer, pointer :: request => null()  !! the bits of nonsmooth_status
      real(wp), pointer, contiguous :: x(:) => null(), g(:) => null()
      real(wp), pointer :: f => null()
      real(wp), pointer, contiguous :: hessian(:) => null()  !! packed
      real(wp), pointer, contiguous :: pieces(:) => null(), jacobian(:, :) => null()  !! (n, pieces)

      integer, pointer :: iterm => null()  !! 0 while the run lasts
      real(wp), pointer :: gmax => null()
      real(wp), pointer, contiguous :: cf(:) => null()
      type(counters), pointer :: stat => null()  !! of this run alone; the solver counts
      type(counters), pointer :: published => null()  !! as last copied to /STAT/
      type(printer) :: output
   contains
      procedure, non_overridable :: lay_out => lay_out_run, finish, mark, mark_working_set
   end type classic_run

   !> Like a `method`, a solver holds only views, and each of `start` and `step` ends by setting
   !! run%x and run%request, or by calling run%finish.
   type, abstract :: classic_solver
   contains
      procedure(layout), deferred :: lay_out
      !> Write the edition's defaults into run%ipar and run%rpar, and IPRNT into run%output%level.
      procedure(action), deferred :: take_parameters
      !> run%x is feasible, and nothing has been evaluated.
      procedure(beginning), deferred :: start
      procedure(action), deferred :: step
   end type classic_solver

   abstract interface
      subroutine layout(self, memory, sizes, traits)
         import :: arena, classic_sizes, classic_solver, solver_traits
         implicit none
         class(classic_solver), intent(inout) :: self
         type(arena), intent(inout) :: memory
         type(classic_sizes), intent(in) :: sizes
         type(solver_traits), intent(out) :: traits
      end subroutine layout

      subroutine action(self, run)
         import :: classic_run, classic_solver
         implicit none
         class(classic_solver), intent(inout) :: self
         type(classic_run), intent(inout) :: run
      end subroutine action

      subroutine beginning(self, run, feasible_start)
         import :: classic_run, classic_solver, start_report
         implicit none
         class(classic_solver), intent(inout) :: self
         type(classic_run), intent(inout) :: run
         type(start_report), intent(in) :: feasible_start
      end subroutine beginning
   end interface

   !> A parameter that is not positive takes its default.
   interface default_to
      module procedure default_integer, default_real
   end interface default_to

contains

   !> `sizes` and `traits` must be set.
   subroutine lay_out_run(self, memory)
      class(classic_run), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, pointer, contiguous :: stat(:)

      associate (n => self%sizes%n, rows => self%sizes%rows, pieces => self%traits%pieces)
         call memory%take(self%ipar, self%traits%integers, "ipar")
         call memory%take(self%rpar, self%traits%reals, "rpar")
         call memory%take(self%option, "option")
         call memory%take(self%ix, n*self%sizes%bounds, "ix")
         call memory%take(self%ic, rows, "ic")
         call lay_out_region(self%region, memory, n, rows, self%sizes%bounds /= 0)
         call memory%take(self%request, "request")
         call memory%take(self%x, n, "x")
         call memory%take(self%f, "f")
         call memory%take(self%g, n, "g")
         call memory%take(self%hessian, packed_size(merge(n, 0, self%traits%hessian)), "hessian")
         call memory%take(self%pieces, pieces, "pieces")
         call memory%take(self%jacobian, n, pieces, "jacobian")
         call memory%take(self%iterm, "iterm")
         call memory%take(self%gmax, "gmax")
         call memory%take(self%cf, rows, "cf")
         call memory%take(stat, counter_count, "stat")
         if (associated(stat)) call c_f_pointer(c_loc(stat), self%stat)
         call c_f_pointer(memory%record(storage_size(self%published)), self%published)
         call self%output%lay_out(memory, n, self%traits%name, &
                                  merge(self%traits%print_edition, self%sizes%edition, &
                                        self%traits%print_edition > 0))
      end associate
   end subroutine lay_out_run

   !> End the run. The solver leaves its result in x, f, gmax and, if it has them, pieces.
   subroutine finish(self, iterm)
      class(classic_run), intent(inout) :: self
      integer, intent(in) :: iterm

      self%iterm = iterm
      self%request = 0
   end subroutine finish

   !> Mark an active limit in IX or IC.
   subroutine mark(self, item, upper)
      class(classic_run), intent(inout) :: self
      integer, intent(in) :: item  !! j for constraint j, -i for variable i
      logical, intent(in) :: upper

      if (item > 0) self%ic(item) = marked_code(self%ic(item), upper)
      if (item < 0) self%ix(-item) = marked_code(self%ix(-item), upper)
   end subroutine mark

   !> Mark the limits that were active in the last subproblem.
   subroutine mark_working_set(self, qp)
      class(classic_run), intent(inout) :: self
      type(qp_solver), intent(in) :: qp
      integer :: r

      if (self%region%is_whole_space()) return
      do r = 1, qp%s%size
         associate (item => qp%items(r), upper => qp%signs(r) < 0)
            if (item > qp%bound_item(0)) then
               call self%mark(qp%bound_item(0) - item, upper)
            else if (item > qp%row_item(0)) then
               call self%mark(item - qp%row_item(0), upper)
            end if
         end associate
      end do
   end subroutine mark_working_set

   pure subroutine default_integer(parameter, default)
      integer, intent(inout) :: parameter
      integer, intent(in) :: default

      if (parameter <= 0) parameter = default
   end subroutine default_integer

   pure subroutine default_real(parameter, default)
      real(wp), intent(inout) :: parameter
      real(wp), intent(in) :: default

      if (parameter <= 0) parameter = default
   end subroutine default_real

end module nonsmooth_classic_run
