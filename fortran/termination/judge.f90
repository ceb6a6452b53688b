!> A run as its method sees it: with a judge, which it can inform and ask, but not change.
!!
!! A method reports its steps, and asks `may_stop` when its model predicts less than `tolerance`.
!! It then ends the run with `success`. That is a claim, which the driver has verified.
module nonsmooth_judge
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_certify, only: weigh_cuts
   use nonsmooth_concavity, only: compare_heights, compare_with_cut
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_evaluation, only: evaluation
   use nonsmooth_noise, only: noise_inquiry
   use nonsmooth_pace, only: pace
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: by_noise, error_measure, imbalance_limit, radius_measure, scales, &
                               slope_measure
   use nonsmooth_snapshot, only: snapshot
   use nonsmooth_stall, only: progress
   use nonsmooth_stationarity, only: cut_error, cut_radius, stationarity_test
   use nonsmooth_termination_constants, only: noise_allowance
   use nonsmooth_termination_constants, only: telling_comparisons, telling_probes
   use nonsmooth_verification, only: probing, refuted, seek_proof, undecided, verification, &
                                     verified
   implicit none
   private
   public :: judged_run, verdict
   ! For the driver.
   public :: lay_out_judge, cuts_for_verification, observe, is_verifying, verify, final_verdict
   public :: is_blind, is_crawling
   public :: is_inquiring, inquire_into_noise, rests_at_zero, look_for_proof, undo_verdict

   !> Each measure of the last test over its limit.
   type :: verdict
      real(wp) :: error, slope, radius
   end type verdict

   type, extends(run_state) :: judged_run
      type(scales), private :: scale
      type(stationarity_test), private :: test
      type(snapshot), private :: untested
      type(noise_inquiry), private :: inquiry
      type(progress), pointer, private :: steps => null()
      type(pace), pointer, private :: speed => null()
      type(verification), pointer, private :: ending => null()
   contains
      ! What a method may know.
      procedure, non_overridable :: tolerance, rounding, f_scale, x_scale, largest_slopes
      procedure, non_overridable :: slope_limit, is_nonconvex, is_noisy, renew_x_scale
      procedure, non_overridable :: error_of, radius_of, radius_error, step_radius
      procedure, non_overridable :: idle_steps, restarts, last_gain
      procedure, non_overridable :: error_limit, radius_limit
      procedure, non_overridable :: trusts_far_cuts, is_in_valley, whiten
      ! What it reports.
      procedure, non_overridable :: report_step, report_restart, report_prediction
      procedure, non_overridable :: report_heights, report_subgradient, report_centre
      procedure, non_overridable :: report_excess, report_comparisons, report_pace
      procedure, non_overridable :: report_slope, report_axis_kinks
      ! What it asks.
      procedure, non_overridable :: try_whole_test
      procedure, non_overridable :: may_stop, seek_certificate, last_verdict
   end type judged_run

contains

   subroutine lay_out_judge(run, memory)
      type(judged_run), intent(inout) :: run
      type(arena), intent(inout) :: memory

      call run%scale%lay_out(memory, run%sizes%n)
      call run%test%lay_out(memory)
      call run%test%valleys%lay_out(memory, run%sizes%n, run%needs%whitens)
      call run%untested%lay_out(memory, run)
      call run%inquiry%lay_out(memory, run%sizes%n)
      call c_f_pointer(memory%record(storage_size(run%steps)), run%steps)
      call c_f_pointer(memory%record(storage_size(run%speed)), run%speed)
      call c_f_pointer(memory%record(storage_size(run%ending)), run%ending)
   end subroutine lay_out_judge

   !> The slots that a store needs for it: n + 1 cuts may have weight.
   pure integer function cuts_for_verification(n) result(slots)
      integer, intent(in) :: n

      slots = merge(n + min(n, 100) + 10, 0, imbalance_limit(n) < 1)
   end function cuts_for_verification

   !> Follow an answer that the run has taken in.
   subroutine observe(run, answer)
      type(judged_run), intent(inout) :: run
      type(evaluation), intent(in) :: answer
      !> With many variables a comparison is no longer cheap beside an iteration.
      integer, parameter :: many = 200, period = 7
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
         if (is_near .and. .not. run%needs%shows_slopes) call run%report_slope(run%g)
      end if
      if (run%failures > 0) call run%speed%note_failure()
      is_due = run%sizes%n <= many .or. mod(run%evaluations, period) == 0
      associate (former => answer%former_best, newest => run%cuts%newest)
         if (is_due .and. answer%has_subgradient .and. all(former /= [0, newest])) then
            call compare_with_cut(run%scale, run, former, newest)
         end if
      end associate
      if (is_finite(run%best_f)) call run%scale%choose_limits(run, run%best_f)
   end subroutine observe

   !> f has counted as 0 for some steps. That is reason enough for the verification.
   pure logical function rests_at_zero(run)
      type(judged_run), intent(in) :: run
      integer, parameter :: rest = 5

      associate (limit => run%scale%limits(error_measure))  ! an infeasible centre may be at 0
         rests_at_zero = run%scale%s%zeros == rest .and. run%first_f > limit &
                         .and. abs(run%best_f) <= noise_allowance*limit
      end associate
   end function rests_at_zero

   !> The values near the best point can prove nothing.
   pure logical function is_blind(run)
      type(judged_run), intent(in) :: run

      is_blind = run%scale%is_blind /= 0
   end function is_blind

   pure logical function is_crawling(run)
      type(judged_run), intent(in) :: run

      is_crawling = run%speed%is_crawling
   end function is_crawling

   pure logical function is_inquiring(run)
      type(judged_run), intent(in) :: run

      is_inquiring = run%inquiry%s%is_active
   end function is_inquiring

   !> Begin an inquiry if there is reason to, or take its last probe and go on.
   subroutine inquire_into_noise(run, has_found)
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: has_found

      has_found = .false.
      if (is_inquiring(run)) then
         call run%inquiry%take_probe(run, run%scale, has_found)
         if (has_found) call run%scale%choose_limits(run, run%best_f)
      else
         call run%inquiry%begin(run, run%scale, run%steps%idle)
      end if
   end subroutine inquire_into_noise

   pure logical function is_verifying(run)
      type(judged_run), intent(in) :: run

      is_verifying = run%ending%is_active
   end function is_verifying

   !> Begin the verification, or take its last probe and go on. The outcomes are its own.
   subroutine verify(run, outcome)
      type(judged_run), intent(inout) :: run
      integer, intent(out) :: outcome
      logical :: is_doubted

      if (is_verifying(run)) then
         call run%ending%take_probe(run, run%scale, run%test, outcome)
      else
         call run%ending%begin(run, run%scale, run%test, outcome)
      end if
      ! A method that only crawled has not given up, so no outcome but a proof ends its run.
      do while (is_crawling(run) .and. all(outcome /= [probing, verified]))
         if (outcome == undecided) run%x = run%best_x
         outcome = refuted
         call run%scale%set_extent(0.0_wp)
         ! A result that is doubted must be found again by the method.
         is_doubted = run%ending%doubts > 0 .and. run%ending%doubted_f == run%best_f
         call run%speed%end_round(run%evaluations, run%best_f, &
                                  merge(huge(run%f), run%error_limit(), is_doubted))
         if (is_crawling(run)) call run%ending%begin(run, run%scale, run%test, outcome)
      end do
      run%steps = progress()
   end subroutine verify

   !> Now and then, while a method that has all but arrived makes no progress, its cuts may pass the
   !! whole test with other weights than its own.
   subroutine look_for_proof(run, passed)
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: passed
      real(wp), parameter :: near = 1000  !! tolerances
      real(wp), allocatable :: step(:)

      passed = .false.
      associate (idle => run%steps%idle, next_look => run%ending%next_look, n => run%sizes%n)
         if (idle < 4 + n/8) next_look = 4 + n/8
         if (idle < next_look .or. run%stationarity > near*run%tol) return
         next_look = idle + max(2 + n/4, idle/4)
         allocate (step(n))
      end associate
      call run%untested%take(run, run%scale)
      call seek_proof(run, run%scale, run%test, step, passed)
      if (.not. passed) call undo_verdict(run)
   end subroutine look_for_proof

   !> The whole test, on the best weights that the stored cuts have.
   subroutine final_verdict(run, passed)
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: passed

      call run%untested%take(run, run%scale)
      call run%scale%choose_limits(run, run%best_f)
      call run%test%apply(run, run%scale, .true., passed)
      if (passed .or. (run%needs%weighs_cuts .and. run%ending%probes == 0)) return
      call run%seek_certificate(passed)
      call run%test%apply(run, run%scale, .true., passed)
   end subroutine final_verdict

   !> The run is to go on.
   subroutine undo_verdict(run)
      type(judged_run), intent(inout) :: run

      call run%untested%restore(run, run%scale)
   end subroutine undo_verdict

   !> The decrease of f that is no longer worth a step.
   pure real(wp) function tolerance(run)
      class(judged_run), intent(in) :: run

      tolerance = run%scale%tolerance
   end function tolerance

   !> The error of f at the best point, from rounding or noise.
   pure real(wp) function rounding(run)
      class(judged_run), intent(in) :: run

      rounding = max(run%scale%rounding, run%scale%noise)
   end function rounding

   !> The unit of f. It is positive.
   pure real(wp) function f_scale(run)
      class(judged_run), intent(in) :: run

      f_scale = max(run%scale%f_scale, run%scale%tolerance/sqrt(run%tol))
   end function f_scale

   !> The variables' units at the last test or `renew_x_scale`. Only read them.
   function x_scale(run) result(units)
      class(judged_run), intent(in) :: run
      real(wp), pointer, contiguous :: units(:)

      units => run%scale%x_scale
   end function x_scale

   !> Each variable's, lately. Only read them.
   function largest_slopes(run) result(slopes)
      class(judged_run), intent(in) :: run
      real(wp), pointer, contiguous :: slopes(:)

      slopes => run%scale%largest_slopes
   end function largest_slopes

   !> For sum(abs(residual)*x_scale).
   pure real(wp) function slope_limit(run)
      class(judged_run), intent(in) :: run

      slope_limit = run%scale%limits(slope_measure)
   end function slope_limit

   pure real(wp) function error_limit(run)
      class(judged_run), intent(in) :: run

      error_limit = run%scale%limits(error_measure)
   end function error_limit

   pure real(wp) function radius_limit(run)
      class(judged_run), intent(in) :: run

      radius_limit = run%scale%limits(radius_measure)
   end function radius_limit

   pure logical function is_nonconvex(run)
      class(judged_run), intent(in) :: run

      is_nonconvex = run%scale%nonconvex /= 0
   end function is_nonconvex

   !> Noise or finite differences set the tolerance.
   pure logical function is_noisy(run)
      class(judged_run), intent(in) :: run

      is_noisy = run%scale%limited_by >= by_noise .and. imbalance_limit(run%sizes%n) < 1
   end function is_noisy

   !> The limits are always up to date. The variables' units cost a pass, and are renewed on demand.
   subroutine renew_x_scale(run)
      class(judged_run), intent(inout) :: run

      call run%scale%choose_x_scale(run)
   end subroutine renew_x_scale

   !> How far a cut of f misses it at the best point.
   pure real(wp) function error_of(run, slot)
      class(judged_run), intent(in) :: run
      integer, intent(in) :: slot

      error_of = cut_error(run, slot)
   end function error_of

   !> A cut's distance from the best point, over the limit.
   pure real(wp) function radius_of(run, cuts, slot)
      class(judged_run), intent(in) :: run
      type(cut_store), intent(in) :: cuts
      integer, intent(in) :: slot

      radius_of = cut_radius(run, run%scale, cuts, slot)/run%scale%limits(radius_measure)
   end function radius_of

   !> A step's length, over that limit.
   pure real(wp) function step_radius(run, step)
      class(judged_run), intent(in) :: run
      real(wp), intent(in) :: step(:)

      step_radius = maxval(abs(step)/run%scale%x_scale)/run%scale%limits(radius_measure)
   end function step_radius

   !> The error that uses as much of its limit as the radius of this cut of f does of its own.
   pure real(wp) function radius_error(run, slot)
      class(judged_run), intent(in) :: run
      integer, intent(in) :: slot

      radius_error = run%tolerance()*run%radius_of(run%cuts, slot)
   end function radius_error

   !> Steps since the last decrease that mattered, or since the last restart.
   pure integer function idle_steps(run)
      class(judged_run), intent(in) :: run

      idle_steps = run%steps%idle
   end function idle_steps

   !> Restarts since the last decrease that mattered.
   pure integer function restarts(run)
      class(judged_run), intent(in) :: run

      restarts = run%steps%restarts
   end function restarts

   !> That decrease in tolerances if the last step made it, else 0.
   pure real(wp) function last_gain(run)
      class(judged_run), intent(in) :: run

      last_gain = run%steps%gain
   end function last_gain

   subroutine report_step(run, merit)
      class(judged_run), intent(inout) :: run
      real(wp), intent(in) :: merit  !! what the method lowers: f, or f with a penalty

      call run%steps%note_step(merit, run%tolerance())
   end subroutine report_step

   !> After a step of a method that can crawl, for want of a metric that fits every valley.
   subroutine report_pace(run)
      class(judged_run), intent(inout) :: run

      if (run%failures > 0 .or. run%best_violation > 0) return
      if (cuts_for_verification(run%sizes%n) == 0) return
      ! Along a curved kink, probes that follow the cuts get no further than the method does.
      ! Among noisy values, though, one bad cut is enough to make f look so.
      if (run%is_nonconvex() .and. .not. run%is_noisy()) return
      call run%speed%note_step(run%evaluations, run%best_f, run%sizes%n)
   end subroutine report_pace

   !> The method begins afresh. It has stalled if it has done so too often without a decrease.
   subroutine report_restart(run, most, has_stalled)
      class(judged_run), intent(inout) :: run
      integer, intent(in), optional :: most  !! without it, this restart does not count
      logical, intent(out), optional :: has_stalled

      run%steps%idle = 0
      if (.not. present(most)) return
      run%steps%restarts = run%steps%restarts + 1
      has_stalled = run%steps%restarts > most
   end subroutine report_restart

   !> The decrease that the method's model predicts. It sets run%stationarity, which is run%tol for
   !! a decrease of one tolerance.
   subroutine report_prediction(run, decrease)
      class(judged_run), intent(inout) :: run
      real(wp), intent(in) :: decrease

      run%stationarity = max(decrease, 0.0_wp)/run%tolerance()*run%tol
   end subroutine report_prediction

   !> The values of all the cuts at the trial point, if the method has them anyway.
   subroutine report_heights(run, heights)
      class(judged_run), intent(inout) :: run
      real(wp), intent(in) :: heights(:)

      associate (m => size(heights))
         call compare_heights(run%scale, heights, run%cuts%values(:m), run%cuts%errors(:m), run%f)
      end associate
   end subroutine report_heights

   !> A cut of one term of a sum lies so far above that term. The others may hide that in f.
   subroutine report_excess(run, excess, value)
      class(judged_run), intent(inout) :: run
      real(wp), intent(in) :: excess
      real(wp), intent(in) :: value  !! the size of the term's values that were compared

      call compare_heights(run%scale, [run%best_f + excess], [value], [0.0_wp], run%best_f)
   end subroutine report_excess

   !> The cuts of f, or of its terms, have been compared so often with its values, and probed so
   !! often where the farthest should show. If none was too high, those with weight count as near.
   subroutine report_comparisons(run, comparisons, probes, radius)
      class(judged_run), intent(inout) :: run
      real(wp), intent(in) :: comparisons  !! for each term
      integer, intent(in) :: probes
      real(wp), intent(in) :: radius  !! of the weighted cuts, in the variables' units

      call run%scale%set_extent(merge(radius, 0.0_wp, run%trusts_far_cuts(comparisons, probes)))
   end subroutine report_comparisons

   pure logical function trusts_far_cuts(run, comparisons, probes) result(trusts)
      class(judged_run), intent(in) :: run
      real(wp), intent(in) :: comparisons
      integer, intent(in) :: probes

      trusts = comparisons >= telling_comparisons .and. probes >= telling_probes &
               .and. run%scale%nonconvex == 0
   end function trusts_far_cuts

   !> The last test was whole, and failed only because the residual runs down a flat valley.
   pure logical function is_in_valley(run)
      class(judged_run), intent(in) :: run

      is_in_valley = run%test%valleys%s%is_seen
   end function is_in_valley

   !> The root of a metric in which there is no such valley, if the subgradients show one yet.
   subroutine whiten(run, root)
      class(judged_run), intent(in) :: run
      real(wp), allocatable, intent(out) :: root(:, :)

      call run%test%valleys%whiten(run, root)
   end subroutine whiten

   !> A subgradient of f, or of one term of a sum. Those show a valley long before n of f's own do.
   subroutine report_slope(run, g)
      class(judged_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: g(:)

      call run%test%valleys%note(g, run%scale%largest_slopes)
   end subroutine report_slope

   !> The method has learned many kinks along the axes at once. Valleys among the other variables
   !! are then looked for even before n subgradients have come.
   subroutine report_axis_kinks(run)
      class(judged_run), intent(inout) :: run

      run%test%valleys%s%has_axis_kinks = .true.
   end subroutine report_axis_kinks

   !> A further subgradient at the best point.
   subroutine report_subgradient(run, g)
      class(judged_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: g(:)

      call run%scale%note_subgradient(g, run%best_x)
   end subroutine report_subgradient

   !> f at an infeasible centre, which may be far ahead of the best point. The tolerance follows it
   !! until the next answer or test.
   subroutine report_centre(run, f)
      class(judged_run), intent(inout) :: run
      real(wp), intent(in) :: f

      call run%scale%choose_limits(run, f)
   end subroutine report_centre

   !> Test the weights and multipliers that the run holds.
   subroutine may_stop(run, passed)
      class(judged_run), intent(inout) :: run
      logical, intent(out) :: passed
      type(verdict) :: shares

      call run%test%apply(run, run%scale, .false., passed)
      shares = run%last_verdict()
      passed = passed .and. shares%error <= 1
   end subroutine may_stop

   !> The test as the driver will apply it, for a method whose own probes tell more than the
   !! verification's. It may use the whole of the error limit.
   subroutine try_whole_test(run, passed, shares, is_balanced)
      class(judged_run), intent(inout) :: run
      logical, intent(out) :: passed, is_balanced
      type(verdict), intent(out) :: shares

      call run%test%apply(run, run%scale, .true., passed)
      shares = run%last_verdict()
      shares%error = run%test%measures(error_measure)/run%error_limit()
      is_balanced = run%test%imbalance <= run%test%most_imbalance
   end subroutine try_whole_test

   !> For a method whose own weights prove nothing: choose those that come nearest to passing, and
   !! test them. It solves a QP from nothing, so ask only when the method's own test would stop.
   subroutine seek_certificate(run, passed)
      class(judged_run), intent(inout) :: run
      logical, intent(out) :: passed
      real(wp), allocatable :: step(:)
      real(wp) :: distance

      allocate (step(run%sizes%n))
      call weigh_cuts(run, run%scale, run%tolerance()/2, 1.0_wp, step, distance)
      call run%may_stop(passed)
   end subroutine seek_certificate

   !> A method's own cuts are held to the tolerance. The rest of the error limit is for the probes.
   pure type(verdict) function last_verdict(run) result(shares)
      class(judged_run), intent(in) :: run
      real(wp) :: errors

      associate (measures => run%test%measures, limits => run%scale%limits)
         errors = max(run%tolerance(), noise_allowance*max(run%rounding(), run%scale%least_error))
         shares%error = measures(error_measure)/min(limits(error_measure), errors)
         shares%slope = measures(slope_measure)/max(limits(slope_measure), tiny(1.0_wp))
         shares%radius = measures(radius_measure)/limits(radius_measure)
      end associate
   end function last_verdict

end module nonsmooth_judge
