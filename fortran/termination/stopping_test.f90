!> A run as its method sees it: with a stopping test, which it can inform and ask, but not change.
!!
!! A method reports its steps, and asks `may_stop` when its model predicts less than the tolerance.
!! It then ends the run with `success`. That is a claim, which the driver has verified.
module nonsmooth_stopping_test
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_certify, only: weigh_cuts
   use nonsmooth_concavity, only: compare_heights, compare_with_cut
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_evaluation, only: evaluation
   use nonsmooth_feasibility, only: add_constraint_slopes
   use nonsmooth_noise, only: noise_estimation
   use nonsmooth_outcomes, only: probing, refuted, undecided, verified
   use nonsmooth_policy, only: affords_probes, asks_proof, largeness
   use nonsmooth_run, only: run_state
   use nonsmooth_saddle, only: saddle_check
   use nonsmooth_scales, only: by_differences, by_noise, error_measure, radius_measure, scales, &
                               slope_measure
   use nonsmooth_slow_progress, only: slow_progress_test
   use nonsmooth_snapshot, only: snapshot
   use nonsmooth_stall, only: progress
   use nonsmooth_stationarity, only: cut_radius, no_evidence, stationarity_test
   use nonsmooth_status, only: need_constraint_jacobian, stalled
   use nonsmooth_termination_constants, only: noise_allowance
   use nonsmooth_valley_search, only: find_free, valley_search
   use nonsmooth_verification, only: seek_proof, verification
   implicit none
   private
   public :: tested_run, verdict
   ! For the driver.
   public :: lay_out_test, show_limits, observe, is_verifying, gather_evidence, final_verdict
   public :: is_uninformative, is_crawling, probes_aside, forget_evidence
   public :: is_estimating_noise, estimate_noise, rests_at_zero, look_for_proof, undo_verdict

   !> What the test asks just now. It is the method's own copy.
   type :: test_limits
      real(wp) :: tolerance  !! the decrease of f that is no longer worth a step
      real(wp) :: rounding  !! the error of f at the best point, from rounding or noise
      real(wp) :: f_scale  !! the unit of f; it is positive
      real(wp) :: error, radius
      real(wp) :: slope  !! for sum(abs(residual)*x_scale)
      logical :: is_nonconvex  !! a cut has been seen to lie above f
      logical :: is_noisy  !! noise or differences set the tolerance, and probes will end the run
      logical :: is_in_valley  !! the method has been started again, so that it can `whiten`
      logical :: trusts_far_cuts  !! they count as near ones: see `report_probe`
   end type test_limits

   !> The outcome of a test. Each measure is over its limit.
   type :: verdict
      real(wp) :: error = 0, slope = 0, radius = 0
      logical :: is_balanced = .true.  !! the slopes cancel as exactly as is asked
   end type verdict

   type, extends(run_state) :: tested_run
      type(test_limits) :: limits
      type(progress), pointer :: progress => null()
      type(scales), private :: scale
      type(stationarity_test), private :: test
      type(valley_search), private :: search
      type(saddle_check), private :: saddle
      type(snapshot), private :: untested
      type(noise_estimation), private :: estimation
      type(slow_progress_test), pointer, private :: speed => null()
      type(verification), pointer, private :: proof => null()
      real(wp), pointer, contiguous, private :: words(:) => null()  !! all of the test's state
   contains
      ! What a method may know.
      procedure, non_overridable :: x_scale, renew_x_scale, radius_of, step_radius
      ! What it reports.
      procedure, non_overridable :: report_step, report_prediction, report_heights, report_probe
      procedure, non_overridable :: report_subgradient, report_slope, report_centre
      ! What it asks.
      procedure, non_overridable :: may_stop, seek_certificate, whiten
   end type tested_run

contains

   subroutine lay_out_test(run, memory)
      type(tested_run), intent(inout) :: run
      type(arena), intent(inout) :: memory
      integer(int64) :: mark

      mark = memory%used
      call run%scale%lay_out(memory, run)
      call run%test%lay_out(memory, run)
      call run%search%lay_out(memory, run%sizes%n)
      call run%saddle%lay_out(memory)
      call run%untested%lay_out(memory, run)
      call run%estimation%lay_out(memory, run%sizes%n)
      call c_f_pointer(memory%record(storage_size(run%progress)), run%progress)
      call c_f_pointer(memory%record(storage_size(run%speed)), run%speed)
      call c_f_pointer(memory%record(storage_size(run%proof)), run%proof)
      run%words => memory%taken_since(mark)
   end subroutine lay_out_test

   !> Drop the cuts and all that the test has concluded. What the caller has told it stays.
   subroutine forget_evidence(run)
      type(tested_run), intent(inout) :: run
      real(wp) :: kept(3)

      call run%cuts%clear()
      call run%constraint_cuts%clear()
      kept = [run%scale%first_rounding, run%scale%sampled_noise, run%scale%sampled_at]
      run%words = 0
      run%scale%first_rounding = kept(1)
      run%scale%sampled_noise = kept(2)
      run%scale%sampled_at = kept(3)
      run%stationarity = 1
   end subroutine forget_evidence

   !> Bring the method's copy up to date.
   pure subroutine show_limits(run)
      class(tested_run), intent(inout) :: run

      associate (scale => run%scale, limits => run%limits)
         limits%tolerance = scale%tolerance
         limits%rounding = max(scale%rounding, scale%noise)
         limits%f_scale = max(scale%f_scale, scale%tolerance/sqrt(run%tol))
         limits%error = scale%limits(error_measure)
         limits%slope = scale%limits(slope_measure)
         limits%radius = scale%limits(radius_measure)
         limits%is_nonconvex = scale%nonconvex /= 0
         limits%is_noisy = (scale%limited_by == by_noise .and. largeness(run%sizes%n) == 0) &
                           .or. (scale%limited_by == by_differences &
                                 .and. affords_probes(run%sizes%n))
         limits%is_in_valley = run%search%s%alarms > 0 .and. run%started == 0 &
                               .and. run%best_f == run%search%s%alarm_f
         limits%trusts_far_cuts = scale%trusts_far_cuts(run)
      end associate
   end subroutine show_limits

   !> Follow an answer that the run has taken in.
   subroutine observe(run, answer)
      type(tested_run), intent(inout) :: run
      type(evaluation), intent(in) :: answer
      !> With many variables a comparison is no longer cheap beside an iteration.
      integer, parameter :: period = 7
      logical :: is_due, is_near

      if (answer%has_subgradient) then
         call run%scale%note_value(run%f, run%first_f)
         ! The slopes at a wild trial point say nothing about the variables' units.
         is_near = answer%is_best .or. run%f - run%best_f <= abs(run%best_f) + run%scale%f_scale
         if (answer%is_best) then
            call run%scale%note_best(run%f, run%g, run%best_x)
         else if (is_near) then
            call run%scale%note_subgradient(run%g, run%best_x)
         end if
         if (is_near .and. run%test%moments%is_kept) call note_moments(run)
      end if
      if (run%failures > 0) call run%speed%note_failure()
      is_due = affords_probes(run%sizes%n) .or. mod(run%evaluations, period) == 0
      associate (former => answer%former_best, newest => run%cuts%newest)
         if (is_due .and. answer%has_subgradient .and. all(former /= [0, newest])) then
            call compare_with_cut(run%scale, run, former, newest)
         end if
      end associate
      if (is_finite(run%best_f)) call run%scale%choose_limits(run, run%best_f)
      call show_limits(run)
   end subroutine observe

   subroutine note_moments(run)
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: g(:)

      allocate (g, source=run%g)
      if (iand(run%request, need_constraint_jacobian) /= 0) call add_constraint_slopes(run, g)
      call run%report_slope(g)
   end subroutine note_moments

   !> f has counted as 0 for some steps. That is reason enough for the verification.
   pure logical function rests_at_zero(run)
      type(tested_run), intent(in) :: run
      integer, parameter :: rest = 5

      associate (limit => run%scale%limits(error_measure))  ! an infeasible centre may be at 0
         rests_at_zero = run%scale%s%zeros == rest .and. run%scale%height(run) > limit &
                         .and. abs(run%best_f) <= noise_allowance*limit
      end associate
   end function rests_at_zero

   !> The values near the best point can prove nothing.
   pure logical function is_uninformative(run)
      type(tested_run), intent(in) :: run

      is_uninformative = run%scale%is_uninformative /= 0
   end function is_uninformative

   pure logical function is_crawling(run)
      type(tested_run), intent(in) :: run

      is_crawling = run%speed%is_crawling
   end function is_crawling

   !> The probe that has been asked for is not for the method's eyes.
   pure logical function probes_aside(run)
      type(tested_run), intent(in) :: run

      probes_aside = is_estimating_noise(run) .or. run%search%s%is_active &
                     .or. run%saddle%s%is_active
   end function probes_aside

   pure logical function is_estimating_noise(run)
      type(tested_run), intent(in) :: run

      is_estimating_noise = run%estimation%s%is_active
   end function is_estimating_noise

   !> Begin to estimate the noise if there is reason to, or take its last probe and go on.
   subroutine estimate_noise(run, has_found)
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: has_found

      has_found = .false.
      if (is_estimating_noise(run)) then
         call run%estimation%take_probe(run, run%scale, has_found)
         if (has_found) call run%scale%choose_limits(run, run%best_f)
      else
         call run%estimation%begin(run, run%scale, run%progress%idle)
      end if
   end subroutine estimate_noise

   pure logical function is_verifying(run)
      type(tested_run), intent(in) :: run

      is_verifying = run%proof%is_active
   end function is_verifying

   !> After a method has ended, or after a probe: gather the evidence that a success needs. That is
   !! a proof or a search for valleys, and then the check for saddles.
   subroutine gather_evidence(run, is_finite, outcome)
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: is_finite  !! the answer to a probe
      integer, intent(out) :: outcome
      logical :: passed

      if (run%saddle%s%is_active) then
         call run%saddle%take_probe(run, run%scale, is_finite, outcome)
      else if (run%search%s%is_active) then
         call run%search%take_probe(run, run%scale, run%test, is_finite, outcome)
      else
         outcome = undecided
         if (run%status == stalled .and. .not. is_crawling(run)) call run%scale%note_stall(run)
         if (affords_probes(run%sizes%n)) call verify(run, outcome)
         if (any(outcome == [verified, undecided]) .and. .not. asks_proof(run%sizes%n)) then
            call test_best_weights(run, passed)
            outcome = merge(verified, undecided, passed)
            if (passed .and. run%test%evidence == no_evidence) then
               call run%search%begin(run, run%scale, run%test, outcome)
            end if
         end if
      end if
      if (outcome == verified) then
         if (run%saddle%is_due(run, run%scale)) call run%saddle%begin(run, run%scale, outcome)
      end if
      run%progress = progress()
   end subroutine gather_evidence

   !> Begin the verification, or take its last probe and go on.
   subroutine verify(run, outcome)
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: outcome
      logical :: is_unconfirmed

      if (is_verifying(run)) then
         call run%proof%take_probe(run, run%scale, run%test, outcome)
      else
         call run%scale%choose_limits(run, run%best_f)  ! they may be an infeasible centre's
         call run%proof%begin(run, run%scale, run%test, outcome)
      end if
      ! A claim that the probes can neither prove nor refute is a stall too.
      if (outcome == undecided .and. .not. (is_crawling(run) .or. run%scale%s%is_zero)) then
         call run%scale%note_stall(run)
         if (run%scale%s%is_zero) call run%proof%begin(run, run%scale, run%test, outcome)
      end if
      ! A method that only crawled has not given up, so no outcome but a proof ends its run.
      do while (is_crawling(run) .and. all(outcome /= [probing, verified]))
         if (outcome == undecided) run%x = run%best_x
         outcome = refuted
         call run%scale%set_extent(0.0_wp)
         ! An unconfirmed result must be found again by the method.
         is_unconfirmed = run%proof%confirming_restarts > 0 &
                          .and. run%proof%unconfirmed_f == run%best_f
         call run%speed%end_round(run%evaluations, run%best_f, &
                                  merge(huge(run%f), run%limits%error, is_unconfirmed))
         if (is_crawling(run)) call run%proof%begin(run, run%scale, run%test, outcome)
      end do
   end subroutine verify

   !> Now and then, while a method that has all but arrived makes no progress, its cuts may pass the
   !! whole test with other weights than its own.
   subroutine look_for_proof(run, passed)
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: passed
      real(wp), parameter :: near = 1000  !! tolerances
      real(wp), allocatable :: step(:)

      passed = .false.
      associate (idle => run%progress%idle, next_look => run%proof%next_look, n => run%sizes%n)
         if (idle < 4 + n/8) next_look = 4 + n/8
         if (idle < next_look .or. run%stationarity > near*run%tol) return
         next_look = idle + max(2 + n/4, idle/4)
         allocate (step(n))
      end associate
      call run%untested%take(run, run%scale)
      call seek_proof(run, run%scale, run%test, step, passed)
      if (.not. passed) call undo_verdict(run)
   end subroutine look_for_proof

   !> A check that has not run has not passed.
   subroutine final_verdict(run, passed)
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: passed

      call run%untested%take(run, run%scale)
      call test_best_weights(run, passed)
      if (passed .and. .not. run%needs%has_exact_model) then
         passed = run%test%evidence /= no_evidence .and. .not. run%saddle%is_due(run, run%scale)
      end if
   end subroutine final_verdict

   !> The test in full, on the best weights that the stored cuts have.
   subroutine test_best_weights(run, passed)
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: passed

      call run%scale%choose_limits(run, run%best_f)
      call run%test%apply(run, run%scale, .true., passed)
      if (passed .or. (run%needs%weighs_cuts .and. run%proof%probes == 0)) return
      call run%seek_certificate(passed)
      call run%test%apply(run, run%scale, .true., passed)
   end subroutine test_best_weights

   !> The run is to go on.
   subroutine undo_verdict(run)
      type(tested_run), intent(inout) :: run

      call run%untested%restore(run, run%scale)
   end subroutine undo_verdict

   !> The variables' units at the last test or `renew_x_scale`. Only read them.
   function x_scale(run) result(units)
      class(tested_run), intent(in) :: run
      real(wp), pointer, contiguous :: units(:)

      units => run%scale%x_scale
   end function x_scale

   !> The limits are always up to date. The variables' units cost a pass, and are renewed on demand.
   subroutine renew_x_scale(run)
      class(tested_run), intent(inout) :: run

      call run%scale%choose_x_scale(run)
   end subroutine renew_x_scale

   !> A cut's distance from the best point, over the limit.
   pure real(wp) function radius_of(run, cuts, slot)
      class(tested_run), intent(in) :: run
      type(cut_store), intent(in) :: cuts
      integer, intent(in) :: slot

      radius_of = cut_radius(run, run%scale, cuts, slot)/run%scale%limits(radius_measure)
   end function radius_of

   !> A step's length, over that limit.
   pure real(wp) function step_radius(run, step)
      class(tested_run), intent(in) :: run
      real(wp), intent(in) :: step(:)

      step_radius = maxval(abs(step)/run%scale%x_scale)/run%scale%limits(radius_measure)
   end function step_radius

   subroutine report_step(run, merit, may_crawl)
      class(tested_run), intent(inout) :: run
      real(wp), intent(in) :: merit  !! what the method lowers: f, or f with a penalty
      !> The method lacks a metric that fits every valley, and wants the slow-progress test.
      logical, intent(in), optional :: may_crawl

      call run%progress%note_step(merit, run%limits%tolerance)
      if (.not. present(may_crawl)) return
      if (.not. (may_crawl .and. affords_probes(run%sizes%n))) return
      if (run%failures > 0 .or. run%best_violation > 0) return
      ! Along a curved kink, probes that follow the cuts get no further than the method does.
      ! Among noisy values, though, one bad cut is enough to make f look so.
      if (run%limits%is_nonconvex .and. .not. run%limits%is_noisy) return
      call run%speed%note_step(run%evaluations, run%best_f, run%sizes%n)
   end subroutine report_step

   !> The decrease that the method's model predicts. It sets run%stationarity, which is run%tol for
   !! a decrease of one tolerance.
   subroutine report_prediction(run, decrease)
      class(tested_run), intent(inout) :: run
      real(wp), intent(in) :: decrease

      run%stationarity = max(decrease, 0.0_wp)/run%limits%tolerance*run%tol
   end subroutine report_prediction

   !> The heights of some cuts at a point where f is known, if the method has them anyway.
   subroutine report_heights(run, heights, values, errors, f)
      class(tested_run), intent(inout) :: run
      real(wp), intent(in) :: heights(:)
      real(wp), intent(in) :: values(:), errors(:)  !! of those cuts, at their own points
      real(wp), intent(in) :: f

      call compare_heights(run%scale, heights, values, errors, f)
      call show_limits(run)
   end subroutine report_heights

   !> A trial has gone where only far cuts hold up the model, and its heights have been reported.
   !! Once such probes have tried all far cuts and none was too high, those count as near.
   subroutine report_probe(run, share)
      class(tested_run), intent(inout) :: run
      real(wp), intent(in) :: share  !! of the far cuts, which this probe has tried

      call run%scale%note_probe(run%best_f, share)
      call show_limits(run)
   end subroutine report_probe

   !> The root of a metric without the valley that the moments have shown; otherwise unallocated.
   subroutine whiten(run, root)
      class(tested_run), intent(in) :: run
      real(wp), allocatable, intent(out) :: root(:, :)
      logical, allocatable :: is_free(:)

      call find_free(run, is_free)
      if (run%test%moments%lack(run, is_free) > 0 .and. .not. run%limits%is_in_valley) return
      call run%test%moments%whiten(run, is_free, root)
   end subroutine whiten

   !> A subgradient of f, or of one term of a sum. Those show a valley long before n of f's own do.
   subroutine report_slope(run, g)
      class(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: g(:)

      if (run%test%moments%is_kept) call run%test%moments%note(g, run%scale%largest_slopes)
   end subroutine report_slope

   !> A further subgradient at the best point.
   subroutine report_subgradient(run, g)
      class(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: g(:)

      call run%scale%note_subgradient(g, run%best_x)
   end subroutine report_subgradient

   !> f at an infeasible centre, which may be far ahead of the best point. The method's copy of the
   !! limits follows it, until the next report or test.
   subroutine report_centre(run, f)
      class(tested_run), intent(inout) :: run
      real(wp), intent(in) :: f

      call run%scale%choose_limits(run, f)
      call show_limits(run)
   end subroutine report_centre

   !> Test the weights and multipliers that the run holds.
   subroutine may_stop(run, passed, shares, in_full)
      class(tested_run), intent(inout) :: run
      logical, intent(out) :: passed
      type(verdict), intent(out), optional :: shares
      !> As the driver will test, for a method whose own probes tell more than the verification's.
      !! Otherwise the cuts are held to the tolerance, and the rest of the error limit is for those.
      logical, intent(in), optional :: in_full
      real(wp) :: error_limit
      logical :: is_full

      is_full = .false.
      if (present(in_full)) is_full = in_full
      call run%test%apply(run, run%scale, is_full, passed)
      call show_limits(run)
      associate (measures => run%test%measures, limits => run%limits)
         error_limit = max(limits%tolerance, &
                           noise_allowance*max(limits%rounding, run%scale%least_error))
         error_limit = merge(limits%error, min(limits%error, error_limit), is_full)
         passed = passed .and. measures(error_measure) <= error_limit
         if (.not. present(shares)) return
         shares%error = measures(error_measure)/error_limit
         shares%slope = measures(slope_measure)/max(limits%slope, tiny(1.0_wp))
         shares%radius = measures(radius_measure)/limits%radius
      end associate
      if (is_full) shares%is_balanced = run%test%imbalance <= run%test%most_imbalance
   end subroutine may_stop

   !> Choose the weights that come nearest to passing, and test them. It solves a QP from nothing,
   !! so ask only when the method's own weights prove nothing and its own test would stop.
   subroutine seek_certificate(run, passed, shares, in_full)
      class(tested_run), intent(inout) :: run
      logical, intent(out) :: passed
      type(verdict), intent(out), optional :: shares
      logical, intent(in), optional :: in_full  !! as for `may_stop`
      real(wp), allocatable :: step(:)
      real(wp), parameter :: level_share = 0.7_wp  !! the errors may exceed the level somewhat
      real(wp) :: distance

      allocate (step(run%sizes%n))
      call weigh_cuts(run, run%scale, level_share*run%scale%tolerance, 1.0_wp, step, distance, &
                      is_rough=.true.)
      call run%may_stop(passed, shares, in_full)
   end subroutine seek_certificate

end module nonsmooth_stopping_test
