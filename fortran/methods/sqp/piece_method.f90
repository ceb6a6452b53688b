!> `minimax` and `least_absolute` without nonlinear constraints: the SQP method, and if the pieces
!! turn out to have kinks of their own, the default bundle method on f as a whole.
module nonsmooth_piece_method
   use nonsmooth_arena, only: arena
   use nonsmooth_metric_bundle, only: metric_bundle
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_sqp, only: has_kinks, is_stuck, sqp_method
   use nonsmooth_status, only: not_finite, stalled
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: piece_method

   type, extends(metric_bundle) :: piece_method
      type(sqp_method) :: sqp
   contains
      procedure :: lay_out, start, step
   end type piece_method

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(piece_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call self%metric_bundle%lay_out(memory, sizes, needs)
      call self%sqp%lay_out(memory, sizes, needs)
      self%sqp%max_step => self%max_step
   end subroutine lay_out

   subroutine start(self, run)
      class(piece_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: next

      if (self%model%root(1, 1) /= 0) self%sqp%uses_bundle = 1  ! a warm start from one
      if (self%sqp%uses_bundle /= 0) then
         call self%metric_bundle%start(run)
      else
         call self%sqp%begin(run, next)
         call follow(self, run, next)
      end if
   end subroutine start

   subroutine step(self, run)
      class(piece_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: next

      if (self%sqp%uses_bundle /= 0) then
         call self%metric_bundle%step(run)
      else
         call self%sqp%step(run, next)
         call follow(self, run, next)
      end if
   end subroutine step

   subroutine follow(self, run, next)
      type(piece_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(in) :: next

      if (next == has_kinks) call self%sqp%hand_over(run)
      if (next == is_stuck) call run%finish(merge(not_finite, stalled, run%failures > 0))
   end subroutine follow

end module nonsmooth_piece_method
