!> The bundle phase: the default method, with the constraints' cuts as rows of its QP and the
!! penalty function in the place of f.
module nonsmooth_bundle_phase
   use nonsmooth_kinds, only: wp
   use nonsmooth_constrained_constants, only: ending_tolerances, margin_share, outside_factor, &
                                              polishing_scale, sufficient_decrease
   use nonsmooth_constrained_planning, only: adopt_step, pose, solve_subproblem
   use nonsmooth_constrained_state, only: bundle_phase, constrained_state, move_rows, &
                                          polishing_phase
   use nonsmooth_feasibility, only: constraints_are_finite, excess_of, nearer_side, &
                                    violation_at_trial
   use nonsmooth_final_phase, only: growth, most_probes
   use nonsmooth_kernels, only: add_product, copy, dot
   use nonsmooth_metric_learning, only: adapt, discard_cut, is_absurd, note_concavity, step_back, &
                                        subtract_aggregate, watch_progress
   use nonsmooth_metric_proposal, only: end_or_probe, make_room, place_trial, publish_weights, &
                                        set_levels
   use nonsmooth_metric_state, only: begin_metric
   use nonsmooth_penalty, only: gain_at_trial, penalty_at
   use nonsmooth_sqp, only: goes_on, is_stuck
   use nonsmooth_sqp_constants, only: least_share
   use nonsmooth_status, only: running, stalled, success
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: begin_bundle, take_bundle_trial

contains

   !> At the centre, with the cuts that have been stored.
   subroutine begin_bundle(self, run, next)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next

      call pose(self, run)
      run%x = self%model%centre
      self%rows%bends = 0
      self%p%share = 1
      self%p%settled_at = 0
      call run%progress%restart()
      if (self%control%weight > 0) self%control%merit = self%p%merit
      call self%control%note(run)
      associate (slot => self%p%centre_slot)
         call begin_metric(self, run, run%cuts%values(slot), run%cuts%subgradients(:, slot))
      end associate
      call propose(self, run, next)
   end subroutine begin_bundle

   subroutine take_bundle_trial(self, run, next)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next

      if (run%failures > 0) then
         call avoid_undefined(self, run)
      else
         call self%model%add_cut(run%cuts, run%cuts%newest)
         if (is_absurd(self, run)) then
            call discard_cut(self, run)
            call shorten_restoring_part(self, 4)
         else
            call learn_from_trial(self, run)
         end if
      end if
      ! The best point may lie far behind, since it must be feasible and the centres need not.
      if (self%s%f < run%best_f) call run%report_centre(self%s%f)
      call watch_progress(self, run, self%p%merit)
      next = is_stuck
      if (run%status == stalled) then
         run%status = running
         run%request = run%withdrawn
      else
         call propose(self, run, next)
      end if
   end subroutine take_bundle_trial

   !> The metric does not shorten the part of a step that removes violations.
   subroutine shorten_restoring_part(self, divisor)
      class(constrained_state), intent(inout) :: self
      integer, intent(in) :: divisor

      if (.not. self%p%centre_is_feasible) self%p%share = self%p%share/divisor
   end subroutine shorten_restoring_part

   !> Where f is undefined outside, cuts alone would approach the boundary from there for ever.
   subroutine avoid_undefined(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: misleads, is_outside, too_wide
      integer :: k

      ! Margins that have taken over the step are too wide.
      too_wide = penalty_at(self, run, self%rows%values) > self%model%s%decrease/2
      if (too_wide) self%rows%margins = self%rows%margins/4
      is_outside = .false.
      if (constraints_are_finite(run)) then
         do k = 1, run%sizes%nonlinear
            associate (excess => excess_of(run, k, run%constraints(k)))
               if (excess < 0 .or. self%rows%is_equality(run, k)) cycle
               is_outside = .true.
               call self%rows%raise_margin(run, k, self%rows%roundings(k))
               if (.not. too_wide) call self%rows%raise_margin(run, k, margin_share*excess)
            end associate
         end do
         call learn_from_violations(self, run, misleads)
      end if
      if (is_outside) then
         self%model%scale = self%model%scale*outside_factor
      else
         call step_back(self, run%failures)
         call shorten_restoring_part(self, 4)
      end if
   end subroutine avoid_undefined

   !> A serious or a null step.
   subroutine learn_from_trial(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: gain
      logical :: serious, above, misleads

      gain = gain_at_trial(self, run, self%model%s%decrease)
      serious = gain > sufficient_decrease*self%model%s%decrease
      if (self%p%phase == polishing_phase) serious = gain >= 0 .or. violation_at_trial(run) == 0
      above = self%model%values(run%cuts%newest) > self%s%f + run%limits%tolerance/100
      call subtract_aggregate(self, run)
      call add_product(run%constraint_jacobian, self%rows%multipliers, self%change)
      call note_concavity(self, run)
      if (self%control%weight > 0) call survey_constraints(self, run)
      if (serious) then
         call move_rows(self, run, gain)
         self%p%share = min(4*self%p%share, 1.0_wp)
         if (self%p%phase == bundle_phase) self%rows%margins = self%rows%margins/2
      else
         call learn_from_violations(self, run, misleads)
         above = above .or. misleads
         if (above .and. restores_in_vain(self, run)) call shorten_restoring_part(self, 2)
      end if
      if (self%p%phase == bundle_phase) then
         if (self%control%weight > 0) then
            self%control%merit = self%p%merit
            call self%control%note(run)
            if (self%s%f < run%best_f) call run%report_centre(self%s%f)
         end if
         call adapt(self, run, gain/self%model%s%decrease, serious, above)
      else if (serious) then
         call copy(run%x, self%model%centre)
         call self%model%renew_values(run%cuts)
      end if
      if (serious) self%s%f = run%f
   end subroutine learn_from_trial

   !> Among many variables: the constraints' part in the axis survey, and whether they are convex.
   subroutine survey_constraints(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: step(run%sizes%n), excess
      integer :: j, k

      associate (rows => self%rows, turn => self%model%survey%turn, cuts => run%constraint_cuts)
         turn = 0
         do k = 1, run%sizes%nonlinear
            if (rows%multipliers(k) == 0) cycle
            turn = turn + rows%multipliers(k) &
                   *(run%constraint_jacobian(:, k) - self%former_jacobian(:, k))
         end do
         ! Kinks between two points hide concavity, so the trial is compared with every cut.
         do j = 1, merge(0, cuts%count, self%p%is_concave)
            k = cuts%owners(j)
            if (k == 0) cycle
            if (rows%multipliers(k) == 0) cycle
            step = run%x - cuts%points(:, j)
            associate (side => sign(1.0_wp, rows%multipliers(k)), &
                       change => run%constraints(k) - cuts%values(j))
               excess = max(side*(dot(cuts%subgradients(:, j), step) - change), &
                            side*(change - dot(run%constraint_jacobian(:, k), step)))
            end associate
            if (excess > rows%slacks(k) + rows%error_over(run, k, step)) self%p%is_concave = .true.
         end do
      end associate
      self%former_jacobian = run%constraint_jacobian
   end subroutine survey_constraints

   !> Far cuts of the constraints count, as those of f do, once trials have found no fault in them.
   !! Hundreds of them could not be replaced one by one.
   pure logical function keeps_far_cuts(self, run)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      keeps_far_cuts = self%control%weight > 0 &
                       .and. .not. (self%p%is_concave .or. run%limits%is_nonconvex)
   end function keeps_far_cuts

   !> Much of the predicted decrease was to come from smaller violations, but they or f have grown.
   pure logical function restores_in_vain(self, run) result(in_vain)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      associate (before => penalty_at(self, run, self%rows%values))
         in_vain = before > self%model%s%decrease/4 &
                   .and. (penalty_at(self, run, run%constraints) >= before .or. run%f > self%s%f)
      end associate
   end function restores_in_vain

   !> After a null step, the constraints that it violated most mend the rows.
   subroutine learn_from_violations(self, run, misleads)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: misleads  !! no cut excludes the trial
      real(wp) :: faults(run%sizes%nonlinear), bends(run%sizes%nonlinear)
      logical :: repeats
      integer :: k, taken

      do k = 1, size(faults)
         faults(k) = self%rows%shortfall(run, k, run%constraints(k))
         if (faults(k) == 0) cycle
         faults(k) = faults(k)/max(abs(run%constraints(k) - self%rows%values(k)), faults(k))
      end do
      bends = self%rows%bends_at_trial(run, self%model%centre)
      misleads = .false.
      do taken = 1, run%sizes%n + 1
         k = maxloc(faults, 1)
         if (faults(k) <= 0) exit
         faults(k) = 0
         call mend_row(self, run, k, bends(k), repeats)
         misleads = misleads .or. repeats
      end do
   end subroutine learn_from_violations

   !> Constraint k leaves its cut. An equality that is smooth, or curves away from its multiplier's
   !! side, gets a second-order correction instead.
   subroutine mend_row(self, run, k, bend, repeats)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: bend
      logical, intent(out) :: repeats  !! the next trial may fail in the same way
      logical :: smooth
      integer :: side

      side = nearer_side(run, k, run%constraints(k))
      associate (value => run%constraints(k), g => run%constraint_jacobian(:, k), &
                 rows => self%rows, step => self%model%step)
         ! For a quadratic, the bend is half of what the change of the gradient makes.
         smooth = abs(value - rows%values(k) - dot(g, step) + bend) <= abs(bend)/3
         smooth = smooth .and. abs(value - rows%values(k) - bend) < abs(bend)
         ! In the end the test needs cuts from all around, and a correction leaves none.
         smooth = smooth .and. self%model%s%decrease > ending_tolerances*run%limits%tolerance
         repeats = .false.
         if (abs(bend) <= rows%roundings(k) + rows%error_over(run, k, step)) return
         if (rows%is_equality(run, k) .and. (smooth .or. bend*rows%multipliers(k) < 0)) then
            repeats = rows%bends(k) /= 0
            rows%bends(k) = merge(bend, 0.0_wp, rows%bends(k) == 0)
         else if (side*bend > 0) then
            call rows%keep(run, self%model%qp, k, side, run%x, value, g, self%model%centre)
            repeats = side*(value - dot(g, step) - rows%values(k)) > rows%slacks(k)
         end if
      end associate
   end subroutine mend_row

   subroutine plan(self, run, planned)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: planned

      planned = .false.
      if (self%p%share < least_share) return
      if (is_behind(self, run)) self%s%final%locality_penalty = 0
      call set_levels(self, run)
      call solve_subproblem(self, run, planned)
      if (planned .and. has_lost_digits(self, run)) then
         call self%model%refresh()
         call solve_subproblem(self, run, planned)
      else if (self%p%centre_is_feasible .and. .not. planned) then
         call spread_normals(self, run)
         call solve_subproblem(self, run, planned)
      end if
      if (.not. planned) return
      if (self%p%phase /= polishing_phase) then  ! whose multipliers are no estimates
         call publish_weights(self, run)
         call self%rows%publish(run, self%model%qp, self%model%centre)
      end if
      call adopt_step(self, run)
   end subroutine plan

   !> The QP's products are updated with the metric. If it has shrunk by many digits along a
   !! gradient, they promise a decrease that the step does not make.
   pure logical function has_lost_digits(self, run) result(has_lost)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      associate (model => self%model, slot => self%p%centre_slot)
         has_lost = dot(run%cuts%subgradients(:, slot), model%step) + model%levels(slot) &
                    + model%s%decrease > abs(model%s%decrease)/2 + run%limits%tolerance
      end associate
   end function has_lost_digits

   !> At a feasible centre, rows contradict each other only if the metric makes them look parallel.
   subroutine spread_normals(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: normals(:, :)
      integer :: j

      allocate (normals(run%sizes%n, self%rows%linear + self%rows%count))
      do j = 1, size(normals, 2)
         call self%rows%region%get_row(j, normals(:, j))
      end do
      call self%model%whiten(run%cuts, self%s%f, normals)
      call set_levels(self, run)
      self%p%share = 1
   end subroutine spread_normals

   !> Ask for the next trial, or end the run.
   subroutine propose(self, run, next)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      logical :: planned, decided, is_worth_trying
      integer :: probe

      self%p%phase = bundle_phase
      decided = .false.
      do probe = 1, most_probes
         call plan(self, run, planned)
         if (.not. planned) exit
         call place_trial(self, run, is_worth_trying)
         if (tests_early(self, run)) then
            if (.not. lacks_feasible_point(self, run)) then
               call self%s%final%seek_certificate(run, is_flat=.true., has_arrived=.false.)
               decided = run%status /= running
               if (decided) exit
            else if (self%control%is_final(run) .or. run%best_f - self%s%f > run%limits%error) then
               is_worth_trying = .false.  ! the test needs a feasible point first
            end if
         end if
         if (any(self%rows%bends /= 0) .and. self%model%s%decrease < self%model%s%square/4) then
            self%rows%bends = 0  ! the correction would eat up the step's gain
            self%model%scale = self%model%scale/2
         else if (is_worth_trying) then
            call ask(self, run, decided)
            exit
         else if (lacks_feasible_point(self, run)) then
            call polish(self, run, decided)
            exit
         else if (is_behind(self, run)) then
            self%model%scale = growth*self%model%scale
         else
            call settle(self, run, decided)
            if (decided) exit
         end if
      end do
      next = merge(goes_on, is_stuck, decided)
   end subroutine propose

   !> With many variables, the test is asked as soon as the model predicts less than the accuracy.
   pure logical function tests_early(self, run)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      tests_early = keeps_far_cuts(self, run) .and. self%model%s%decrease <= run%limits%error &
                    .and. run%failures == 0 .and. .not. run%limits%is_noisy
   end function tests_early

   subroutine ask(self, run, moves)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: moves

      call self%model%step_to(run%x)
      moves = any(run%x /= self%model%centre)
      if (moves) call make_room(self, run, self%p%centre_slot)
   end subroutine ask

   !> Restoration has left the centre well above the best point. The test there does not concern it.
   pure logical function is_behind(self, run)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      is_behind = run%best_violation == 0 .and. self%s%f - run%best_f > run%limits%error
   end function is_behind

   !> No point that satisfies the constraints is as good as the centre.
   logical function lacks_feasible_point(self, run) result(lacks)
      class(constrained_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      lacks = run%best_f - self%s%f &
              > run%limits%tolerance/4 + penalty_at(self, run, self%rows%values)/2
      lacks = (lacks .or. run%best_violation > 0) .and. .not. self%p%centre_is_feasible
   end function lacks_feasible_point

   !> A step that is too short to make new violations, and aims just inside the inequalities.
   subroutine polish(self, run, decided)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: decided
      real(wp) :: scale, penalties(size(self%penalties))
      integer :: k

      call run%may_stop(decided)
      if (decided) call run%finish(success)
      if (decided) return
      do k = 1, run%sizes%nonlinear
         associate (excess => excess_of(run, k, self%rows%values(k)))
            if (excess > 0) call self%rows%raise_margin(run, k, max(excess/4, self%rows%slacks(k)))
         end associate
      end do
      scale = self%model%scale
      penalties = self%penalties
      self%model%scale = polishing_scale*scale
      self%p%phase = polishing_phase
      call plan(self, run, decided)
      self%model%scale = scale
      self%penalties = merge(penalties, self%penalties, penalties > 0)
      if (decided) call ask(self, run, decided)
   end subroutine polish

   !> The model predicts next to nothing. What may be missing is narrower margins, or the
   !! constraints' cuts from nearer by.
   subroutine settle(self, run, decided)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: decided
      real(wp) :: radius
      integer :: j

      call run%may_stop(decided)
      if (.not. decided) then
         if (sum(abs(self%rows%multipliers)*self%rows%margins) > run%limits%tolerance/2) then
            self%rows%margins = self%rows%margins/4
            return
         end if
         do j = 1, merge(0, self%rows%kept, keeps_far_cuts(self, run))
            if (run%constraint_cuts%weights(j) == 0) cycle
            radius = run%radius_of(run%constraint_cuts, j)
            if (radius <= 1) cycle
            call self%rows%forget(run, j)
            if (run%constraint_cuts%sources(j) > self%p%settled_at) then  ! the steps are too long
               self%model%scale = self%model%scale/(4*radius)
            end if
            if (self%p%settled_at == 0) self%p%settled_at = run%evaluations
            return
         end do
      end if
      call end_or_probe(self, run, decided)
      if (decided .and. run%status == running) call ask(self, run, decided)
   end subroutine settle

end module nonsmooth_bundle_phase
