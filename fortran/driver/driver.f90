!> The loop body that every method of `minimize` and `minimax` runs in: the feasible start, the
!! budget, the endings that need no method, and the last word on success.
module nonsmooth_driver
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_divergence, only: has_diverged
   use nonsmooth_evaluation, only: evaluation, take_answer, take_aside
   use nonsmooth_feasibility, only: is_outside, violation_of
   use nonsmooth_interruption, only: forget_interruption, interrupt_after, was_interrupted
   use nonsmooth_kernels, only: all_finite, copy
   use nonsmooth_method, only: method
   use nonsmooth_methods, only: make_method
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_outcomes, only: probing, refuted, verified
   use nonsmooth_policy, only: affords_probes, full_bundle, largeness
   use nonsmooth_polyhedron, only: row_tolerance
   use nonsmooth_retry, only: retry
   use nonsmooth_run, only: run_sizes
   use nonsmooth_status, only: budget_spent, infeasible, need_pieces, need_subproblem, need_value, &
                               not_finite, running, stalled, success, unbounded
   use nonsmooth_stopping_test, only: final_verdict, forget_evidence, gather_evidence, &
                                      estimate_noise, is_uninformative, &
                                      is_crawling, is_estimating_noise, is_verifying, &
                                      lay_out_test, &
                                      look_for_proof, observe, probes_aside, rests_at_zero, &
                                      show_limits, tested_run, undo_verdict
   implicit none
   private
   public :: attach, set_defaults, advance, conclude, reopen

   real(wp), parameter :: default_tol = 1.0e-8_wp
   !> Steps shrink at least by half after each failure, so this many span all the digits of x.
   integer, parameter :: most_failures = 64
   integer, parameter :: most_revisions = 30

contains

   !> Point a run and its method at their state, or with an empty arena count its size.
   subroutine attach(memory, sizes, run, solver)
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(tested_run), intent(inout) :: run
      class(method), allocatable, intent(out) :: solver

      call make_method(sizes, solver)
      if (.not. allocated(solver)) return
      run%sizes = sizes
      call solver%lay_out(memory, sizes, run%needs)
      call run%lay_out(memory, merge(full_bundle(sizes%n), 0, affords_probes(sizes%n)))
      call lay_out_test(run, memory)
   end subroutine attach

   subroutine set_defaults(run, solver)
      type(tested_run), intent(inout) :: run
      class(method), intent(inout) :: solver

      run%status = running
      run%tol = default_tol
      run%max_evaluations = huge(1)
      run%max_iterations = huge(1)
      run%stationarity = 1
      run%constraint_unit = 1
      call solver%set_defaults(run)
   end subroutine set_defaults

   !> Take the answer to the last request, if there was one, and go on to the next.
   subroutine advance(run, solver)
      type(tested_run), intent(inout) :: run
      class(method), intent(inout) :: solver
      logical :: finite, is_repeated

      call forget_interruption()
      if (run%seconds_left > 0) call interrupt_after(run%seconds_left)
      run%cuts%merges = 0
      if (run%is_stepping /= 0) then
         run%is_stepping = 0
         call run%start_again(run%best_x)
         return
      else if (run%is_revised /= 0) then
         call start_afresh(run)
         return
      end if
      if (run%status /= running) return
      if (run%request == 0) then
         call begin(run)
         if (run%status == running) call vet_request(run)
         return
      end if

      run%is_stepping = 1
      call retry(run, is_repeated)
      if (is_repeated) then
         continue
      else if (probes_aside(run)) then
         call take_aside(run, finite)
         if (is_estimating_noise(run)) then
            call go_on_estimating_noise(run)
         else
            run%iterations = run%iterations + 1
            call go_on_verifying(run, finite)
         end if
      else
         call take_step(run, solver)
      end if
      if (run%status == running) call vet_request(run)
      if (run%status /= running) call conclude(run)
      run%is_stepping = 0
   end subroutine advance

   subroutine take_step(run, solver)
      type(tested_run), intent(inout) :: run
      class(method), intent(inout) :: solver
      type(cut_store) :: stores(2)
      type(evaluation) :: answer
      logical :: is_probe

      ! A method sees only the slots that it has asked for.
      is_probe = is_verifying(run)
      stores = [run%cuts, run%constraint_cuts]
      if (.not. is_probe) call run%cuts%restrict(run%needs%cuts)
      if (.not. is_probe) call run%constraint_cuts%restrict(run%needs%constraint_cuts)
      if (run%request /= need_subproblem) then
         call take_answer(run, answer)
         call observe(run, answer)
      else
         call show_limits(run)
      end if
      if (run%started == 0) then
         call start(run, solver)
      else if (has_diverged(run)) then
         call run%finish(unbounded)
      else if (is_probe) then
         run%iterations = run%iterations + 1
         call go_on_verifying(run, run%failures == 0)
      else if (run%failures >= most_failures) then
         call run%finish(not_finite)
      else
         call solver%step(run)
      end if
      run%cuts = stores(1)
      run%constraint_cuts = stores(2)

      if (was_interrupted()) then
         call run%start_again(run%best_x)
      else if (.not. (is_probe .or. run%needs%has_exact_model)) then
         call end_excursion(run)
         if (run%started /= 0) call oversee(run)
      end if
   end subroutine take_step

   !> A method that was started beside a saddle goes back there if it has ended no lower.
   subroutine end_excursion(run)
      type(tested_run), intent(inout) :: run
      logical :: is_back

      if (run%kept_source == 0 .or. any(run%status == [running, unbounded])) return
      call run%take_best_back(is_back)
      if (is_back) call run%start_again(run%best_x)
   end subroutine end_excursion

   !> At run%x, without the cuts and the test's conclusions, which have misled the run.
   subroutine start_afresh(run)
      type(tested_run), intent(inout) :: run

      run%is_revised = 0
      run%revisions = run%revisions + 1
      run%failures = 0
      call forget_evidence(run)
      call run%start_again((run%x))
      if (run%revisions > most_revisions) call run%finish(stalled)
      if (run%status == running) call vet_request(run)
      if (run%status /= running) call conclude(run)
   end subroutine start_afresh

   subroutine go_on_estimating_noise(run)
      type(tested_run), intent(inout) :: run
      logical :: has_found

      call estimate_noise(run, has_found)
      if (is_estimating_noise(run) .or. run%status == running) return
      if (has_found .and. run%status == stalled .and. .not. affords_probes(run%sizes%n)) then
         call run%start_again(run%best_x)
      else
         call oversee(run)
      end if
   end subroutine go_on_estimating_noise

   !> After a method's step. A claim of success is verified, and so is a stall, which may only be
   !! for want of evidence.
   subroutine oversee(run)
      type(tested_run), intent(inout) :: run
      logical :: passed

      if (run%best_violation > 0 .or. run%cuts%count == 0) return
      if (run%kept_source > 0) then
         if (.not. run%best_f < run%kept_f - run%limits%error) return
         run%kept_source = 0
      end if
      if (run%status == running .and. is_uninformative(run)) call run%finish(stalled)
      if (run%status == running .and. largeness(run%sizes%n) == 0) then
         call look_for_proof(run, passed)
         if (passed .or. rests_at_zero(run)) call run%finish(success)
      end if
      if (run%status == running .and. is_crawling(run)) call run%finish(stalled)
      if (all(run%status /= [running, success, stalled])) return
      if (run%failures > 0 .and. run%status /= success) return
      call estimate_noise(run, passed)
      if (run%status /= running) call go_on_verifying(run, .true.)
   end subroutine oversee

   subroutine go_on_verifying(run, finite)
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: finite  !! the answer to a probe
      integer :: outcome

      call gather_evidence(run, finite, outcome)
      run%status = running
      run%request = run%full_request()
      run%cuts%next = 0
      if (outcome == refuted) run%started = 0
      if (outcome == probing .or. outcome == refuted) return
      run%failures = 0
      ! The pieces' QP may have lost its digits to what the run had learned far from here.
      if (outcome /= verified .and. run%sizes%pieces > 0 .and. run%revisions == 0 &
          .and. run%first_f - run%best_f > run%limits%error .and. .not. is_uninformative(run)) then
         run%x = run%best_x
         call start_afresh(run)
         return
      end if
      call run%finish(merge(success, stalled, outcome == verified))
   end subroutine go_on_verifying

   subroutine begin(run)
      type(tested_run), intent(inout) :: run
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
      run%request = run%full_request()
   end subroutine begin

   subroutine start(run, solver)
      type(tested_run), intent(inout) :: run
      class(method), intent(inout) :: solver
      real(wp) :: violation

      violation = violation_of(run, run%constraints)
      if (run%failures > 0 .and. is_outside(run)) violation = max(violation, tiny(violation))
      if (run%failures > 0 .and. (violation == 0 .or. violation == huge(violation)) &
          .and. .not. run%needs%finds_domain) then
         call run%finish(not_finite)
         return
      end if
      run%started = 1
      call solver%start(run)
   end subroutine start

   !> Go on with a run that its budget or its caller has ended.
   subroutine reopen(run)
      type(tested_run), intent(inout) :: run

      run%status = running
      run%request = run%withdrawn
      if (is_finite(run%best_f) .and. run%cuts%count > 0) call undo_verdict(run)
      call vet_request(run)
      if (run%status /= running) call conclude(run)
   end subroutine reopen

   subroutine vet_request(run)
      type(tested_run), intent(inout) :: run

      if (run%iterations >= run%max_iterations .and. run%started /= 0) then
         call run%finish(budget_spent)
      else if (run%evaluations >= run%max_evaluations &
               .and. iand(run%request, need_value + need_pieces) /= 0) then
         call run%finish(budget_spent)
      else if (.not. all_finite(run%x)) then
         call run%finish(stalled)
      else
         call run%region%clip(run%x)
         call keep_to_rows(run)
      end if
   end subroutine vet_request

   !> No point that misses a row becomes the best, and one whose terms are all but 0 allows no
   !! rounding error of a step.
   subroutine keep_to_rows(run)
      type(tested_run), intent(inout) :: run
      logical :: feasible

      if (run%region%rows == 0 .or. run%region%is_sparse) return
      if (iand(run%request, need_value + need_pieces) == 0) return
      if (run%region%contains_point(run%x, row_tolerance, run%reach)) return
      call move_to_nearest_point(run%region, run%x, feasible)
   end subroutine keep_to_rows

   !> Complete the certificate of a run that has ended. The test alone grants success.
   subroutine conclude(run)
      type(tested_run), intent(inout) :: run
      logical :: passed, is_back

      passed = .false.
      call run%take_best_back(is_back)
      if (is_back) then  ! should the run be reopened
         run%x = run%best_x
         run%withdrawn = run%full_request()
         run%started = 0
      end if
      if (run%cuts%count > 0 .and. is_finite(run%best_f)) call final_verdict(run, passed)
      if (passed .and. any(run%status == [success, stalled, budget_spent])) then
         run%status = success
      else if (any(run%status == [success, stalled])) then
         run%status = merge(not_finite, stalled, run%failures > 0)
      end if
      if (run%status == not_finite .and. run%at_edge /= 0 .and. is_finite(run%best_f)) then
         run%status = stalled
      end if
   end subroutine conclude

end module nonsmooth_driver
