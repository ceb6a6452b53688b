!> Kiwiel's variable metric method of centres (IIASA CP-81-23, 1981): bundle steps on the
!! improvement function, with a line search, space contractions and resets.
module nonsmooth_centres
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_centres_constants, only: convex_locality, default_first_step, default_locality, &
                                          far_outside, fewest_cuts, first_steps, flat, &
                                          least_change, most_growth, most_restarts, &
                                          most_weight_change, most_weight_growth, patience, &
                                          perturbation, restart_growth, short_step, shrinkage, &
                                          small_decrease, spare_cuts, weight_multiple
   use nonsmooth_centres_improvement, only: aggregate, improvement, sample
   use nonsmooth_centres_options, only: centres_options
   use nonsmooth_centres_search, only: failed, found, line_search, longest_step
   use nonsmooth_centres_space, only: centres_space
   use nonsmooth_kernels, only: add_scaled, copy, dot, norm
   use nonsmooth_method, only: method
   use nonsmooth_perturb, only: perturb
   use nonsmooth_qp, only: metric_changed, no_side, qp_failed, qp_problem, &
                           qp_settings, qp_solver, solve_qp
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: infeasible, running, stalled, success
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: method_of_centres

   type :: centres_scalars
      type(line_search) :: search
      real(wp) :: reference  !! s: the length of the last serious step
      real(wp) :: bracket  !! kappa
      real(wp) :: path  !! a: the length of the steps since the last reset
      real(wp) :: steepness  !! the unit of the subgradients
      real(wp) :: error  !! the weighted error of the subproblem's solution
      real(wp) :: share  !! the weight of the cuts of f in it
      real(wp) :: first_weight
      integer :: nulls  !! in a row
      logical :: has_begun
      logical :: follows_convexity  !! the locality does, since the caller has given none
      integer :: last_reset, last_verdict  !! iterations
   end type centres_scalars

   type, extends(method) :: method_of_centres
      private
      type(centres_scalars), pointer :: s => null()
      type(centres_options) :: options
      type(centres_space) :: space
      type(improvement) :: phi
      type(qp_solver) :: qp
      real(wp), pointer, contiguous :: direction(:) => null(), left_x(:) => null()
      real(wp), pointer, contiguous :: last_aggregate(:) => null(), row_values(:) => null()
   contains
      procedure :: lay_out, set_defaults, start, step
   end type method_of_centres

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(method_of_centres), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs
      integer :: room

      room = max(2*sizes%n, fewest_cuts)
      if (sizes%bundle_size > 0) room = max(sizes%bundle_size, 2)
      ! Beside the bundle, the store keeps the searches' other cuts for the test.
      needs%cuts = room + sizes%n + spare_cuts
      if (sizes%nonlinear > 0) needs%constraint_cuts = needs%cuts
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%options%lay_out(memory)
      call self%space%lay_out(memory, sizes%n)
      call self%phi%lay_out(memory, sizes%n, aggregate + room)
      call self%qp%lay_out(memory, sizes%n, aggregate + room, sizes%rows, sizes%bounds /= 0, .true.)
      call memory%take(self%direction, sizes%n)
      call memory%take(self%left_x, sizes%n)
      call memory%take(self%last_aggregate, sizes%n)
      call memory%take(self%row_values, sizes%rows)
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      call self%options%clear(run%sizes%n)
   end subroutine set_defaults

   subroutine start(self, run)
      class(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(sample) :: point
      real(wp) :: length

      length = norm(run%x)/first_steps
      if (run%failures == 0 .and. run%f /= 0 .and. norm(run%g) > 0) then
         if (length == 0) length = huge(length)
         length = min(length, abs(run%f)/norm(run%g)/first_steps)
      end if
      length = max(length, sqrt(eps)*norm(run%x))
      if (self%options%locality < 0 .and. .not. is_published(self)) then
         self%s%follows_convexity = run%sizes%nonlinear == 0  ! the test cannot vouch for h
      end if
      call self%options%complete(run%sizes%n, merge(length, default_first_step, length > 0))

      associate (phi => self%phi%s, s => self%s)
         phi%room = size(self%phi%slots) - aggregate
         phi%weight = 1
         if (is_published(self)) then
            if (run%sizes%bundle_size == 0) phi%room = max(run%sizes%n, 2)
            run%constraint_unit = 1
         else if (run%failures == 0 .and. norm(run%g) > 0) then
            phi%weight = norm(run%g)*merge(norm(run%x), 1.0_wp, norm(run%x) > 0)
         end if
         s%first_weight = phi%weight
         s%reference = self%options%first_step
         if (s%has_begun) s%reference = max(s%reference, sqrt(eps)*norm(run%x))
         s%bracket = self%options%bracket
         call self%phi%take_sample(run, self%options, .true., point)
         phi%centre = point
      end associate
      if (point%slot == 0) then
         call run%finish(stalled)
         return
      end if
      ! Where h is level it may be at its highest, so begin beside that point.
      if (point%side /= 0 .and. run%iterations == 0) then
         if (all(run%constraint_cuts%subgradients(:, point%slot) == 0)) then
            run%iterations = 1
            call perturb(run, perturbation)
            return
         end if
      end if
      call copy(run%x, self%phi%x)
      self%space%squared_units = 1
      call forget(self, run)
      self%s%has_begun = .true.
      call self%phi%add(run, self%space, self%qp, point)
      call choose_scale(self, run)
      call next_direction(self, run, reset_is_due=.false.)
   end subroutine start

   subroutine step(self, run)
      class(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(sample) :: point
      logical :: reset_is_due
      integer :: outcome

      if (.not. self%s%has_begun) then
         call start(self, run)
         return
      end if
      call self%phi%take_sample(run, self%options, .false., point)
      call self%s%search%take(run, self%phi, self%options, self%direction, point, self%left_x, &
                              outcome)
      if (outcome == found) then
         run%iterations = run%iterations + 1
         call move(self, run, reset_is_due)
         call run%report_step(merit(self), may_crawl=.not. is_published(self))
         if (run%progress%idle > patience(1)*run%sizes%n + patience(2)) call restart(self, run)
         call next_direction(self, run, reset_is_due)
         return
      end if
      if (outcome /= failed) call propose(self, run, outcome)
      if (outcome /= failed) return
      call restart(self, run)
      if (run%status == running) call next_direction(self, run, reset_is_due=.true.)
   end subroutine step

   !> A run can start again, after probes that have overwritten the bundle's cuts in the store.
   subroutine forget(self, run)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(in) :: run

      self%phi%slots = 0
      self%phi%ages = 0
      self%phi%in_use = no_side
      self%space%contractions = 0
      self%s%nulls = 0
      self%s%path = 0
      if (self%s%has_begun) self%s%last_reset = run%iterations
      call metric_changed(self%qp)
   end subroutine forget

   pure logical function is_published(self)
      type(method_of_centres), intent(in) :: self

      is_published = self%options%published /= 0
   end function is_published

   !> The scale for which the centre's cut alone gives a step of the reference length.
   subroutine choose_scale(self, run)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(in) :: run
      integer :: j

      self%space%scale = 1
      self%s%steepness = 1
      if (is_published(self) .or. run%cuts%count == 0) return
      j = maxloc(self%phi%ages, 1)
      self%s%steepness = self%space%slope(self%phi%gradients(:, j))
      if (self%s%steepness > 0) self%space%scale = self%s%reference/self%s%steepness
   end subroutine choose_scale

   !> Ask for the search's next point, unless it cannot be told from the centre.
   subroutine propose(self, run, outcome)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(inout) :: outcome

      call copy(self%phi%x, run%x)
      call add_scaled(self%s%search%step, self%direction, run%x)
      call run%region%clip(run%x)
      if (all(abs(run%x - self%phi%x) <= eps*abs(run%x))) outcome = failed
      call self%phi%keep_in_store(run, [self%s%search%left, self%s%search%right])
   end subroutine propose

   !> The serious or null step that the search has found.
   subroutine move(self, run, reset_is_due)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: reset_is_due
      real(wp) :: fall

      associate (s => self%s, search => self%s%search, phi => self%phi, options => self%options)
         fall = 0
         if (search%left_step > 0) then
            fall = merit(self)
            call phi%move_centre(run, self%space, search%left, self%left_x)
            fall = fall - merit(self)
            s%reference = search%left_step*search%length
            s%bracket = options%bracket
            s%nulls = 0
            if (.not. is_published(self)) call follow_step(self%space%scale, search%left_step)
         else
            s%nulls = s%nulls + 1
            s%bracket = s%bracket/2
            ! More cuts mend a convex model, but not a concave one or a step far outside.
            if (.not. is_published(self) .and. (phi%overestimates(run, search%right) .or. &
                phi%s%weight*max(search%right%h, 0.0_wp) &
                > phi%excess() - far_outside*search%predicted)) then
               self%space%scale = shrinkage*self%space%scale
            end if
         end if
         s%path = s%path + search%right_step*search%length
         call phi%add(run, self%space, self%qp, search%right)
         if (search%left_step > 0) call phi%add(run, self%space, self%qp, search%left)

         reset_is_due = run%iterations - s%last_reset >= options%reset_period &
                        .or. self%space%contractions >= max(options%contractions, 1)
         reset_is_due = reset_is_due .and. fall >= -options%reset_decrease*search%predicted
         reset_is_due = reset_is_due .or. path_is_too_long(self, search%predicted)
      end associate
   end subroutine move

   !> The paper's direction has no natural length. This scale makes the step of 1 about right.
   pure subroutine follow_step(scale, step)
      real(wp), intent(inout) :: scale
      real(wp), intent(in) :: step

      if (step >= 1) scale = scale*min(step, most_growth)
      if (step < short_step) scale = scale*max(step/short_step, shrinkage)
   end subroutine follow_step

   !> What every serious step lowers.
   pure real(wp) function merit(self)
      type(method_of_centres), intent(in) :: self

      merit = self%phi%excess()
      if (self%phi%s%centre%f < huge(merit)) merit = merit + self%phi%s%centre%f
   end function merit

   !> The aggregate draws on too wide a region for the decrease that it predicts.
   pure logical function path_is_too_long(self, predicted)
      type(method_of_centres), intent(in) :: self
      real(wp), intent(in) :: predicted

      path_is_too_long = self%s%path*self%s%steepness > -self%options%path_limit*predicted
   end function path_is_too_long

   !> Find a direction and ask for the first point along it, or end the run.
   subroutine next_direction(self, run, reset_is_due)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: reset_is_due
      logical :: resets
      integer :: outcome

      resets = reset_is_due
      ! The loop ends, since `restart` allows only so many calls without a gain.
      do while (run%status == running)
         if (.not. resets) then
            call solve(self, run)
            resets = is_flat(self)
            resets = resets .or. path_is_too_long(self, self%s%search%predicted)
         end if
         if (resets) call reset(self, run)
         call consult_verdict(self, run, at_once=.false.)
         if (run%status /= running) return

         outcome = failed
         if (.not. is_flat(self)) then
            call contract(self, run)
            call begin_search(self, run, outcome)
         end if
         if (outcome /= failed) return
         call restart(self, run)
         resets = .true.
      end do
   end subroutine next_direction

   type(qp_problem) function subproblem(self, run) result(problem)
      type(method_of_centres), intent(in) :: self
      type(tested_run), intent(in) :: run

      problem%pieces = size(self%phi%values)
      problem%gradients => self%phi%gradients
      problem%values => self%phi%values
      problem%sides => self%phi%in_use
      problem%metric = self%space%as_metric()
      problem%region = run%region
      problem%x => self%phi%x
      problem%row_values => self%row_values
   end function subproblem

   subroutine solve(self, run)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(in) :: run

      if (self%s%follows_convexity) then
         self%options%locality = merge(default_locality(2), convex_locality, &
                                       run%limits%is_nonconvex)
      end if
      call self%phi%set_values(self%options, self%space%scale)
      call run%region%evaluate_rows(self%phi%x, self%row_values)
      call solve_qp(self%qp, subproblem(self, run), qp_settings())
      if (self%qp%s%status == qp_failed) self%qp%aggregate = 0
      call copy(self%qp%direction, self%direction)
      self%s%search%predicted = self%qp%s%level
      self%s%error = max(dot(self%qp%aggregate, self%direction) - self%qp%s%level, 0.0_wp)
      self%s%share = self%phi%share_of_f(self%qp%weights)
   end subroutine solve

   !> The cuts cancel, so that they give no direction.
   logical function is_flat(self)
      type(method_of_centres), intent(inout) :: self

      is_flat = self%space%contracted_slope(self%qp%aggregate) &
                <= self%options%zero_slope*self%s%steepness
      is_flat = is_flat .or. .not. self%s%search%predicted < 0
   end function is_flat

   !> Discard the aggregate, and then the oldest cuts for as long as the others cancel.
   subroutine reset(self, run)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: restores, reweighs
      integer :: dropped

      self%phi%in_use(aggregate) = no_side
      self%s%path = 0
      restores = self%space%contractions >= self%options%contractions
      reweighs = .not. is_published(self) .and. self%s%share < 1 - sqrt(eps) &
                 .and. self%phi%s%centre%f < huge(1.0_wp) .and. run%iterations > 0
      if (self%options%contractions == 0) then
         restores = run%iterations - self%s%last_reset >= self%options%reset_period
      end if
      if (restores .or. is_published(self)) self%s%last_reset = run%iterations
      if (restores) then
         self%space%contractions = 0
         if (.not. is_published(self)) call self%space%choose_units()
      end if
      if (reweighs) call follow_multiplier(self)
      if (restores .or. reweighs) then
         call self%phi%remeasure(run, self%space)
         call metric_changed(self%qp)
      end if

      call solve(self, run)
      if (is_flat(self)) call consult_verdict(self, run, at_once=.true.)
      do dropped = 1, count(self%phi%slots > 0)
         if (run%status /= running) exit
         if (.not. is_flat(self)) exit
         call self%phi%drop_oldest()
         if (all(self%phi%in_use == no_side)) then
            call self%phi%add(run, self%space, self%qp, self%phi%s%centre)
         end if
         call solve(self, run)
      end do
   end subroutine reset

   !> A serious step leaves the share mu/(mu + weight) of the gap in f, where mu is the multiplier
   !! of h. So the weight moves towards a few times mu.
   subroutine follow_multiplier(self)
      type(method_of_centres), intent(inout) :: self
      real(wp) :: change

      change = weight_multiple*(1 - self%s%share)/max(self%s%share, eps)
      change = min(max(change, 1/most_weight_change), most_weight_change)
      self%phi%s%weight = min(change*self%phi%s%weight, most_weight_growth*self%s%first_weight)
   end subroutine follow_multiplier

   !> Contract the space along the change in the aggregate, and form the direction in the new one.
   subroutine contract(self, run)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(in) :: run
      type(qp_problem) :: problem
      logical :: contracts

      call self%phi%form_aggregate(self%qp, rejuvenate=.not. is_published(self))
      contracts = self%space%contractions < self%options%contractions .and. run%iterations > 0
      if (contracts) then
         call add_scaled(-1.0_wp, self%qp%aggregate, self%last_aggregate)
         contracts = self%space%contracted_slope(self%last_aggregate) &
                     > least_change*self%space%contracted_slope(self%qp%aggregate)
      end if
      if (contracts) call self%space%contract(self%last_aggregate, self%options%contraction)
      call copy(self%qp%aggregate, self%last_aggregate)
      if (.not. contracts) return

      problem = subproblem(self, run)
      call metric_changed(self%qp)
      if (run%region%is_whole_space()) then
         call problem%metric%apply_unscaled(self%last_aggregate, self%direction, self%phi%work)
         self%direction = -self%space%scale*self%direction
         self%s%search%predicted = dot(self%last_aggregate, self%direction) - self%s%error
      else
         ! The old weights need not give a feasible direction in the new metric.
         call solve(self, run)
         call self%phi%form_aggregate(self%qp, rejuvenate=.false.)
         call copy(self%qp%aggregate, self%last_aggregate)
      end if
   end subroutine contract

   subroutine begin_search(self, run, outcome)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: outcome
      real(wp) :: first

      outcome = failed
      associate (s => self%s, search => self%s%search)
         search%length = self%space%length(self%direction)
         if (.not. (search%length > 0 .and. search%predicted < 0)) return
         search%curvature = self%options%locality*search%length**2/self%space%scale
         if (self%options%simplified /= 0) search%curvature = 0
         search%bracket = self%options%bracket
         search%null_reach = s%bracket*s%reference/search%length
         search%longest = longest_step(run%region, self%phi%x, self%direction)
         first = merge(search%null_reach, s%reference/search%length, s%nulls > 0)
         if (.not. is_published(self)) then  ! the scale has learned what a good step is
            search%null_reach = max(search%null_reach, 1.0_wp)
            first = 1
         end if
         call search%begin(self%phi%s%centre, first)
      end associate
      outcome = found
      call propose(self, run, outcome)
   end subroutine begin_search

   !> End the run if the model predicts little, and the test agrees or h is stationary.
   subroutine consult_verdict(self, run, at_once)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: at_once  !! otherwise only now and then, for it costs a cold QP
      real(wp) :: predicted, length
      logical :: passed

      if (run%status /= running) return
      predicted = -self%s%search%predicted
      if (run%best_violation > 0) then
         length = max(self%space%length(self%phi%x), self%options%first_step)
         if (self%s%share > flat .or. self%s%error > flat**2*self%phi%excess()) return
         if (length*self%space%slope(self%qp%aggregate) > flat*self%phi%excess()) return
         if (self%options%simplified == 0 .or. count(self%phi%slots > 0) == 1) then
            call run%finish(infeasible)
         end if
         return
      end if

      call run%renew_x_scale()
      call run%report_prediction(predicted/max(self%s%share, eps))
      if (.not. at_once) then
         if (run%stationarity > small_decrease*run%tol) return
         if (run%iterations - self%s%last_verdict <= run%sizes%n/4) return
      end if
      self%s%last_verdict = run%iterations
      call run%seek_certificate(passed)
      if (passed) call run%finish(success)
   end subroutine consult_verdict

   !> There is no direction, or no step along it. Unless that is the end, begin again at the centre.
   subroutine restart(self, run)
      type(method_of_centres), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: has_stalled

      call consult_verdict(self, run, at_once=.true.)
      if (run%status /= running) return
      associate (s => self%s)
         call run%progress%restart(most_restarts, has_stalled)
         if (has_stalled) then
            call run%finish(merge(infeasible, stalled, run%best_violation > 0))
            return
         end if
         s%nulls = 0
         s%bracket = self%options%bracket
         s%reference = max(self%space%length(self%phi%x), self%options%first_step) &
                       /restart_growth**(most_restarts + 1 - run%progress%restarts)
      end associate
      self%space%contractions = 0
      call metric_changed(self%qp)
      call self%phi%add(run, self%space, self%qp, self%phi%s%centre)
      if (.not. is_published(self)) self%space%scale = restart_growth*self%space%scale
   end subroutine restart

end module nonsmooth_centres
