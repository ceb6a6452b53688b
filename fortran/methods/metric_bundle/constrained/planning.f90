!> The step of the smooth and the bundle phase: a QP with the constraints' cuts as rows.
!!
!! Rows that contradict each other are relaxed. First that is put down to errors in the gradients of
!! dependent constraints, and then the step is asked to remove only a share of the violations.
module nonsmooth_constrained_planning
   use nonsmooth_kinds, only: wp
   use nonsmooth_constrained_constants, only: disagreements, least_share, longest_credible_step
   use nonsmooth_constrained_state, only: constrained_state, smooth_phase
   use nonsmooth_kernels, only: norm
   use nonsmooth_metric_proposal, only: solve_within_max_step
   use nonsmooth_penalty, only: follow_multipliers
   use nonsmooth_qp, only: qp_failed, qp_infeasible
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: pose, solve_subproblem, adopt_step

   integer, parameter :: most_rounds = 60  !! QPs for one step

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
      real(wp) :: span(run%sizes%n), play
      logical :: widened
      integer :: round

      span = 0
      play = 0
      self%rows%opened = 0
      solved = .false.
      do round = 1, most_rounds
         call self%rows%set_limits(run, self%p%share, play, span, self%p%phase /= smooth_phase)
         associate (first => self%rows%linear + 1, region => self%rows%region)
            self%model%x_is_feasible = all(region%row_lower(first:) <= 0 &
                                           .and. region%row_upper(first:) >= 0)
         end associate
         if (self%p%phase == smooth_phase) then
            call self%model%solve()
         else
            call solve_within_max_step(self)
         end if
         if (self%model%qp%s%status == qp_failed) return
         if (self%model%qp%s%status == qp_infeasible .or. is_incredible(self)) then
            call relax(self, run, play, span)
            if (self%p%share < least_share) return
            cycle
         end if
         call self%rows%take_multipliers(run, self%model%qp, solved)
         if (.not. solved) cycle
         call widen_span(self, run, span, widened)
         if (.not. widened) return
      end do
   end subroutine solve_subproblem

   !> Near a stationary point of a violation, such as the centre of a ball, the linearizations ask
   !! for an absurd step. It is theirs, and not f's, if it is long in spite of f.
   pure logical function is_incredible(self)
      class(constrained_state), intent(in) :: self

      associate (model => self%model)
         is_incredible = .not. self%p%centre_is_feasible .and. model%s%decrease < model%s%square/2 &
                         .and. norm(model%step/self%units) &
                         > longest_credible_step*max(norm(model%centre/self%units), self%p%length)
      end associate
   end function is_incredible

   subroutine relax(self, run, play, span)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(inout) :: play, span(:)
      integer :: k

      if (any(self%rows%bends /= 0)) then
         self%rows%bends = 0
      else if (play == 0) then
         play = disagreements(1)
         if (any(run%constraint_jacobian_error > 0)) span = max(span, self%rows%last_move)
      else if (play < disagreements(2) .and. &
               any([(self%rows%is_equality(run, k), k=1, run%sizes%nonlinear)])) then
         play = min(8*play, disagreements(2))
      else if (any(self%rows%margins > self%rows%roundings)) then
         self%rows%margins = self%rows%margins/16
      else
         self%p%share = self%p%share/4
      end if
   end subroutine relax

   !> Inexact gradients of dependent constraints enclose a thin wedge, which stops the step although
   !! the constraints do not. It shows in multipliers so large that the errors matter. The rows then
   !! give way by their errors over the span of the step, until that grows no more.
   subroutine widen_span(self, run, span, widened)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(inout) :: span(:)
      logical, intent(out) :: widened
      real(wp) :: wider(size(span)), before, after
      integer :: k

      wider = max(span, abs(self%model%step))
      before = 0
      after = 0
      do k = 1, run%sizes%nonlinear
         if (run%constraint_jacobian_error(k) == 0 .or. self%rows%multipliers(k) == 0) cycle
         before = before + abs(self%rows%multipliers(k))*self%rows%error_over(run, k, span)
         after = after + abs(self%rows%multipliers(k))*self%rows%error_over(run, k, wider)
         if (all(span == 0)) after = after + abs(self%rows%multipliers(k))*self%rows%roundings(k)
      end do
      widened = after > 2*before .and. after > self%model%s%square/10
      if (widened) span = max(wider, epsilon(span)*abs(self%model%centre), tiny(span))
   end subroutine widen_span

   !> The QP's multipliers go into the penalty parameters, and the model's predicted decrease
   !! becomes that of the penalty function.
   subroutine adopt_step(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: k

      run%cuts%stamps(self%p%centre_slot) = run%evaluations + 1
      call follow_multipliers(self)
      do k = 1, run%sizes%nonlinear
         if (self%rows%is_flat(k)) cycle
         self%model%s%decrease = self%model%s%decrease + self%p%share*self%penalties(k) &
                                 *self%rows%shortfall(run, k, self%rows%values(k))
      end do
   end subroutine adopt_step

end module nonsmooth_constrained_planning
