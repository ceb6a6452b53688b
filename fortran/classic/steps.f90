!> The loop body of every classic solver, for Fortran 77 and Python alike: defaults, the feasible
!! start, the first and last lines of the output, and /STAT/.
module nonsmooth_classic_steps
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_codes, only: apply_code, equality, is_code, plain_code, tidy_code
   use nonsmooth_classic_run, only: classic_run, classic_sizes, classic_solver, iterm_bad_argument
   use nonsmooth_classic_solvers, only: make_solver
   use nonsmooth_classic_statistics, only: publish
   use nonsmooth_feasible_start, only: find_feasible_start, start_report
   use nonsmooth_kernels, only: all_finite
   use nonsmooth_polyhedron, only: no_limit
   implicit none
   private
   public :: attach, lay_out, advance, unknown

   real(wp), parameter :: unknown = 1.0e60_wp  !! F and GMAX before they have a value
   real(wp), parameter :: eps9 = 1.0e-8_wp  !! how near a limit the start counts as on it

contains

   !> Point a run and its solver at their state, or with an empty arena count its size.
   subroutine attach(memory, sizes, run, solver)
      type(arena), intent(inout) :: memory
      type(classic_sizes), intent(in) :: sizes
      type(classic_run), intent(inout) :: run
      class(classic_solver), allocatable, intent(out) :: solver

      call make_solver(sizes%solver, solver)
      if (allocated(solver)) call lay_out(memory, sizes, run, solver)
   end subroutine attach

   !> The same, for a solver that the caller has made.
   subroutine lay_out(memory, sizes, run, solver)
      type(arena), intent(inout) :: memory
      type(classic_sizes), intent(in) :: sizes
      type(classic_run), intent(inout) :: run
      class(classic_solver), intent(inout) :: solver

      run%sizes = sizes
      call solver%lay_out(memory, sizes, run%traits)
      call run%lay_out(memory)
   end subroutine lay_out

   !> Take the evaluation that was requested, if there was one, and go on to the next.
   subroutine advance(run, solver)
      type(classic_run), intent(inout) :: run
      class(classic_solver), intent(inout) :: solver

      if (run%iterm /= 0) return
      if (run%request == 0) then
         call begin(run, solver)
      else
         call solver%step(run)
      end if
      if (run%iterm /= 0) then
         call run%region%evaluate_rows(run%x, run%cf)
         call run%output%print_exit(run%stat, run%f, run%gmax, run%iterm, run%x)
      end if
      call publish(run%stat, run%published, run%traits%hessian)
   end subroutine advance

   subroutine begin(run, solver)
      type(classic_run), intent(inout) :: run
      class(classic_solver), intent(inout) :: solver
      type(start_report) :: report

      run%f = unknown
      run%gmax = unknown
      call solver%take_parameters(run)
      call run%output%print_entry()
      if (.not. (all_finite(run%x) .and. all(run%rpar == run%rpar))) then
         call run%finish(iterm_bad_argument)
      end if
      if (.not. run%region%is_whole_space()) call enter_region(run, report)
      if (run%iterm == 0) call solver%start(run, report)
   end subroutine begin

   !> Merge the codes into the limits, and find a feasible x.
   subroutine enter_region(run, report)
      type(classic_run), intent(inout) :: run
      type(start_report), intent(inout) :: report

      associate (region => run%region)
         if (region%bounded) where (plain_code(run%ix) == equality) region%lower = run%x
         call apply_code(run%ix, region%lower, region%upper)
         call apply_code(run%ic, region%row_lower, region%row_upper)
         if (.not. limits_are_valid(run)) call run%finish(iterm_bad_argument)
         if (run%iterm /= 0) return
         run%ix = tidy_code(run%ix, region%lower, region%upper)
         run%ic = tidy_code(run%ic, region%row_lower, region%row_upper)
         call find_feasible_start(region, run%x, run%traits%eps7, eps9, report)
      end associate
      run%stat%nadd = report%additions
      run%stat%nrem = report%removals
      if (.not. report%feasible) call run%finish(run%traits%iterm_infeasible)
   end subroutine enter_region

   pure logical function limits_are_valid(run) result(valid)
      type(classic_run), intent(in) :: run

      associate (region => run%region)
         valid = all(is_code(run%ix)) .and. all(is_code(run%ic)) &
                 .and. all(region%lower < no_limit .and. region%upper > -no_limit) &
                 .and. all(region%row_lower < no_limit .and. region%row_upper > -no_limit) &
                 .and. region%rows_are_finite()
      end associate
   end function limits_are_valid

end module nonsmooth_classic_steps
