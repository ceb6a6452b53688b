!> Taking in the caller's answer: its checks, its cut, and the best point.
module nonsmooth_evaluation
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_cuts, only: objective
   use nonsmooth_feasibility, only: adopt_slacks, choose_units, constraints_are_finite, excess_of, &
                                    note_violated_sides, penalty_of, violation_at_trial, &
                                    violation_of
   use nonsmooth_kernels, only: all_finite, columns_finite, copy, largest_size
   use nonsmooth_polyhedron, only: row_tolerance
   use nonsmooth_run, only: run_state
   use nonsmooth_status, only: need_constraint_jacobian, need_constraints, need_hessian, &
                               need_jacobian, need_pieces, need_value
   implicit none
   private
   public :: evaluation, take_answer, take_aside, keep_constraint_cuts

   !> What an answer has brought.
   type :: evaluation
      logical :: has_subgradient = .false.  !! f and run%g are finite, and their cut is stored
      logical :: is_best = .false.
      integer :: former_best = 0  !! the slot of the best point's cut before it
   end type evaluation

contains

   subroutine take_answer(run, answer)
      class(run_state), intent(inout) :: run
      type(evaluation), intent(out) :: answer
      logical :: finite

      answer%former_best = run%cuts%best
      if (asked(run, need_pieces) .and. .not. is_withheld(run)) then
         run%f = run%outer%value_of(run%pieces)
      end if
      finite = answer_is_finite(run) .and. .not. is_withheld(run)
      run%failures = merge(0, run%failures + 1, finite)
      call note_edge(run, finite)
      if (asked(run, need_constraint_jacobian)) call note_constraint_jacobian(run)
      if (asked(run, need_constraints)) call note_violated_sides(run)
      if (is_withheld(run)) then
         call keep_if_best(run, answer%is_best)
      else if (asked(run, need_value + need_pieces)) then
         run%evaluations = run%evaluations + 1
         call keep_if_best(run, answer%is_best)
         call write_line(run)
      else
         answer%is_best = all(run%x == run%best_x)
      end if
      if (.not. asked(run, need_value + need_jacobian)) return
      if (asked(run, need_jacobian)) call run%outer%subgradient(run%pieces, run%jacobian, run%g)
      if (finite) call drop_residues(run)
      call keep_cut(run, finite, answer%is_best)
      answer%has_subgradient = finite
      if (finite .and. run%first_slope == 0) then
         run%first_f = run%f
         run%first_slope = max(sum(abs(run%g)), tiny(run%f))
      end if
   end subroutine take_answer

   !> Short steps along the edge of f's domain gain next to nothing, and do not leave it.
   subroutine note_edge(run, finite)
      class(run_state), intent(inout) :: run
      logical, intent(in) :: finite
      real(wp), parameter :: real_gain = 1.0e-6_wp  !! over the size of f

      if (run%f > huge(run%f)) then
         run%at_edge = 1
      else if (.not. finite .or. run%best_f - run%f > real_gain*abs(run%f)) then
         run%at_edge = 0
      end if
   end subroutine note_edge

   !> Count a value that the method has not asked for. The cuts and the best point stay.
   subroutine take_aside(run, finite)
      class(run_state), intent(inout) :: run
      logical, intent(out) :: finite

      run%cuts%newest = 0
      finite = .false.
      if (is_withheld(run)) return
      if (asked(run, need_pieces)) run%f = run%outer%value_of(run%pieces)
      finite = answer_is_finite(run)
      if (finite .and. asked(run, need_jacobian)) then
         call run%outer%subgradient(run%pieces, run%jacobian, run%g)
      end if
      if (finite) call drop_residues(run)
      run%evaluations = run%evaluations + 1
      call write_line(run)
   end subroutine take_aside

   subroutine write_line(run)
      class(run_state), intent(inout) :: run

      if (run%kept_source > 0 .and. (run%best_violation > 0 &
                                     .or. .not. run%best_f < run%kept_f)) then
         call run%journal%add(run%evaluations, run%f, run%kept_f, 0.0_wp, run%stationarity, run%x)
      else
         call run%journal%add(run%evaluations, run%f, run%best_f, run%best_violation, &
                              run%stationarity, run%x)
      end if
   end subroutine write_line

   !> Store the trial's cuts of the constraints that it violates, or that have a multiplier.
   subroutine keep_constraint_cuts(run)
      class(run_state), intent(inout) :: run
      integer :: k, slot

      associate (cuts => run%constraint_cuts)
         do k = 1, run%sizes%nonlinear
            if (excess_of(run, k, run%constraints(k)) <= 0 .and. .not. &
                any(cuts%owners(:cuts%count) == k .and. cuts%weights(:cuts%count) /= 0)) cycle
            slot = cuts%least_useful()
            if (cuts%weights(slot) /= 0 .or. cuts%sources(slot) == run%evaluations) exit
            call cuts%put(slot, k, run%evaluations, run%x, run%constraints(k), &
                          run%constraint_jacobian(:, k))
         end do
      end associate
   end subroutine keep_constraint_cuts

   subroutine keep_cut(run, finite, improved)
      class(run_state), intent(inout) :: run
      logical, intent(in) :: finite, improved

      associate (cuts => run%cuts)
         cuts%newest = 0
         if (improved) cuts%best = 0
         if (.not. finite) return
         cuts%newest = cuts%next
         if (cuts%next == 0) cuts%newest = cuts%least_useful()
         cuts%next = 0
         call cuts%put(cuts%newest, objective, run%evaluations, run%x, run%f, run%g)
         cuts%errors(cuts%newest) = run%trial_error
         if (improved) cuts%best = cuts%newest
      end associate
   end subroutine keep_cut

   subroutine keep_if_best(run, improved)
      class(run_state), intent(inout) :: run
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
      else if (run%started == 0 .and. all(run%x == run%best_x)) then  ! the method starts again
         improved = is_finite(run%f)
      else if (violation == 0 .and. run%best_f /= run%best_f) then
         improved = is_finite(run%f)
      else if (violation == 0 .and. run%best_violation == 0) then
         improved = run%f + penalty_of(run, run%constraints) &
                    < run%best_f + penalty_of(run, run%best_constraints) + run%allowance
         if (improved) improved = run%best_f - run%f >= new_rounding(run) .or. run%f >= run%best_f
      else
         improved = violation < run%best_violation .and. (violation > 0 .or. is_finite(run%f))
      end if
      if (improved .and. run%best_source > 0 .and. run%region%rows > 0) then
         improved = run%region%contains_point(run%x, row_tolerance, run%reach)
      end if
      if (.not. improved) return

      run%best_f = run%f
      run%best_violation = violation
      run%best_source = max(run%evaluations, 1)
      call move_best(run%x, run%best_x, run%reach)
      call note_growth(run)
      call copy(run%pieces, run%best_pieces)
      call copy(run%constraints, run%best_constraints)
      if (asked(run, need_constraint_jacobian)) call adopt_slacks(run)
   end subroutine keep_if_best

   !> The rounding error that f has gained as x has outgrown all earlier best points. Along a
   !! direction in which f is flat, x would follow such errors without end.
   pure real(wp) function new_rounding(run) result(rounding)
      class(run_state), intent(in) :: run
      integer :: i

      rounding = 0
      associate (slopes => run%largest_slopes, x => run%x, reach => run%reach)
         !$omp simd reduction(+:rounding)
         do i = 1, size(x)
            rounding = rounding + slopes(i)*max(abs(x(i)) - 2*reach(i), 0.0_wp)
         end do
      end associate
      rounding = 4*eps*rounding
   end function new_rounding

   !> From this the message tells whether x has kept growing while f has hardly fallen.
   subroutine note_growth(run)
      class(run_state), intent(inout) :: run
      real(wp), parameter :: sizeable = 1.0e-2_wp

      associate (f => run%best_f, fall => abs(run%first_f - run%best_f))
         if (run%growth(2) > 0 .and. &
             abs(run%growth(1) - f) <= sizeable*min(fall, max(abs(f), 1.0_wp))) return
         run%growth = [f, largest_size(run%best_x)]
      end associate
   end subroutine note_growth

   !> A variable on which f does not depend may get a slope such as sum(p) - 1 = 2**(-53), which
   !! would give it a unit of 1e16. Such a residue of a subtraction is tiny, and has only a few
   !! digits.
   subroutine drop_residues(run)
      class(run_state), intent(inout) :: run
      real(wp), parameter :: tiny_share = 1.0e-12_wp  !! of the steepest slope, or of 100
      integer, parameter :: few_digits = 8
      real(wp) :: limit
      integer :: i

      if (all(run%largest_slopes > 0)) return
      limit = tiny_share*min(max(largest_size(run%g), largest_size(run%largest_slopes)), 100.0_wp)
      do i = 1, size(run%g)
         if (abs(run%g(i)) > limit .or. run%largest_slopes(i) > 0) cycle
         if (trailz(transfer(run%g(i), 1_int64)) >= digits(limit) - few_digits) run%g(i) = 0
      end do
   end subroutine drop_residues

   pure subroutine move_best(x, best_x, reach)
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(out) :: best_x(:)
      real(wp), contiguous, intent(inout) :: reach(:)
      integer :: i

      !$omp simd
      do i = 1, size(x)
         best_x(i) = x(i)
         reach(i) = max(reach(i), abs(x(i)))
      end do
   end subroutine move_best

   subroutine note_constraint_jacobian(run)
      class(run_state), intent(inout) :: run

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

   pure logical function is_withheld(run)
      class(run_state), intent(in) :: run

      is_withheld = run%withheld /= 0 .and. asked(run, need_value + need_pieces)
   end function is_withheld

   pure logical function asked(run, needs)
      class(run_state), intent(in) :: run
      integer, intent(in) :: needs

      asked = iand(run%request, needs) /= 0
   end function asked

   pure logical function answer_is_finite(run) result(finite)
      class(run_state), intent(in) :: run

      finite = .true.
      if (asked(run, need_value)) finite = is_finite(run%f) .and. all_finite(run%g)
      if (asked(run, need_hessian)) finite = finite .and. columns_finite(run%hessian)
      if (asked(run, need_pieces)) finite = finite .and. all_finite(run%pieces)
      if (asked(run, need_jacobian)) finite = finite .and. columns_finite(run%jacobian)
      if (asked(run, need_constraints)) finite = finite .and. constraints_are_finite(run)
   end function answer_is_finite

end module nonsmooth_evaluation
