!> Taking in the caller's answer: its checks, its cut, and the best point.
module nonsmooth_answers
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_cuts, only: objective
   use nonsmooth_feasibility, only: adopt_slacks, choose_units, constraints_are_finite, &
                                    price_of_excess, violation_at_trial, violation_of
   use nonsmooth_kernels, only: all_finite, columns_finite, copy
   use nonsmooth_polyhedron, only: row_tolerance
   use nonsmooth_run, only: run_state
   use nonsmooth_status, only: need_constraint_jacobian, need_constraints, need_hessian, &
                               need_jacobian, need_pieces, need_value
   use nonsmooth_yardstick, only: error_measure
   implicit none
   private
   public :: take_answer, has_diverged

contains

   subroutine take_answer(run)
      type(run_state), intent(inout) :: run
      logical :: finite, improved

      if (asked(run, need_pieces)) run%f = largest_piece(run)
      finite = answer_is_finite(run)
      run%failures = merge(0, run%failures + 1, finite)
      if (asked(run, need_constraint_jacobian)) call note_constraint_jacobian(run)
      if (asked(run, need_value + need_pieces)) then
         run%evaluations = run%evaluations + 1
         if (finite .and. asked(run, need_value)) call look_for_concavity(run)
         call keep_if_best(run, improved)
         if (asked(run, need_value)) call keep_cut(run, finite, improved)
         call run%journal%add(run%evaluations, run%f, run%best_f, run%best_violation, &
                              run%stationarity, run%x)
      else
         improved = all(run%x == run%best_x)
      end if
      if (finite .and. asked(run, need_value)) call note_slopes(run, run%g, improved)
      if (finite .and. asked(run, need_jacobian)) then
         call note_slopes(run, run%jacobian(:, highest(run)), improved)
      end if
      if (is_finite(run%best_f)) then
         call run%yardstick%choose_f_scale(run%first_f, run%best_f, run%tol, run%evaluations)
      end if
   end subroutine take_answer

   !> Compare the new cut with the best point's, each at the other's point. With many variables
   !! that is no longer cheap beside an iteration, so it is done only now and then.
   subroutine look_for_concavity(run)
      type(run_state), intent(inout) :: run
      real(wp), parameter :: rounding = 1.0e-10_wp
      integer, parameter :: many = 200, period = 7
      real(wp) :: above

      if (run%yardstick%nonconvex /= 0 .or. run%cuts%best == 0) return
      if (run%sizes%n > many .and. mod(run%evaluations, period) /= 0) return
      above = max(run%cuts%value_at(run%cuts%best, run%x) - run%f, &
                  run%f - run%best_f + dot_product(run%g, run%best_x - run%x))
      if (above > run%yardstick%limits(error_measure) + rounding*abs(run%f)) then
         run%yardstick%nonconvex = 1
      end if
   end subroutine look_for_concavity

   subroutine keep_cut(run, finite, improved)
      type(run_state), intent(inout) :: run
      logical, intent(in) :: finite, improved

      associate (cuts => run%cuts)
         cuts%newest = 0
         if (improved) cuts%best = 0
         if (.not. finite) return
         cuts%newest = cuts%next
         if (cuts%next == 0) cuts%newest = cuts%least_useful()
         cuts%next = 0
         call cuts%put(cuts%newest, objective, run%evaluations, run%x, run%f, run%g)
         if (improved) cuts%best = cuts%newest
      end associate
   end subroutine keep_cut

   !> The slopes at a wild trial point say nothing about the variables' units.
   subroutine note_slopes(run, g, at_best)
      type(run_state), intent(inout) :: run
      real(wp), contiguous, intent(in) :: g(:)
      logical, intent(in) :: at_best

      if (run%first_slope == 0) then
         run%first_f = run%f
         run%first_slope = max(sum(abs(g)), tiny(g))
      end if
      if (at_best) call run%yardstick%note_slopes_at_best(g, run%x, run%first_x)
      if (at_best .or. run%f - run%first_f <= abs(run%first_f) + abs(run%first_f - run%best_f)) then
         call run%yardstick%note_subgradient(g, run%best_x)
      end if
   end subroutine note_slopes

   !> f has fallen, and an unbounded variable has grown, beyond any choice of units.
   pure logical function has_diverged(run)
      type(run_state), intent(in) :: run
      real(wp), parameter :: beyond_units = 1.0e15_wp
      real(wp) :: length

      has_diverged = run%best_source > 0 .and. run%best_violation == 0
      if (.not. has_diverged .or. run%best_f < -huge(1.0_wp)) return
      has_diverged = run%first_f - run%best_f > beyond_units*(abs(run%first_f) + run%first_slope)
      if (.not. has_diverged) return
      length = beyond_units*max(1.0_wp, maxval(abs(run%first_x)))
      if (run%region%bounded) then
         has_diverged = any((run%best_x > length .and. run%region%upper >= huge(length)) &
                            .or. (run%best_x < -length .and. run%region%lower <= -huge(length)))
      else
         has_diverged = any(abs(run%best_x) > length)
      end if
   end function has_diverged

   subroutine keep_if_best(run, improved)
      type(run_state), intent(inout) :: run
      logical, intent(out) :: improved
      real(wp) :: violation

      if (asked(run, need_constraint_jacobian)) then
         violation = violation_at_trial(run)
      else
         violation = violation_of(run, run%constraints)
      end if
      ! The slacks and units may have changed since the best point was found.
      if (run%best_source > 0) run%best_violation = violation_of(run, run%best_constraints)
      if (run%best_source == 0) then
         improved = .true.
      else if (run%started == 0) then  ! a run that goes on from a checkpoint's best point
         improved = is_finite(run%f)
      else if (violation == 0 .and. run%best_violation == 0) then
         improved = run%f + price_of_excess(run, run%constraints) &
                    < run%best_f + price_of_excess(run, run%best_constraints)
      else
         improved = violation < run%best_violation .and. (violation > 0 .or. is_finite(run%f))
      end if
      if (improved .and. run%best_source > 0 .and. run%region%rows > 0) then
         improved = run%region%contains_point(run%x, row_tolerance, run%reach)
      end if
      if (.not. improved) return

      if (run%best_source > 0) then
         call run%yardstick%note_move(run%x, run%f, run%best_x, run%best_f, run%first_x, &
                                      run%evaluations)
      end if
      run%best_f = run%f
      run%best_violation = violation
      run%best_source = run%evaluations
      call copy(run%x, run%best_x)
      call widen(run%reach, run%x)
      call copy(run%pieces, run%best_pieces)
      call copy(run%constraints, run%best_constraints)
      if (asked(run, need_constraint_jacobian)) call adopt_slacks(run)
   end subroutine keep_if_best

   pure subroutine widen(reach, x)
      real(wp), contiguous, intent(inout) :: reach(:)
      real(wp), contiguous, intent(in) :: x(:)
      integer :: i

      !$omp simd
      do i = 1, size(x)
         reach(i) = max(reach(i), abs(x(i)))
      end do
   end subroutine widen

   subroutine note_constraint_jacobian(run)
      type(run_state), intent(inout) :: run

      if (.not. constraints_are_finite(run)) return
      if (run%best_source == 0) then
         call choose_units(run)
      else if (all(run%x == run%best_x)) then
         call adopt_slacks(run)
      end if
      ! f may be undefined outside the feasible set, so the way back in is no string of failures.
      if (run%failures > 1) then
         if (violation_at_trial(run) > 0) run%failures = 1
      end if
   end subroutine note_constraint_jacobian

   pure logical function asked(run, needs)
      type(run_state), intent(in) :: run
      integer, intent(in) :: needs

      asked = iand(run%request, needs) /= 0
   end function asked

   pure integer function highest(run)
      type(run_state), intent(in) :: run

      if (run%absolute /= 0) then
         highest = maxloc(abs(run%pieces), 1)
      else
         highest = maxloc(run%pieces, 1)
      end if
   end function highest

   !> It is NaN if any piece is.
   pure real(wp) function largest_piece(run) result(f)
      type(run_state), intent(in) :: run

      if (any(run%pieces /= run%pieces)) then
         f = sum(run%pieces)
      else
         f = run%pieces(highest(run))
         if (run%absolute /= 0) f = abs(f)
      end if
   end function largest_piece

   pure logical function answer_is_finite(run) result(finite)
      type(run_state), intent(in) :: run

      finite = .true.
      if (asked(run, need_value)) finite = is_finite(run%f) .and. all_finite(run%g)
      if (asked(run, need_hessian)) finite = finite .and. columns_finite(run%hessian)
      if (asked(run, need_pieces)) finite = finite .and. all_finite(run%pieces)
      if (asked(run, need_jacobian)) finite = finite .and. columns_finite(run%jacobian)
      if (asked(run, need_constraints)) finite = finite .and. constraints_are_finite(run)
   end function answer_is_finite

end module nonsmooth_answers
