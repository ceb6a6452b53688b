!> The step of the bundle phase: a QP with the constraints' cuts as rows.
module nonsmooth_constrained_planning
   use nonsmooth_kinds, only: wp
   use nonsmooth_constrained_state, only: constrained_state
   use nonsmooth_constraint_rows, only: relaxation
   use nonsmooth_kernels, only: norm
   use nonsmooth_linearization, only: next_penalty
   use nonsmooth_metric_proposal, only: solve_within_max_step
   use nonsmooth_sqp_constants, only: longest_credible_step
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: pose, solve_subproblem, adopt_step

contains

   !> Point the QP at the cuts of f and at the rows.
   subroutine pose(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(in) :: run

      call self%model%pose(run)
      self%rows%region%bounded = run%region%bounded
      self%rows%region%lower => run%region%lower
      self%rows%region%upper => run%region%upper
      self%model%problem%region = self%rows%region
   end subroutine pose

   !> It leaves the step in the model, and the multipliers in the rows.
   subroutine solve_subproblem(self, run, solved)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: solved
      type(relaxation) :: relaxed

      relaxed%share = self%p%share
      associate (model => self%model)
         do while (relaxed%is_open)
            call self%rows%set_limits(run, relaxed, model%x_is_feasible)
            call solve_within_max_step(self)
            call self%rows%take_solution(run, model%qp, model%s%decrease, model%s%square, &
                                         norm(model%step/self%units) > longest_credible_step &
                                         *max(norm(model%centre/self%units), self%p%length), &
                                         relaxed)
         end do
      end associate
      self%p%share = relaxed%share
      solved = relaxed%is_solved
   end subroutine solve_subproblem

   !> The QP's multipliers go into the penalty parameters, and the model's predicted decrease
   !! becomes that of the penalty function.
   subroutine adopt_step(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: k

      run%cuts%stamps(self%p%centre_slot) = run%evaluations + 1
      self%penalties = next_penalty(self%penalties, self%rows%multipliers)
      do k = 1, run%sizes%nonlinear
         if (self%rows%is_flat(k)) cycle
         self%model%s%decrease = self%model%s%decrease + self%p%share*self%penalties(k) &
                                 *self%rows%shortfall(run, k, self%rows%values(k))
      end do
   end subroutine adopt_step

end module nonsmooth_constrained_planning
