!> The driver's side of the composite method, whose steps the caller takes.
!!
!! The caller writes each trial point itself. To claim success it writes cuts, weights, multipliers,
!! `model_decrease`, and in g the size of each variable's slopes. It then makes
!! the request need_subproblem.
module nonsmooth_composite
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_method, only: method
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: need_subproblem, success
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: composite_method

   type, extends(method) :: composite_method
   contains
      procedure :: lay_out, set_defaults, step
      procedure :: start => step
   end type composite_method

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(composite_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      associate (unused => self, nor => memory)
         ! The best point's cut, the newest, and the aggregate.
         needs = method_needs(cuts=3, constraint_cuts=sizes%nonlinear, weighs_cuts=.true., &
                              is_lean=.true., has_exact_model=.true.)
      end associate
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(composite_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      associate (unused => self)
         run%model_decrease = huge(1.0_wp)
      end associate
   end subroutine set_defaults

   subroutine step(self, run)
      class(composite_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: passed

      passed = .false.
      if (run%request == need_subproblem) then
         call run%report_subgradient(run%g)
         call run%report_centre(run%best_f)
         call run%may_stop(passed, in_full=.true.)
      end if
      run%request = run%full_request()
      if (passed) then
         call run%finish(success)
      else
         call set_defaults(self, run)
         call run%renew_x_scale()
         run%cuts%weights = 0
         if (run%cuts%count > 0) run%cuts%weights(run%cuts%lowest()) = 1
      end if
   end subroutine step

end module nonsmooth_composite
