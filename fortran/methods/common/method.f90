!> What the driver asks of a method.
!!
!! A method is made anew at every step: it holds only views, which `lay_out` points at its state.
!! `start` and `step` each end by setting run%x and run%request, or by calling run%finish.
module nonsmooth_method
   use nonsmooth_arena, only: arena
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: method

   type, abstract :: method
   contains
      !> Take the method's state from the arena, and say what it needs of the run. Options are
      !! parts with names, which the caller may overwrite after `set_defaults`.
      procedure(layout), deferred :: lay_out
      procedure(action), deferred :: set_defaults
      !> run%x satisfies the bounds and linear constraints, and has its values and derivatives
      !! (but no Hessian). They are finite, unless x violates a nonlinear constraint.
      procedure(action), deferred :: start
      !> The request has been answered, at run%x moved into its bounds. Unless run%failures > 0,
      !! the best point is up to date, and after need_value the cut is in slot run%cuts%newest.
      procedure(action), deferred :: step
   end type method

   abstract interface
      subroutine layout(self, memory, sizes, needs)
         import :: arena, method, method_needs, run_sizes
         implicit none
         class(method), intent(inout) :: self
         type(arena), intent(inout) :: memory
         type(run_sizes), intent(in) :: sizes
         type(method_needs), intent(out) :: needs
      end subroutine layout

      subroutine action(self, run)
         import :: tested_run, method
         implicit none
         class(method), intent(inout) :: self
         type(tested_run), intent(inout) :: run
      end subroutine action
   end interface

end module nonsmooth_method
