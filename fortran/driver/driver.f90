!> The loop body that every method of `minimize` and `minimax` runs in: the feasible start, the
!! budget, the endings that need no method, and the last word on success.
module nonsmooth_driver
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_answers, only: has_diverged, take_answer
   use nonsmooth_arena, only: arena
   use nonsmooth_certify, only: certify
   use nonsmooth_feasibility, only: violation_of
   use nonsmooth_kernels, only: all_finite, copy
   use nonsmooth_method, only: method
   use nonsmooth_methods, only: make_method
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_run, only: run_sizes, run_state
   use nonsmooth_status, only: budget_spent, infeasible, need_constraint_jacobian, &
                               need_constraints, need_jacobian, need_pieces, need_value, &
                               not_finite, running, stalled, success, unbounded
   use nonsmooth_verdict, only: judge
   implicit none
   private
   public :: attach, set_defaults, advance, conclude, reopen

   real(wp), parameter :: default_tol = 1.0e-8_wp
   !> Steps shrink at least by half after each failure, so this many span all the digits of x.
   integer, parameter :: most_failures = 64

contains

   !> Point a run and its method at their state, or with an empty arena count its size.
   subroutine attach(memory, sizes, run, solver)
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(run_state), intent(inout) :: run
      class(method), allocatable, intent(out) :: solver

      call make_method(sizes, solver)
      if (.not. allocated(solver)) return
      run%sizes = sizes
      call solver%lay_out(memory, sizes, run%needs)
      call run%lay_out(memory)
   end subroutine attach

   subroutine set_defaults(run, solver)
      type(run_state), intent(inout) :: run
      class(method), intent(inout) :: solver

      run%status = running
      run%tol = default_tol
      run%max_evaluations = huge(1)
      run%max_iterations = huge(1)
      run%stationarity = 1
      run%yardstick%f_scale = 1
      run%constraint_unit = 1
      call solver%set_defaults(run)
   end subroutine set_defaults

   !> Take the answer to the last request, if there was one, and go on to the next.
   subroutine advance(run, solver)
      type(run_state), intent(inout) :: run
      class(method), intent(inout) :: solver

      run%cuts%merges = 0
      if (run%status /= running) return
      if (run%request == 0) then
         call begin(run)
         if (run%status == running) call vet_request(run)
         return
      end if

      call take_answer(run)
      if (run%started == 0) then
         call start(run, solver)
      else if (has_diverged(run)) then
         call run%finish(unbounded)
      else if (run%failures >= most_failures) then
         call run%finish(not_finite)
      else
         call solver%step(run)
      end if

      if (run%status == running) call vet_request(run)
      if (run%status /= running) call conclude(run)
   end subroutine advance

   subroutine begin(run)
      type(run_state), intent(inout) :: run
      logical :: feasible

      call move_to_nearest_point(run%region, run%x, feasible)
      if (run%best_source == 0) then  ! a run that goes on from a checkpoint has its own
         call copy(run%x, run%first_x)
         call copy(run%x, run%best_x)
      end if
      if (.not. feasible) then
         call run%finish(infeasible)
         return
      end if
      run%request = merge(need_pieces + need_jacobian, need_value, run%sizes%pieces > 0)
      if (run%sizes%nonlinear > 0) then
         run%request = run%request + need_constraints + need_constraint_jacobian
      end if
   end subroutine begin

   subroutine start(run, solver)
      type(run_state), intent(inout) :: run
      class(method), intent(inout) :: solver
      real(wp) :: violation

      violation = violation_of(run, run%constraints)
      if (run%failures > 0 .and. (violation == 0 .or. violation == huge(violation))) then
         call run%finish(not_finite)
         return
      end if
      run%started = 1
      call solver%start(run)
   end subroutine start

   !> Go on with a run that its budget or its caller has ended.
   subroutine reopen(run)
      type(run_state), intent(inout) :: run

      run%status = running
      run%request = run%withdrawn
      call vet_request(run)
      if (run%status /= running) call conclude(run)
   end subroutine reopen

   subroutine vet_request(run)
      type(run_state), intent(inout) :: run

      if (run%iterations >= run%max_iterations .and. run%started /= 0) then
         call run%finish(budget_spent)
      else if (run%evaluations >= run%max_evaluations &
               .and. iand(run%request, need_value + need_pieces) /= 0) then
         call run%finish(budget_spent)
      else if (.not. all_finite(run%x)) then
         call run%finish(stalled)
      else
         call run%region%clip(run%x)
      end if
   end subroutine vet_request

   !> Complete the certificate of a run that has ended. The verdict alone grants success.
   subroutine conclude(run)
      type(run_state), intent(inout) :: run
      logical :: passed

      passed = .false.
      if (run%cuts%count > 0 .and. is_finite(run%best_f)) then
         ! A method that can get no further is at rest.
         if (run%status == stalled) then
            call run%yardstick%choose_f_scale(run%first_f, run%best_f, run%tol, huge(1))
         end if
         call judge(run, passed)
         if (.not. (passed .or. run%needs%weighs_cuts)) call certify(run, passed)
      end if
      if (all(run%status /= [success, stalled, budget_spent])) return
      if (passed) then
         run%status = success
      else if (run%status /= budget_spent) then
         run%status = merge(not_finite, stalled, run%failures > 0)
      end if
   end subroutine conclude

end module nonsmooth_driver
