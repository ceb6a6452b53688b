!> The default method under nonlinear constraints.
!!
!! Their cuts are rows of the QP, and an exact penalty judges the steps. Each constraint has its own
!! price, which follows its multiplier, so their units do not matter. Where the rows are
!! inconsistent or mislead, a step removes only a share of the violations.
module nonsmooth_constrained_bundle
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_constraint_rows, only: constraint_rows, store_slots
   use nonsmooth_cuts, only: objective
   use nonsmooth_ending, only: most_probes
   use nonsmooth_feasibility, only: constraints_are_finite, excess_of, nearer_side, &
                                    violation_at_trial, violation_of
   use nonsmooth_judge, only: judged_run
   use nonsmooth_perturb, only: perturb
   use nonsmooth_kernels, only: add_product, copy, dot, norm
   use nonsmooth_metric_bundle, only: metric_bundle
   use nonsmooth_qp, only: qp_failed, qp_infeasible
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: infeasible, running, stalled, success
   use nonsmooth_units, only: first_step_length
   implicit none
   private
   public :: constrained_bundle

   ! What a trial is for.
   integer, parameter :: descent = 0
   integer, parameter :: restoration = 1  !! the last digits of feasibility
   integer, parameter :: fresh_start = 2  !! a new centre, off a stationary point of the violations

   real(wp), parameter :: least_share = 1.0e-7_wp

   type :: penalty_scalars
      integer :: purpose
      integer :: centre_slot  !! of the centre's cut of f
      logical :: centre_is_feasible
      logical :: aims_inside  !! this start is from a centre that just failed to become feasible
      logical :: blind  !! f is undefined at the centre, and a level cut stands in for it
      real(wp) :: share  !! of the violations that a step is to remove
      real(wp) :: length  !! of the first step that f alone would take
      real(wp) :: merit  !! the sum of the penalty's changes over the serious steps
      integer :: settled_at  !! the evaluation at which cuts were first found too far away
      integer :: jolts  !! since the violation last fell by much
      real(wp) :: violation_at_jolt
   end type penalty_scalars

   type, extends(metric_bundle) :: constrained_bundle
      type(penalty_scalars), pointer :: p => null()
      type(constraint_rows) :: rows
      real(wp), pointer, contiguous :: prices(:) => null()
      real(wp), pointer, contiguous :: faults(:) => null()  !! scratch, for each constraint
   contains
      procedure :: lay_out, start, step
   end type constrained_bundle

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(constrained_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call self%rows%lay_out(memory, sizes)
      call self%lay_out_with(memory, sizes, self%rows%region%rows, needs)
      needs%constraint_cuts = store_slots(sizes)
      call c_f_pointer(memory%record(storage_size(self%p)), self%p)
      call memory%take(self%prices, sizes%nonlinear)
      call memory%take(self%faults, sizes%nonlinear)
   end subroutine lay_out

   subroutine pose(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run

      call self%model%pose(run)
      self%rows%region%bounded = run%region%bounded
      self%rows%region%lower => run%region%lower
      self%rows%region%upper => run%region%upper
      self%model%problem%region = self%rows%region
      self%model%x_is_feasible = .false.
   end subroutine pose

   subroutine start(self, run)
      class(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      call self%rows%begin(run)
      self%p%violation_at_jolt = huge(1.0_wp)
      self%p%settled_at = 0
      call begin_at_trial(self, run)
   end subroutine start

   subroutine begin_at_trial(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      integer :: j

      self%p%blind = run%failures > 0
      self%p%centre_slot = run%cuts%newest
      if (self%p%blind) then
         run%f = 0
         run%g = 0
         self%p%centre_slot = 1
         run%cuts%count = 0
         call run%cuts%put(1, objective, run%evaluations, run%x, run%f, run%g)
      end if
      call pose(self, run)
      self%model%qp%row_multipliers = 0
      do j = 1, self%rows%kept
         call self%rows%forget(run, j)
      end do
      call self%rows%recentre(run, self%model%qp, self%model%centre)
      self%rows%margins = 0
      self%prices = 0
      if (self%p%aims_inside) then
         do j = 1, run%sizes%nonlinear
            call raise_margin(self, run, j, 100*excess_of(run, j, run%constraints(j)))
         end do
      end if
      self%p%length = first_step_length(run%f, norm(run%g), 0.0_wp)
      self%p%share = 1
      self%p%centre_is_feasible = violation_at_trial(run) == 0
      self%s%f = run%f
      call run%report_restart()
      if (run%iterations > 0) self%model%scale = 0
      if (run%iterations > 0) self%model%root = 0
      call self%begin_metric(run, run%f, run%g)
      if (self%p%blind) call aim_inside(self, run)
      call propose(self, run)
   end subroutine begin_at_trial

   subroutine step(self, run)
      class(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      call pose(self, run)
      run%iterations = run%iterations + 1
      if (.not. constraints_are_finite(run)) then
         call self%step_back(run%failures)
         self%p%share = self%p%share/4
      else if (run%failures == 0 .and. (self%p%blind .or. self%p%purpose == fresh_start)) then
         call begin_at_trial(self, run)
         return
      else if (self%p%blind) then
         call take_blind_trial(self, run)
      else if (run%failures > 0) then
         call aim_inside(self, run)
         call learn_from_violations(self, run)
         if (violation_at_trial(run) == 0) call self%step_back(run%failures)
         self%model%scale = self%model%scale/2
      else
         call take_trial(self, run)
      end if
      ! The best point may lie far behind, since it must be feasible and the centres need not.
      if (self%s%f < run%best_f .and. .not. self%p%blind) then
         call run%report_centre(self%s%f)
      end if
      call self%watch_progress(run, self%p%merit)
      if (run%status == stalled .and. .not. self%p%centre_is_feasible) then
         run%status = running
         run%request = run%withdrawn
         call give_up_or_jolt(self, run)
      else if (run%status == running) then
         call propose(self, run)
      end if
   end subroutine step

   !> Where f is undefined outside, cuts alone would approach the boundary from there for ever.
   subroutine aim_inside(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run
      integer :: k

      do k = 1, run%sizes%nonlinear
         call raise_margin(self, run, k, excess_of(run, k, run%constraints(k))/2)
      end do
   end subroutine aim_inside

   subroutine raise_margin(self, run, k, margin)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: margin

      self%rows%margins(k) = min(max(self%rows%margins(k), margin), &
                                 run%constraint_upper(k)/4 - run%constraint_lower(k)/4)
   end subroutine raise_margin

   subroutine take_blind_trial(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp) :: gain

      gain = fall_of_penalty(self, run)
      if (gain > 0 .or. self%p%purpose == fresh_start) then
         call move_rows(self, run, gain)
         call copy(run%x, self%model%centre)
         self%model%squares = 0
         call run%report_restart()
      else
         call learn_from_violations(self, run)
      end if
   end subroutine take_blind_trial

   subroutine take_trial(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp), parameter :: sufficient = 1.0e-3_wp
      real(wp) :: gain
      logical :: serious, above, misleads
      integer :: slot

      slot = run%cuts%newest
      gain = self%s%f - run%f + fall_of_penalty(self, run)
      call self%model%add_cut(run%cuts, slot)
      if (self%is_absurd(run)) then
         call self%discard_cut(run)
         self%p%share = self%p%share/4
         return
      end if
      serious = gain > sufficient*self%model%s%decrease
      if (self%p%purpose == restoration) serious = gain >= 0 .or. violation_at_trial(run) == 0
      above = self%model%values(slot) > self%s%f + run%tolerance()/100
      call self%subtract_aggregate(run)
      call add_product(run%constraint_jacobian, self%rows%multipliers, self%change)
      call self%note_concavity(run)
      if (serious) then
         call move_rows(self, run, gain)
         self%p%centre_slot = slot
      else
         call learn_from_violations(self, run, misleads)
         above = above .or. misleads
      end if
      if (self%p%purpose == descent) then
         call self%adapt(run, gain/self%model%s%decrease, serious, above)
      else if (serious) then
         call copy(run%x, self%model%centre)
         call self%model%renew_values(run%cuts)
      end if
      if (serious) self%s%f = run%f
   end subroutine take_trial

   !> A constraint that the step has run into costs at least the part of the step beyond it.
   real(wp) function fall_of_penalty(self, run) result(fall)
      type(constrained_bundle), intent(in) :: self
      type(judged_run), intent(in) :: run
      real(wp) :: before, after, price
      integer :: k

      fall = 0
      do k = 1, run%sizes%nonlinear
         before = self%rows%shortfall(run, k, self%rows%values(k))
         after = self%rows%shortfall(run, k, run%constraints(k))
         price = self%prices(k)
         if (after > before .and. self%rows%multipliers(k) == 0) then
            price = max(price, max(self%model%s%decrease, self%s%f - run%f) &
                        /abs(run%constraints(k) - self%rows%values(k)))
         end if
         fall = fall + price*(before - after)
      end do
   end function fall_of_penalty

   subroutine move_rows(self, run, gain)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp), intent(in) :: gain

      call self%rows%recentre(run, self%model%qp, self%model%centre)
      self%p%centre_is_feasible = violation_at_trial(run) == 0
      self%p%share = min(4*self%p%share, 1.0_wp)
      self%p%merit = self%p%merit - gain
      if (self%p%aims_inside .and. .not. self%p%centre_is_feasible) return
      if (self%p%purpose == descent .and. .not. self%p%blind) then
         self%rows%margins = self%rows%margins/2
      end if
   end subroutine move_rows

   !> After a null step the constraints that it violated most leave their cuts. An equality that
   !! is smooth, or curves away from its multiplier's side, gets a second-order correction instead.
   subroutine learn_from_violations(self, run, misleads)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out), optional :: misleads  !! no cut excludes the trial
      real(wp), parameter :: ending = 10  !! in error limits
      real(wp) :: bend, before, after
      logical :: repeats, smooth
      integer :: k, side, taken

      before = 0
      after = 0
      do k = 1, run%sizes%nonlinear
         self%faults(k) = self%rows%shortfall(run, k, run%constraints(k))
         after = after + self%prices(k)*self%faults(k)
         before = before + self%prices(k)*self%rows%shortfall(run, k, self%rows%values(k))
         if (self%faults(k) > 0) then
            self%faults(k) = self%faults(k)/max(abs(run%constraints(k) - self%rows%values(k)), &
                                                self%faults(k))
         end if
      end do
      if (before > self%model%s%decrease/4 .and. (after >= before .or. run%f > self%s%f)) then
         self%p%share = self%p%share/2
      end if

      repeats = .false.
      do taken = 1, run%sizes%n + 1
         k = maxloc(self%faults, 1)
         if (self%faults(k) <= 0) exit
         self%faults(k) = 0
         side = nearer_side(run, k, run%constraints(k))
         associate (value => run%constraints(k), g => run%constraint_jacobian(:, k), &
                    rows => self%rows, step => self%model%step)
            bend = value - rows%values(k) - rows%region%row_product(rows%linear + k, step)
            ! For a quadratic, the bend is half of what the change of the gradient makes.
            smooth = abs(value - rows%values(k) - dot(g, step) + bend) <= abs(bend)/3
            smooth = smooth .and. abs(value - rows%values(k) - bend) < abs(bend)
            ! In the end the judge needs cuts from all around, and a correction leaves none.
            smooth = smooth .and. self%model%s%decrease > ending*run%tolerance()
            if (rows%is_equality(run, k) .and. (smooth .or. bend*rows%multipliers(k) < 0)) then
               repeats = repeats .or. rows%bends(k) /= 0
               rows%bends(k) = merge(bend, 0.0_wp, rows%bends(k) == 0)
            else if (side*bend > 0) then
               call rows%keep(run, self%model%qp, k, side, run%x, value, g, self%model%centre)
               repeats = repeats .or. side*(value - dot(g, step) - rows%values(k)) > rows%slacks(k)
            end if
         end associate
      end do
      if (present(misleads)) misleads = repeats
   end subroutine learn_from_violations

   !> The step that removes as much of the violations as the rows allow, and the penalty's promise.
   subroutine plan(self, run, planned)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: planned
      integer, parameter :: most_rounds = 60
      !> Dependent equalities disagree by about the error of their gradients.
      real(wp), parameter :: disagreement = 1.0e-3_wp
      real(wp) :: play, curb, excess
      integer :: round, k

      play = 0
      curb = 1
      call self%set_levels(run)
      self%rows%opened = 0
      planned = .false.
      do round = 1, most_rounds
         if (self%p%share < least_share) return
         call self%rows%set_limits(run, curb*self%p%share, play)
         call self%solve_within_max_step()
         if (self%model%qp%s%status == qp_failed) return
         if (self%model%qp%s%status /= qp_infeasible) then
            excess = overreach(self)
            if (excess > 2 .and. curb == 1 .and. .not. self%p%centre_is_feasible) then
               curb = 1/excess
               cycle
            end if
            call self%rows%take_multipliers(run, self%model%qp, planned)
            if (planned) exit
         else if (any(self%rows%bends /= 0)) then
            self%rows%bends = 0
         else if (play == 0) then
            play = disagreement
         else
            self%p%share = self%p%share/4
            self%rows%margins = self%rows%margins/16
         end if
      end do
      call self%publish_weights(run)
      call self%rows%publish(run, self%model%qp, self%model%centre)
      run%cuts%stamps(self%p%centre_slot) = run%evaluations + 1
      do k = 1, run%sizes%nonlinear
         associate (price => self%prices(k), wanted => 2*abs(self%rows%multipliers(k)))
            price = max(wanted, (2*price + wanted)/3)
            if (self%rows%is_flat(k)) cycle
            excess = self%rows%shortfall(run, k, self%rows%values(k))
            self%model%s%decrease = self%model%s%decrease + price*curb*self%p%share*excess
         end associate
      end do
   end subroutine plan

   !> The step's length over the longest that is credible. Near a stationary point of a violated
   !! constraint, such as the centre of a ball, its linearization asks for an absurd one.
   pure real(wp) function overreach(self)
      type(constrained_bundle), intent(in) :: self
      real(wp), parameter :: most_growth = 100

      overreach = norm(self%model%step)/(most_growth*max(norm(self%model%centre), self%p%length))
   end function overreach

   subroutine propose(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical :: planned, decided, little
      integer :: probe

      self%p%purpose = descent
      if (self%p%blind) run%cuts%next = 1
      decided = .false.
      do probe = 1, most_probes
         call plan(self, run, planned)
         if (.not. planned) exit
         if (any(self%rows%bends /= 0) .and. self%model%s%decrease < self%model%s%square/4) then
            self%rows%bends = 0
            self%model%scale = self%model%scale/2
            cycle
         end if
         little = self%predicts_little(run)
         if (self%p%blind .or. .not. little) then
            call ask(self, run, decided)
            exit
         end if
         call settle(self, run, decided)
         if (decided) exit
      end do
      if (.not. decided) call give_up_or_jolt(self, run)
   end subroutine propose

   subroutine ask(self, run, moves)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: moves

      call self%model%step_to(run%x)
      moves = any(run%x /= self%model%centre)
      if (moves .and. .not. self%p%blind) call self%make_room(run, self%p%centre_slot)
   end subroutine ask

   !> The penalty has all but stopped falling. What may be missing is a feasible point as good as
   !! the centre, narrower margins, or cuts from nearer by.
   subroutine settle(self, run, decided)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: decided
      real(wp) :: limit, radius
      integer :: j

      limit = run%tolerance()
      call run%may_stop(decided)
      if (.not. self%p%centre_is_feasible .and. &
          (run%best_violation > 0 .or. run%best_f - self%s%f > limit/4 &
           + sum(self%prices*[(self%rows%shortfall(run, j, self%rows%values(j)), &
                               j=1, run%sizes%nonlinear)])/2)) then
         if (decided) call run%finish(success)
         if (.not. decided) call restore(self, run, decided)
         if (.not. decided) self%p%share = 0
      else if (sum(abs(self%rows%multipliers)*self%rows%margins) > limit/2 .and. .not. decided) then
         self%rows%margins = self%rows%margins/4
      else
         do j = 1, self%rows%kept
            if (decided .or. run%constraint_cuts%weights(j) == 0) cycle
            radius = run%radius_of(run%constraint_cuts, j)
            if (radius <= 1) cycle
            call self%rows%forget(run, j)
            if (run%constraint_cuts%sources(j) > self%p%settled_at) then  ! the steps are too long
               self%model%scale = self%model%scale/(4*radius)
            end if
            if (self%p%settled_at == 0) self%p%settled_at = run%evaluations
            return
         end do
         call self%end_or_probe(run, decided)
         if (decided .and. run%status == running) call ask(self, run, decided)
      end if
   end subroutine settle

   !> A step that is too short to make new violations, and aims just inside the inequalities.
   subroutine restore(self, run, asked)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: asked
      real(wp), parameter :: shortening = 1.0e-6_wp
      real(wp) :: scale, prices(size(self%prices))
      integer :: k

      do k = 1, run%sizes%nonlinear
         if (excess_of(run, k, self%rows%values(k)) <= 0) cycle
         call raise_margin(self, run, k, max(excess_of(run, k, self%rows%values(k))/4, &
                                             self%rows%slacks(k)))
      end do
      scale = self%model%scale
      prices = self%prices
      self%model%scale = shortening*scale
      call plan(self, run, asked)
      self%model%scale = scale
      ! The multipliers of so short a step are no estimates.
      self%prices = merge(prices, self%prices, prices > 0)
      self%p%purpose = restoration
      if (asked) call ask(self, run, asked)
   end subroutine restore

   !> No step lowers the violations. That is the end, unless it was at a saddle or a maximum of
   !! them, or misleading cuts were in the way; a fresh start nearby shows which.
   subroutine give_up_or_jolt(self, run)
      type(constrained_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      integer, parameter :: most_jolts = 2
      !> Errors in the gradients explain this much, as those of finite differences do at kinks.
      real(wp), parameter :: slight = 1.0e-6_wp
      logical :: is_outside

      is_outside = run%best_violation > slight
      self%p%jolts = self%p%jolts + 1
      if (run%best_violation < self%p%violation_at_jolt/2) self%p%jolts = 1
      self%p%violation_at_jolt = min(self%p%violation_at_jolt, run%best_violation)
      if (self%p%jolts > most_jolts) then
         call run%finish(merge(infeasible, stalled, is_outside))
         return
      end if
      self%p%aims_inside = .not. (self%p%centre_is_feasible .or. self%p%aims_inside) &
                           .and. violation_of(run, self%rows%values) <= slight
      if (self%p%aims_inside) then
         call copy(self%model%centre, run%x)
      else
         call perturb(run, merge(1.0e-1_wp, 1.0e-5_wp, is_outside))
      end if
      self%p%purpose = fresh_start
      self%p%share = 1
      call run%report_restart()
   end subroutine give_up_or_jolt

end module nonsmooth_constrained_bundle
