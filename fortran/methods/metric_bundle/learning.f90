!> What the default method makes of a trial: a new centre, metric and proximal parameter.
module nonsmooth_metric_learning
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: norm
   use nonsmooth_metric_constants, only: step_rule
   use nonsmooth_metric_size_constants, only: most_wear, probe_share
   use nonsmooth_metric_state, only: bundle_state, learned, test_units
   use nonsmooth_policy, only: most_dense_order
   use nonsmooth_proximal, only: trial_outcome
   use nonsmooth_restart, only: absurd_rise, consider_restart
   use nonsmooth_status, only: stalled
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_units, only: estimate_units, unit_iterations
   implicit none
   private
   public :: step_back, is_absurd, discard_cut, subtract_aggregate, note_concavity, adapt
   public :: watch_progress

contains

   subroutine step_back(self, failures)
      class(bundle_state), intent(inout) :: self
      integer, intent(in) :: failures

      call self%s%steps%step_back(failures, self%model%scale)
   end subroutine step_back

   pure logical function is_absurd(self, run)
      class(bundle_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      is_absurd = run%f - self%s%f > absurd_rise(run, self%model%s%decrease)
   end function is_absurd

   !> The new cut becomes one that lies far below all others, and its slot is the next to be used.
   subroutine discard_cut(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      run%cuts%subgradients(:, run%cuts%newest) = 0
      run%cuts%stamps(run%cuts%newest) = 0
      call self%model%add_cut(run%cuts, run%cuts%newest)
      call step_back(self, 2)
   end subroutine discard_cut

   !> change = the new subgradient less the one that the model expected there.
   subroutine subtract_aggregate(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      integer :: i

      do i = 1, size(self%change)
         self%change(i) = run%g(i) - self%model%aggregate(i)
         if (run%region%bounded) self%change(i) = self%change(i) + run%bound_multipliers(i)
      end do
      call run%region%add_rows(run%row_multipliers, self%change)
   end subroutine subtract_aggregate

   !> The model's values have gathered the rounding errors of all the steps, so a cut that seems to
   !! lie above f is evaluated afresh.
   subroutine note_concavity(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: j

      if (run%limits%is_nonconvex) return
      associate (m => run%cuts%count, heights => self%model%lists(:, 1))
         heights(:m) = self%model%values(:m) + self%model%slopes(:m)
         do j = 1, m
            if (.not. heights(j) - run%f > run%limits%tolerance) cycle
            heights(j) = run%cuts%value_at(j, run%x)
            self%model%values(j) = run%cuts%value_at(j, self%model%centre)
         end do
         call run%report_heights(heights(:m), run%cuts%values(:m), run%cuts%errors(:m), run%f)
      end associate
   end subroutine note_concavity

   !> Move the centre if the trial is serious, and learn from it and from `change`.
   subroutine adapt(self, run, ratio, serious, above)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: ratio  !! the decrease over the model's
      logical, intent(in) :: serious
      logical, intent(in) :: above  !! the trial's cut lies above f at the centre
      real(wp) :: factor

      call follow_trial(self, run, ratio, serious, above, factor)
      call update_metric(self, run, serious)  ! step 5
      self%model%scale = factor*self%model%scale  ! step 6
      call shed_worn_metric(self, run)
   end subroutine adapt

   !> The factor on the proximal parameter.
   subroutine follow_trial(self, run, ratio, serious, above, factor)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: ratio
      logical, intent(in) :: serious, above
      real(wp), intent(out) :: factor
      type(trial_outcome) :: trial
      real(wp) :: radius

      associate (model => self%model, control => self%control, final => self%s%final)
         trial = trial_outcome(serious, ratio, min(model%s%square/model%s%decrease, 1.0_wp), &
                               real(run%sizes%n, wp), misleading=above)
         radius = 0
         if (final%locality_penalty > 0) then
            radius = run%step_radius(model%step)
            if (serious) self%s%drift = self%s%drift + radius
            call run%report_probe(probe_share)
            if (.not. (serious .or. above)) trial%misleading = &
               final%is_too_far(control%radius_error(run, run%cuts%newest), model%s%decrease)
         end if
         call self%s%steps%follow(step_rule, trial, factor)
         if (trial%misleading) return
         factor = max(factor, control%least_growth(run, model%s%decrease, trial%restraint))
         if (control%is_final(run)) factor = factor**(1 - control%weight) &
                                             *control%steer(run, model%s%decrease, &
                                                            trial%restraint, radius)
      end associate
   end subroutine follow_trial

   subroutine update_metric(self, run, serious)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(in) :: serious
      logical :: rescaled

      rescaled = .false.
      if (run%iterations <= unit_iterations .and. .not. self%s%warm) then
         call rescale(self, run, serious, rescaled)
      end if
      self%model%least_factor = self%control%least_factor()
      if (.not. rescaled) call self%model%learn(run%cuts, self%change, serious, run%x)
      if (.not. run%limits%is_nonconvex) call self%model%dilate_axes()
   end subroutine update_metric

   !> While f falls by many digits, the metric shrinks as much in the few directions that it meets,
   !! and the proximal parameter grows to make up for that. The others are then far too long: they
   !! blow up rounding errors, and each takes several steps to mend. Before n steps have met them
   !! all, it is cheaper to begin afresh. A metric that wears without such a fall has met a valley.
   subroutine shed_worn_metric(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: slope

      if (run%iterations >= run%sizes%n .or. .not. self%model%s%wear > most_wear) return
      if (.not. self%s%fresh_f - run%best_f > abs(run%best_f)) return
      slope = norm(self%units*run%cuts%subgradients(:, run%cuts%lowest()))
      if (slope == 0) return
      self%s%fresh_f = run%best_f
      call self%model%make_diagonal(run%cuts, self%units/slope)
      self%model%scale = self%model%s%decrease
   end subroutine shed_worn_metric

   !> The first few subgradients show the units of all the variables at once. Dilations would take
   !! several iterations for each.
   subroutine rescale(self, run, serious, rescaled)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(in) :: serious
      logical, intent(out) :: rescaled
      real(wp) :: slope

      rescaled = .false.
      if (run%sizes%nonlinear > 0) return  ! the slopes of f are then only half of the story
      rescaled = any(self%units /= 1)
      call estimate_units(run%cuts%subgradients(:, :run%cuts%count), self%units)
      slope = norm2(self%units*self%model%aggregate)
      rescaled = (rescaled .or. any(self%units /= 1)) .and. slope > 0 .and. self%model%s%square > 0
      if (.not. rescaled) return
      if (serious) self%model%centre = run%x
      call self%model%renew_values(run%cuts)
      call self%model%make_diagonal(run%cuts, self%units/slope)
      self%model%scale = self%model%s%square
   end subroutine rescale

   !> Without progress the metric is distrusted from time to time, and in the end the run stalls.
   subroutine watch_progress(self, run, merit)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: merit
      logical :: is_due

      call run%report_step(merit)
      call self%s%final%follow_step(run)
      if (self%control%weight > 0 .and. run%limits%trusts_far_cuts) then
         self%s%final%locality_penalty = 0
      end if
      if (self%s%origin == test_units .and. .not. self%control%is_near(run)) self%s%origin = learned
      ! A metric that keeps forgetting may never gather the evidence, and restarts are nothing new.
      if (run%sizes%n > most_dense_order .and. self%control%has_long_rested(run)) then
         call run%finish(stalled)
         return
      end if
      call consider_restart(run, run%sizes%n, is_due)
      if (.not. is_due) return
      call self%model%make_diagonal(run%cuts, run%x_scale()/run%limits%f_scale)
      self%model%scale = run%limits%f_scale
      self%s%origin = learned
   end subroutine watch_progress

end module nonsmooth_metric_learning
