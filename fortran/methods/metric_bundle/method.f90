!> The default method: a proximal bundle method in a metric that it learns.
!!
!! An iteration is one QP and one evaluation. The centre is always the best point.
module nonsmooth_metric_bundle
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_blocked_inverse, only: most_dense_order
   use nonsmooth_blocked_model, only: blocked_model
   use nonsmooth_bundle_size, only: bundle_size
   use nonsmooth_ending, only: ending, first_pull, growth, has_ended, lengthen, most_probes, &
                               try_step
   use nonsmooth_history, only: progress_log
   use nonsmooth_judge, only: judged_run, verdict
   use nonsmooth_kernels, only: multiply_transposed, norm
   use nonsmooth_method, only: method
   use nonsmooth_metric_certificate, only: certificate_search
   use nonsmooth_metric_constants, only: convex_locality, error_kept, excess_weight, &
                                         nonconvex_locality
   use nonsmooth_metric_model, only: cut_model
   use nonsmooth_metric_pace, only: largeness, pace
   use nonsmooth_metric_size_constants, only: bundle_words, most_futile_steps, paced_variables
   use nonsmooth_metric_step_size, only: adapt_size, step_record, trial_outcome
   use nonsmooth_qp, only: metric_changed, qp_failed
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: stalled, success
   use nonsmooth_units, only: estimate_units, first_step_length
   implicit none
   private
   public :: metric_bundle

   integer, parameter :: unit_iterations = 6  !! in which the variables' units are estimated

   integer, parameter :: learned = 0, judges_units = 1, whitened = 2

   type :: bundle_scalars
      type(step_record) :: steps
      real(wp) :: f  !! at the centre
      logical :: warm
      type(ending) :: finale
      real(wp) :: drift  !! of the centre since the cuts' radii were measured, in their limit
      type(certificate_search) :: search
      integer :: futile = 0  !! steps in a row, in the ending, whose cuts got no weight
      integer :: origin = learned  !! of the metric's shape
   end type bundle_scalars

   type, extends(method) :: metric_bundle
      type(bundle_scalars), pointer :: s => null()
      real(wp), pointer :: max_step => null(), locality => null()  !! options; the latter < 0: none
      class(cut_model), allocatable :: model
      type(pace) :: pace
      type(bundle_size) :: room
      real(wp), pointer, contiguous :: units(:) => null(), change(:) => null()
      real(wp), pointer, contiguous :: radius_errors(:) => null()  !! while there is a pull
   contains
      procedure :: lay_out, set_defaults, start, step
      procedure, non_overridable :: lay_out_blocked, take_over, has_options
      procedure, non_overridable :: lay_out_with, begin_metric, step_back, is_absurd, discard_cut
      procedure, non_overridable :: subtract_aggregate, note_concavity, adapt, watch_progress
      procedure, non_overridable :: set_levels, solve_within_max_step, publish_weights
      procedure, non_overridable :: predicts_little, end_or_probe, make_room
   end type metric_bundle

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(metric_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call self%lay_out_with(memory, sizes, sizes%rows, needs)
   end subroutine lay_out

   !> The same method, with its metric in the form for many variables. It takes only bounds.
   subroutine lay_out_blocked(self, memory, sizes, needs)
      class(metric_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      allocate (blocked_model :: self%model)
      call self%lay_out_with(memory, sizes, 0, needs)
   end subroutine lay_out_blocked

   subroutine lay_out_with(self, memory, sizes, rows, needs)
      class(metric_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      integer, intent(in) :: rows  !! of the QP
      type(method_needs), intent(out) :: needs

      needs = method_needs(cuts=sizes%n + min(sizes%n, 100) + 10, weighs_cuts=.true., &
                           watches_concavity=.true.)
      needs%whitens = sizes%n > paced_variables(1) .and. sizes%nonlinear == 0
      if (allocated(self%model)) then
         needs%cuts = min(needs%cuts, &
                          bundle_words(merge(1, 2, sizes%n <= most_dense_order))/sizes%n)
      else
         allocate (cut_model :: self%model)
      end if
      if (sizes%bundle_size > 0) needs%cuts = sizes%bundle_size
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%max_step, "max_step")
      call memory%take(self%locality, "locality")
      call memory%take(self%units, sizes%n)
      call memory%take(self%change, sizes%n)
      call memory%take(self%radius_errors, needs%cuts)
      call self%pace%lay_out(memory, merge(largeness(sizes%n, paced_variables), 0.0_wp, &
                                           sizes%nonlinear == 0))
      call self%room%lay_out(memory, sizes%n, needs%cuts, &
                             adapts=sizes%nonlinear == 0 .and. sizes%bundle_size == 0)
      call self%model%lay_out(memory, sizes%n, needs%cuts, rows, sizes%bounds /= 0)
   end subroutine lay_out_with

   subroutine set_defaults(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      self%units = 1
      self%max_step = huge(run%f)
      self%locality = -1
      call self%pace%loosen(run%tol)
   end subroutine set_defaults

   !> The caller has changed one.
   pure logical function has_options(self)
      class(metric_bundle), intent(in) :: self

      has_options = self%max_step < huge(self%max_step) .or. self%locality >= 0
   end function has_options

   subroutine start(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      call self%model%pose(run)
      call self%pace%note(run)
      call self%begin_metric(run, run%f, run%g)
      call propose(self, run)
   end subroutine start

   !> Go on from the best point of another method, with its cuts.
   subroutine take_over(self, run, units, decrease, history)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp), intent(in) :: units(:)  !! all 1, if it has not learned any
      real(wp), intent(in) :: decrease  !! that the first step is to predict
      type(progress_log), intent(in) :: history

      self%pace%history%steps = history%steps
      self%pace%history%levels = history%levels
      self%units = units
      run%x = run%best_x
      call self%model%pose(run)
      associate (slopes => run%cuts%subgradients(:, :run%cuts%count))
         if (all(units == 1)) call estimate_units(slopes, self%units)
         call self%begin_metric(run, run%best_f, slopes(:, run%cuts%lowest()))
      end associate
      self%model%scale = max(decrease, run%tolerance())
      call propose(self, run)
   end subroutine take_over

   !> The caller may have left a shape in metric_root, and cuts in the store.
   subroutine begin_metric(self, run, f, g)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run
      real(wp), intent(in) :: f
      real(wp), contiguous, intent(in) :: g(:)
      real(wp), parameter :: warm_share = 0.03_wp  !! of a cold start's first step
      real(wp) :: slope, decrease

      associate (model => self%model, m => run%cuts%count)
         self%s = bundle_scalars(step_record(0, .false., .false.), f, .false., ending(), 0, &
                                 certificate_search())
         call metric_changed(model%qp)
         model%centre = run%x
         call model%renew_values(run%cuts)
         slope = norm(g)
         if (slope == 0) slope = 1
         decrease = first_step_length(f, slope, norm(run%x))*slope
         self%change = 0
         if (size(model%root) > 0) then
            if (model%root(1, 1) /= 0) call multiply_transposed(model%root, g, self%change)
         end if
         self%s%warm = norm(self%change) > 0 .and. norm(self%change) < huge(slope)
         ! A shape that noise has taught may have collapsed, and would end the run again at once.
         if (run%iterations > 0 .and. run%is_noisy()) self%s%warm = .false.
         if (self%s%warm) then
            model%root = model%root/norm(self%change)
            model%scale = decrease*warm_share
            model%squares(:m) = model%scale*abs(f - model%values(:m))
         else
            model%scale = decrease
            call model%make_diagonal(run%cuts, self%units/slope)
         end if
      end associate
   end subroutine begin_metric

   subroutine step(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      call self%model%pose(run)
      run%iterations = run%iterations + 1
      associate (slot => run%cuts%newest, model => self%model)
         if (run%failures > 0) then
            call self%step_back(run%failures)
         else
            call model%add_cut(run%cuts, slot)
            if (self%is_absurd(run)) then
               call self%discard_cut(run)
            else
               call self%pace%note(run)
               call self%room%note(run%g, run%cuts%count, self%pace%is_near(run))
               if (self%pace%is_ending(run)) then
                  call self%room%note_weighted(count(model%qp%weights > 0), run%cuts%count)
               end if
               call self%subtract_aggregate(run)
               call self%note_concavity(run)
               call self%adapt(run, (self%s%f - run%f)/model%s%decrease, run%cuts%best == slot, &
                               model%values(slot) > self%s%f)
               self%s%f = run%best_f
            end if
         end if
      end associate
      call self%watch_progress(run, self%s%f)
      if (run%request /= 0) call propose(self, run)
   end subroutine step

   subroutine step_back(self, failures)
      class(metric_bundle), intent(inout) :: self
      integer, intent(in) :: failures

      self%model%scale = self%model%scale*0.1_wp**min(max(failures, 1), 3)
      self%s%steps%has_failed = .true.
   end subroutine step_back

   !> The new cut is so steep that it would drown the others in rounding errors.
   pure logical function is_absurd(self, run)
      class(metric_bundle), intent(in) :: self
      type(judged_run), intent(in) :: run
      real(wp), parameter :: absurd = 1.0e20_wp

      is_absurd = run%f - self%s%f > absurd*max(self%model%s%decrease, run%f_scale())
   end function is_absurd

   !> The new cut becomes one that lies far below all others, and its slot is the next to be used.
   subroutine discard_cut(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      run%cuts%subgradients(:, run%cuts%newest) = 0
      run%cuts%stamps(run%cuts%newest) = 0
      call self%model%add_cut(run%cuts, run%cuts%newest)
      call self%step_back(2)
   end subroutine discard_cut

   !> change = the new subgradient less the one that the model expected there.
   subroutine subtract_aggregate(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run
      integer :: i

      do i = 1, size(self%change)
         self%change(i) = run%g(i) - self%model%aggregate(i)
         if (run%region%bounded) self%change(i) = self%change(i) + run%bound_multipliers(i)
      end do
      call run%region%add_rows(run%row_multipliers, self%change)
   end subroutine subtract_aggregate

   subroutine note_concavity(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      if (run%is_nonconvex()) return
      associate (m => run%cuts%count, heights => self%model%lists(:, 1))
         heights(:m) = self%model%values(:m) + self%model%slopes(:m)
         call run%report_heights(heights(:m))
      end associate
   end subroutine note_concavity

   !> Move the centre if the trial is serious, and let the metric learn from it and from `change`.
   subroutine adapt(self, run, ratio, serious, above)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run
      real(wp), intent(in) :: ratio  !! the decrease over the model's
      logical, intent(in) :: serious
      logical, intent(in) :: above  !! the trial's cut lies above f at the centre
      type(trial_outcome) :: trial
      real(wp) :: factor, radius
      logical :: rescaled

      associate (model => self%model, n => run%sizes%n)
         trial = trial_outcome(serious, ratio, min(model%s%square/model%s%decrease, 1.0_wp), &
                               model%qp%s%size/(n + 1.0_wp), above)
         radius = 0
         if (self%s%finale%pull > 0) then
            radius = run%step_radius(model%step)
            if (serious) self%s%drift = self%s%drift + radius
            self%s%search%pulled_steps = self%s%search%pulled_steps + 1
            ! Lowered so much for its distance, the new cut changes nothing.
            if (.not. (serious .or. above)) trial%misleading = model%s%decrease/2 &
               < self%s%finale%pull*self%pace%radius_error(run, run%cuts%newest)
         end if
         call adapt_size(self%s%steps, trial, n, factor)
         if (.not. trial%misleading) then
            factor = max(factor, self%pace%least_growth(run, model%s%decrease, trial%restraint))
            if (self%pace%is_ending(run)) factor = factor**(1 - self%pace%weight) &
               *self%pace%steer(run, model%s%decrease, trial%restraint, radius)
         end if
         rescaled = .false.
         if (run%iterations <= unit_iterations .and. .not. self%s%warm) then
            call rescale(self, run, serious, rescaled)
         end if
         if (.not. rescaled) call model%learn(run%cuts, self%change, serious, run%x)
         model%scale = factor*model%scale
      end associate
   end subroutine adapt

   !> The first few subgradients show the units of all the variables at once. Stretches would take
   !! several iterations for each.
   subroutine rescale(self, run, serious, rescaled)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run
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

   !> Without progress the shape is distrusted from time to time, and in the end the run stalls.
   subroutine watch_progress(self, run, merit)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp), intent(in) :: merit
      integer, parameter :: most_resets = 3
      logical :: has_stalled

      call run%report_step(merit)
      call self%s%finale%follow_step(run)
      if (self%pace%weight > 0 .and. run%last_gain() > 0) self%s%finale%pull = 0
      if (self%pace%weight > 0 .and. self%s%search%is_trusted(run)) self%s%finale%pull = 0
      if (self%s%origin == judges_units .and. .not. self%pace%is_near(run)) self%s%origin = learned
      ! A metric that keeps forgetting may never gather the evidence, and restarts are nothing new.
      if (run%sizes%n > most_dense_order .and. self%pace%has_long_rested(run)) then
         call run%finish(stalled)
         return
      end if
      if (run%idle_steps() < 3*run%sizes%n + 40 .and. self%s%futile < most_futile_steps) return
      self%s%futile = 0
      call run%report_restart(most_resets, has_stalled)
      if (has_stalled) then
         call run%finish(stalled)
         return
      end if
      call run%renew_x_scale()
      call self%model%make_diagonal(run%cuts, run%x_scale()/run%f_scale())
      self%model%scale = run%f_scale()
      self%s%origin = learned
   end subroutine watch_progress

   !> Ask for the next trial, or end the run.
   subroutine propose(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical :: decided, is_reshaped
      integer :: probe

      do probe = 1, most_probes
         call self%set_levels(run)
         call self%solve_within_max_step()
         if (self%model%qp%s%status == qp_failed) exit
         if (probe == 1 .and. self%model%has_overlooked(run%cuts%newest, run%error_limit())) then
            call self%model%whiten(run%cuts, self%s%f)
            cycle
         end if
         call self%publish_weights(run)
         if (probe == 1) call count_futile(self, run)
         decided = .not. self%predicts_little(run)
         if (.not. decided .and. run%failures > 0) exit
         if (self%pace%weight > 0 .and. run%failures == 0) then
            call seek_end(self, run, is_reshaped)
            if (run%request == 0) return
            if (is_reshaped) cycle
         end if
         if (.not. decided) call self%end_or_probe(run, decided)
         if (.not. decided) cycle
         if (run%request /= 0) call self%make_room(run, run%cuts%best)
         return
      end do
      call run%finish(stalled)
   end subroutine propose

   !> A whitened or reset metric is too long at first, and is given the time to shrink.
   subroutine count_futile(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(in) :: run

      self%s%futile = self%s%futile + 1
      if (run%cuts%newest == 0 .or. self%s%origin == whitened .or. run%restarts() > 0 &
          .or. .not. self%pace%is_ending(run)) then
         self%s%futile = 0
      else if (run%cuts%weights(run%cuts%newest) > 0) then
         self%s%futile = 0
      end if
   end subroutine count_futile

   !> It also moves run%x to the end of the step.
   logical function predicts_little(self, run) result(little)
      class(metric_bundle), intent(in) :: self
      type(judged_run), intent(inout) :: run
      real(wp) :: limit

      associate (model => self%model)
         limit = self%pace%share_of_tolerance(run)*run%tolerance()
         if (run%failures > 0) limit = 0
         call run%report_prediction(model%s%decrease)
         call model%step_to(run%x)
         little = all(run%x == model%centre) .or. .not. model%s%decrease > limit
      end associate
   end function predicts_little

   !> With many variables the cuts may pass the test long before the model predicts little.
   subroutine seek_end(self, run, is_reshaped)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: is_reshaped  !! the metric, so that the step is void
      real(wp), allocatable :: root(:, :)
      logical :: passed, is_flat

      is_reshaped = .false.
      if (self%model%s%decrease > run%error_limit() .or. run%is_noisy()) return
      call run%renew_x_scale()
      associate (model => self%model, s => self%s, units => run%x_scale())
         is_flat = self%pace%strictness(run)*sum(abs(model%aggregate)*units) <= run%slope_limit()
         call s%search%attempt(run, is_flat, self%pace%is_ending(run), passed)
         if (passed) then
            call run%finish(success)
            return
         end if
         call self%publish_weights(run)
         if (s%search%has_valley .and. s%origin /= whitened) then
            call run%whiten(root)
            is_reshaped = allocated(root)
            if (.not. is_reshaped) return
            s%origin = whitened
            model%scale = run%slope_limit()
            call model%adopt_root(run%cuts, root, s%f)
         else if (run%is_nonconvex() .and. s%origin == learned .and. self%pace%is_ending(run)) then
            ! Only near cuts count, and a metric that is long where f is flat finds few of them.
            is_reshaped = .true.
            s%origin = judges_units
            call model%make_diagonal(run%cuts, units/run%slope_limit())
            model%scale = run%sizes%n*run%tolerance()
         end if
         if (s%search%is_far .and. s%finale%pull == 0 .and. .not. s%search%is_trusted(run)) then
            s%finale%pull = first_pull
            s%drift = 1
         end if
      end associate
   end subroutine seek_end

   subroutine end_or_probe(self, run, decided)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: decided  !! the run has ended, or the step is to be tried
      type(verdict) :: shares
      real(wp) :: pull, strictness
      integer :: advice

      associate (model => self%model, finale => self%s%finale)
         pull = finale%pull
         strictness = self%pace%strictness(run)
         if (run%iterations < self%s%search%next_look) strictness = sqrt(huge(pull))
         call finale%advise(run, model%s%decrease/self%pace%share_of_tolerance(run), model%step, &
                            any(run%x /= model%centre), advice, strictness)
         decided = advice == has_ended .or. advice == try_step
         shares = run%last_verdict()
         if (shares%error > 1) call model%renew_values(run%cuts)
         if (shares%slope > 1 .and. .not. self%pace%has_arrived(run)) finale%pull = pull
         if (finale%pull > pull) self%s%drift = 1
         if (advice == lengthen) model%scale = growth*model%scale
      end associate
   end subroutine end_or_probe

   !> Each cut is lowered by how much it may mislead at the centre.
   subroutine set_levels(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp) :: locality, error
      integer :: j

      associate (model => self%model)
         locality = merge(nonconvex_locality, convex_locality, run%is_nonconvex())
         if (self%locality >= 0) locality = self%locality
         locality = locality/model%scale
         if (self%s%finale%pull > 0) call measure_radii(self, run)
         do j = 1, run%cuts%count
            error = self%s%f - model%values(j)
            model%levels(j) = -max(error_kept*error, -excess_weight*error, run%cuts%errors(j), &
                                   locality*model%squares(j))
            if (self%s%finale%pull == 0) cycle
            model%levels(j) = min(model%levels(j), -abs(error), &
                                  -self%s%finale%pull*self%radius_errors(j))
         end do
      end associate
   end subroutine set_levels

   !> All radii cost several passes over the points, so they are kept while the centre barely moves.
   subroutine measure_radii(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp), parameter :: most_drift = 0.1_wp
      integer :: j

      if (self%s%drift > most_drift) call run%renew_x_scale()
      do j = 1, run%cuts%count
         if (self%s%drift > most_drift .or. j == run%cuts%newest) then
            self%radius_errors(j) = self%pace%radius_error(run, j)
         end if
      end do
      if (self%s%drift > most_drift) self%s%drift = 0
   end subroutine measure_radii

   subroutine solve_within_max_step(self)
      class(metric_bundle), intent(inout) :: self
      integer :: round

      do round = 1, most_probes
         call self%model%solve()
         if (.not. norm(self%model%step) > self%max_step) exit
         self%model%scale = self%model%scale*0.9_wp*self%max_step/norm(self%model%step)
      end do
   end subroutine solve_within_max_step

   subroutine publish_weights(self, run)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      associate (qp => self%model%qp)
         call run%adopt_weights(qp%weights, qp%bound_multipliers, qp%row_multipliers)
      end associate
   end subroutine publish_weights

   !> In a bundle smaller than the default, every cut may have weight. Two are then merged.
   subroutine make_room(self, run, centre_slot)
      class(metric_bundle), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      integer, intent(in) :: centre_slot
      real(wp) :: share
      integer :: into, from

      call self%room%choose_next(run%cuts, centre_slot, into, from, share)
      if (into == 0) return
      call run%renew_x_scale()
      call run%cuts%merge_weighted(into, from, run%x_scale())
      call self%model%merge_cuts(into, from, share)
      self%s%drift = 1
   end subroutine make_room

end module nonsmooth_metric_bundle
