!> The end of a run: probes around the best point, until the cuts cancel in every direction.
!!
!! Each probe goes where the cuts still allow a decrease. It either adds the cut that was missing,
!! or finds a lower point. After a real decrease the method takes over again.
module nonsmooth_verification
   use nonsmooth_kinds, only: wp
   use nonsmooth_certify, only: weigh_cuts
   use nonsmooth_concavity, only: compare_all_cuts
   use nonsmooth_evaluation, only: keep_constraint_cuts
   use nonsmooth_feasibility, only: is_outside, penalty_of
   use nonsmooth_outcomes, only: probing, refuted, undecided, verified
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: by_zero, error_measure, radius_measure, scales
   use nonsmooth_stationarity, only: stationarity_test
   use nonsmooth_termination_constants, only: flat_pivot, least_imbalance, real_gain
   implicit none
   private
   public :: verification, seek_proof

   real(wp), parameter :: level_share = 0.8_wp  !! of the error limit; the rest is for rounding
   real(wp), parameter :: telling_rise = 10  !! in levels: where f is so high, cuts tell most
   real(wp), parameter :: deepening = 8  !! of the level, after a probe that has reached it
   integer, parameter :: most_unmended = 3  !! new starts from infeasible probes, without a gain

   type :: verification
      logical :: is_active = .false.
      integer :: probes = 0
      integer :: next_look = 0  !! the idle step before which `seek_proof` is not worth its cost
      real(wp) :: first_f = 0, last_f = 0  !! the best value at the start, and before this probe
      real(wp) :: unconfirmed_f = 0  !! the best value at the last confirming restart
      integer :: unmended = 0
      real(wp) :: unmended_f = 0  !! the best value at the last such start
      integer :: confirming_restarts = 0  !! one for exact differences, two for noisy ones
      logical :: has_near_cuts = .false.  !! see `needs_near_cuts`
      real(wp) :: depth = 1  !! of the level that a probe aims at; it grows along a valley
      real(wp) :: reach = 0  !! the longest probe, in the variables' units
      real(wp) :: length = 0  !! of this probe
   contains
      procedure, non_overridable :: begin, take_probe
   end type verification

contains

   subroutine begin(self, run, scale, test, outcome)
      class(verification), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      type(stationarity_test), intent(inout) :: test
      integer, intent(out) :: outcome
      logical :: passed

      self%probes = 0
      self%first_f = run%best_f
      self%depth = 1
      self%has_near_cuts = .false.
      ! The pieces' cuts at the centre are the nearest, and their weights are about to be replaced.
      if (run%sizes%pieces > 0) call compare_all_cuts(scale, run)
      if (needs_near_cuts(self, scale)) then
         call scale%set_extent(0.0_wp)
         call test%apply(run, scale, .false., self%has_near_cuts)
      end if
      self%reach = scale%limits(radius_measure)
      if (.not. needs_near_cuts(self, scale)) call scale%set_extent(self%reach)
      outcome = verified
      call test%apply(run, scale, .true., passed)
      if (.not. passed) call plan_probe(self, run, scale, test, outcome)
      call conclude(self, run, scale, outcome)
   end subroutine begin

   subroutine take_probe(self, run, scale, test, outcome)
      class(verification), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      type(stationarity_test), intent(inout) :: test
      integer, intent(out) :: outcome
      real(wp) :: level, rise, gain

      level = self%depth*level_share*scale%limits(error_measure)
      rise = huge(rise)
      if (run%failures == 0) then
         rise = run%f + penalty_of(run, run%constraints)/2 - self%last_f
         call keep_constraint_cuts(run)
      else if (is_outside(run)) then  ! the constraints' cuts exclude it, wherever f is undefined
         rise = 2*telling_rise*level
         call keep_constraint_cuts(run)
      end if
      if (needs_near_cuts(self, scale)) then
         call scale%set_extent(0.0_wp)
      else if (run%best_source == run%evaluations .and. run%failures == 0) then
         call scale%set_extent(scale%s%extent + 3*self%length)
      else if (rise <= 2*telling_rise*level .and. run%failures == 0) then
         call scale%set_extent(max(scale%s%extent, 3*self%length))
      end if
      call adapt_reach(self, rise/level)
      self%depth = merge(deepening*self%depth, 1.0_wp, rise < -level/2)
      gain = (self%first_f - run%best_f)/scale%limits(error_measure)

      outcome = probing
      if (self%depth > real_gain .and. run%best_source /= run%evaluations) then
         ! The probe is lower but not feasible. The method can mend that, unless it has just failed.
         outcome = merge(refuted, undecided, self%unmended < most_unmended)
         if (self%unmended_f - run%best_f > scale%limits(error_measure)) self%unmended = 0
         self%unmended = self%unmended + 1
         self%unmended_f = run%best_f
      else if (gain > real_gain .and. self%depth == 1) then
         outcome = undecided
      else
         call plan_probe(self, run, scale, test, outcome)
      end if
      if (outcome == undecided .and. gain > 1) then
         outcome = refuted
         run%x = run%best_x
      end if
      call conclude(self, run, scale, outcome)
   end subroutine take_probe

   !> Far cuts from the two sides of a curved kink can cancel any slope. So where f is not convex,
   !! near ones must first pass the test without the imbalance; far ones then only supply that.
   pure logical function needs_near_cuts(self, scale)
      type(verification), intent(in) :: self
      type(scales), intent(in) :: scale

      needs_near_cuts = scale%nonconvex /= 0 .and. scale%limited_by < by_zero &
                        .and. .not. self%has_near_cuts
   end function needs_near_cuts

   !> Differences may cancel by chance: noisy ones once their steps have become too short, and exact
   !! ones where a step has crossed a kink unseen. So the method must come back to its result from
   !! longer steps, without the cuts that it has. Only an exact 0 is not found by chance.
   subroutine conclude(self, run, scale, outcome)
      type(verification), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      integer, intent(inout) :: outcome
      !> In error limits: a wrong cut needs little weight. A result that has been found twice
      !! starts from nearer.
      real(wp), parameter :: distrusts(2) = [100, 10]
      !> The gain, in those limits, after which the result is confirmed again. A curved valley
      !! yields little at a time.
      real(wp), parameter :: news = 0.2_wp
      real(wp) :: distrust

      associate (limit => scale%limits(error_measure), is_noisy => scale%noise > scale%rounding)
         if (any(outcome == [verified, undecided]) .and. scale%least_error > 0 &
             .and. run%sizes%pieces == 0 .and. (is_noisy .or. .not. scale%s%is_zero) &
             .and. (self%unconfirmed_f - run%best_f > news*limit &
                    .or. self%confirming_restarts < merge(2, 1, is_noisy))) then
            distrust = distrusts(merge(1, 2, self%confirming_restarts == 0 &
                                       .or. self%unconfirmed_f - run%best_f > news*limit))
            self%confirming_restarts = self%confirming_restarts + 1
            self%unconfirmed_f = run%best_f
            run%cuts%errors = max(run%cuts%errors, distrust*limit)
            run%stationarity = distrust*limit/scale%tolerance*run%tol
            run%x = run%best_x
            outcome = refuted
         end if
      end associate
      if (outcome == refuted) call scale%set_extent(0.0_wp)
      self%is_active = outcome == probing
   end subroutine conclude

   pure subroutine adapt_reach(self, rise)
      type(verification), intent(inout) :: self
      real(wp), intent(in) :: rise  !! in levels
      real(wp), parameter :: most_change = 30

      if (rise > telling_rise) then
         self%reach = self%length*max(sqrt(telling_rise/rise), 1/most_change)
      else if (rise < 1) then
         self%reach = max(self%reach, most_change*self%length)
      end if
   end subroutine adapt_reach

   subroutine plan_probe(self, run, scale, test, outcome)
      type(verification), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      type(stationarity_test), intent(inout) :: test
      integer, intent(out) :: outcome
      real(wp) :: step(run%sizes%n), distance
      logical :: passed, may_repeat

      do while (self%depth > 1)
         call weigh_cuts(run, scale, self%depth*level_share*scale%limits(error_measure), &
                         least_slope(test), step, distance)
         if (any(step /= 0)) exit
         self%depth = max(self%depth/deepening, 1.0_wp)
      end do
      passed = .false.
      if (self%depth == 1 .and. .not. needs_near_cuts(self, scale)) then
         call seek_proof(run, scale, test, step, passed)
      end if
      if (self%depth == 1 .and. needs_near_cuts(self, scale)) then
         call scale%set_extent(0.0_wp)
         call weigh_cuts(run, scale, level_share*scale%limits(error_measure), 1.0_wp, step, &
                         distance)
         call test%apply(run, scale, .false., self%has_near_cuts)
         passed = .false.
         if (self%has_near_cuts) call seek_proof(run, scale, test, step, passed)
      end if
      outcome = verified
      if (passed) return

      may_repeat = scale%least_error > 0 .and. (self%probes == 0 .or. self%length > 0)
      self%length = maxval(abs(step)/scale%x_scale)
      if (self%depth == 1 .and. needs_near_cuts(self, scale)) then  ! or it would bring a far one
         self%reach = min(self%reach, scale%limits(radius_measure)/2)
      end if
      if (self%length > self%reach) step = step*(self%reach/self%length)
      self%length = min(self%length, self%reach)
      self%last_f = run%best_f
      self%probes = self%probes + 1
      run%x = run%best_x + step
      outcome = probing
      ! Finite differences follow this. If they were too coarse, even the best point has news.
      run%stationarity = min(run%stationarity, self%depth*run%tol)
      if (all(run%x == run%best_x)) self%length = 0
      if (self%length == 0 .and. .not. may_repeat) outcome = undecided
      if (self%probes > 4*run%sizes%n + 30) outcome = undecided
      if (scale%is_uninformative /= 0) outcome = undecided
   end subroutine plan_probe

   !> Whether the stored cuts can pass the whole test. If not, the step that they leave open.
   subroutine seek_proof(run, scale, test, step, passed)
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      type(stationarity_test), intent(inout) :: test
      real(wp), contiguous, intent(out) :: step(:)
      logical, intent(out) :: passed
      real(wp), parameter :: all_but_zero = 1.0e-3_wp
      real(wp) :: level, distance, other_step(size(step))

      level = level_share*scale%limits(error_measure)
      call compare_all_cuts(scale, run)
      call weigh_cuts(run, scale, level, least_slope(test), step, distance)
      call test%apply(run, scale, .true., passed)
      if (passed .or. distance > all_but_zero) return
      if (all(step == 0)) then  ! cuts without weight have whitened away the slope that is left
         call weigh_cuts(run, scale, level, least_slope(test), step, distance, &
                         among=run%cuts%weights(:run%cuts%count) > 0)
      end if
      ! What is left may be rounding errors, which the whitening has magnified: those of the
      ! subgradients, or where a few cuts cancel exactly, the traces of the others in the QP.
      call weigh_cuts(run, scale, level, least_slope(test)/all_but_zero, other_step, distance, &
                      among=run%cuts%weights(:run%cuts%count) > all_but_zero**2)
      call test%apply(run, scale, .true., passed)
   end subroutine seek_proof

   !> Slopes that the test takes for 0, or leaves to the search for valleys, are not magnified
   !! further.
   pure real(wp) function least_slope(test)
      type(stationarity_test), intent(in) :: test

      least_slope = merge(10*least_imbalance, flat_pivot, test%most_imbalance < 1)
   end function least_slope

end module nonsmooth_verification
