!> The default method: a proximal bundle method in a metric that it learns.
!!
!! An iteration is one QP and one evaluation. The centre is always the best point.
module nonsmooth_metric_bundle
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: add_product, multiply_transposed, norm
   use nonsmooth_method, only: method
   use nonsmooth_metric_model, only: cut_model
   use nonsmooth_metric_shape, only: estimate_units
   use nonsmooth_metric_step_size, only: adapt_size, first_step_length, step_record, trial_outcome
   use nonsmooth_qp, only: qp_failed
   use nonsmooth_run, only: method_needs, run_sizes, run_state
   use nonsmooth_status, only: need_value, stalled, success
   use nonsmooth_verdict, only: choose_scales, judge, radius_error
   use nonsmooth_yardstick, only: error_measure, radius_measure, slope_measure
   implicit none
   private
   public :: metric_bundle

   ! A cut's error is at least this share of its squared distance in the metric.
   real(wp), parameter :: convex_locality = 1.0e-5_wp
   real(wp), parameter :: nonconvex_locality = 0.09_wp
   real(wp), parameter :: error_kept = 0.89_wp  !! cuts are raised a little, as f curves away
   real(wp), parameter :: excess_weight = 4.3_wp  !! a cut above f is put this many times as far below
   real(wp), parameter :: probe_growth = 10.0_wp
   integer, parameter :: unit_iterations = 6  !! in which the variables' units are estimated

   type :: bundle_scalars
      type(step_record) :: steps
      real(wp) :: f  !! at the centre
      logical :: nonconvex  !! a cut has been seen above f
      logical :: warm
      !> Once the model promises less than the verdict's error limit, a cut's error is at least
      !! that limit times `pull` times its radius over the limit on radii. Before, it is 0.
      real(wp) :: pull
      real(wp) :: milestone  !! f at the last decrease that mattered
      integer :: idle  !! iterations since then
   end type bundle_scalars

   type, extends(method) :: metric_bundle
      type(bundle_scalars), pointer :: s => null()
      type(cut_model) :: model
      real(wp), pointer, contiguous :: units(:) => null(), change(:) => null()
   contains
      procedure :: lay_out, set_defaults, start, step
      procedure :: set_levels, publish_weights, propose
      procedure, non_overridable :: lay_out_with, begin_metric, adapt, watch_progress
   end type metric_bundle

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(metric_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call self%lay_out_with(memory, sizes, 0, 0, needs)
   end subroutine lay_out

   subroutine lay_out_with(self, memory, sizes, more_cuts, more_rows, needs)
      class(metric_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      integer, intent(in) :: more_cuts, more_rows  !! for a method that extends this one
      type(method_needs), intent(out) :: needs

      needs%cuts = sizes%bundle_size
      if (needs%cuts == 0) needs%cuts = sizes%n + min(sizes%n, 100) + 10
      needs%cuts = needs%cuts + more_cuts
      needs%weighs_cuts = .true.
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%units, sizes%n)
      call memory%take(self%change, sizes%n)
      call self%model%lay_out(memory, sizes%n, needs%cuts, sizes%rows + more_rows, &
                              sizes%bounds /= 0)
   end subroutine lay_out_with

   subroutine set_defaults(self, run)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(inout) :: run

      self%units = 1
      self%s%milestone = huge(run%f)
   end subroutine set_defaults

   subroutine start(self, run)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(inout) :: run

      call self%model%pose(run)
      self%s%f = run%f
      call self%begin_metric(run, run%f, run%g)
      call self%propose(run)
   end subroutine start

   !> The caller may have left a metric in metric_root and metric_scale, and cuts in the store.
   subroutine begin_metric(self, run, f, g)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(in) :: run
      real(wp), intent(in) :: f
      real(wp), contiguous, intent(in) :: g(:)
      real(wp) :: slope, promise

      associate (model => self%model, m => run%cuts%count)
         model%centre = run%x
         call model%renew_values(run%cuts)
         slope = norm(g)
         if (slope == 0) slope = 1
         promise = first_step_length(f, slope, norm(run%x))*slope
         self%change = 0
         if (model%scale > 0) call multiply_transposed(model%root, g, self%change)
         self%s%warm = norm(self%change) > 0 .and. norm(self%change) < huge(slope)
         if (self%s%warm) then
            model%root = model%root/norm(self%change)
            model%scale = promise/100
            model%squares(:m) = model%scale*abs(f - model%values(:m))
         else
            model%scale = promise
            call model%make_diagonal(run%cuts, self%units/slope)
         end if
      end associate
   end subroutine begin_metric

   subroutine step(self, run)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(inout) :: run
      real(wp), parameter :: absurd = 1.0e20_wp  !! a cut so steep would drown the others
      integer :: slot

      call self%model%pose(run)
      run%iterations = run%iterations + 1
      slot = run%cuts%newest
      if (run%failures > 0) then
         self%model%scale = self%model%scale*0.1_wp**min(run%failures, 3)
         self%s%steps%has_failed = .true.
      else if (run%f - self%s%f > absurd*max(self%model%s%decrease, run%yardstick%f_scale)) then
         run%cuts%subgradients(:, slot) = 0
         run%cuts%next = slot
         call self%model%add_cut(run%cuts, slot)
         self%model%scale = self%model%scale/100
         self%s%steps%has_failed = .true.
      else
         call self%model%add_cut(run%cuts, slot)
         call subtract_aggregate(self, run)
         call self%adapt(run, (self%s%f - run%f)/self%model%s%decrease, run%cuts%best == slot, &
                         shows_concavity(self, run), self%model%values(slot) > self%s%f)
         self%s%f = run%best_f
      end if
      call self%watch_progress(run, self%s%f)
      if (run%request /= 0) call self%propose(run)
   end subroutine step

   !> change = the new subgradient less the one that the model expected there.
   subroutine subtract_aggregate(self, run)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(in) :: run

      self%change = run%g - self%model%aggregate
      if (run%region%bounded) self%change = self%change + run%bound_multipliers
      if (run%region%rows > 0) call add_product(run%region%normals, run%row_multipliers, self%change)
   end subroutine subtract_aggregate

   !> The new cut lies above f at the centre, or an old one does at the new point.
   pure logical function shows_concavity(self, run)
      class(metric_bundle), intent(in) :: self
      type(run_state), intent(in) :: run
      real(wp), parameter :: rounding = 1.0e-10_wp
      real(wp) :: noise

      associate (model => self%model, m => run%cuts%count)
         noise = run%yardstick%limits(error_measure) + rounding*abs(run%f)
         shows_concavity = model%values(run%cuts%newest) - self%s%f > noise
         shows_concavity = shows_concavity .or. any(model%values(:m) + model%slopes(:m) - run%f &
                                                    > noise + rounding*abs(run%cuts%values(:m)))
      end associate
   end function shows_concavity

   !> Move the centre if the trial is serious, and let the metric learn from it and from `change`.
   subroutine adapt(self, run, ratio, serious, concave, above)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(in) :: run
      real(wp), intent(in) :: ratio  !! the decrease over the model's
      logical, intent(in) :: serious
      logical, intent(in) :: concave  !! the trial proves that the problem is not convex
      logical, intent(in) :: above  !! its cut lies above f at the centre
      type(trial_outcome) :: trial
      real(wp) :: factor
      logical :: rescaled

      associate (model => self%model, n => run%sizes%n)
         self%s%nonconvex = self%s%nonconvex .or. concave
         trial = trial_outcome(serious, ratio, min(model%s%square/model%s%decrease, 1.0_wp), &
                               model%qp%s%size/(n + 1.0_wp), above)
         if (self%s%pull > 0 .and. .not. serious) then
            trial%misleading = above .or. distance_error(self, run, run%cuts%newest) &
                               > model%s%decrease/2
         end if
         call adapt_size(self%s%steps, trial, n, factor)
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
      type(run_state), intent(in) :: run
      logical, intent(in) :: serious
      logical, intent(out) :: rescaled
      real(wp) :: slope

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
      type(run_state), intent(inout) :: run
      real(wp), intent(in) :: merit
      integer, parameter :: most_resets = 3
      real(wp), parameter :: real_gain = 1000  !! in error limits: the ending was premature
      integer :: patience

      associate (s => self%s, y => run%yardstick)
         patience = 3*run%sizes%n + 40
         s%idle = s%idle + 1
         if (s%milestone - merit > real_gain*y%limits(error_measure)) s%pull = 0
         if (s%milestone - merit > y%limits(error_measure)) then
            s%milestone = merit
            s%idle = 0
         else if (s%idle > most_resets*patience + patience) then
            call run%finish(stalled)
         else if (mod(s%idle, patience) == 0) then
            call choose_scales(run)
            call self%model%make_diagonal(run%cuts, y%x_scale/y%f_scale)
            self%model%scale = y%f_scale
         end if
      end associate
   end subroutine watch_progress

   !> Ask for the next trial, or end the run. A small promise proves nothing, since the metric may
   !! have collapsed: it grows until the verdict passes or the model promises something again.
   subroutine propose(self, run)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(inout) :: run
      integer, parameter :: most_probes = 60
      real(wp) :: limit
      logical :: passed, moves
      integer :: probe

      if (self%s%pull > 0) call choose_scales(run)
      limit = run%yardstick%limits(error_measure)
      associate (model => self%model, y => run%yardstick)
         do probe = 1, most_probes
            call self%set_levels(run)
            call model%solve()
            if (model%qp%s%status == qp_failed) exit
            call self%publish_weights(run)
            run%stationarity = max(model%s%decrease, 0.0_wp)/y%f_scale
            run%x = model%centre + model%step
            moves = any(run%x /= model%centre) .and. model%s%decrease > 0
            if (moves .and. (model%s%decrease > limit .or. run%failures > 0)) then
               run%request = need_value
               return
            end if

            call judge(run, passed)
            if (passed) call run%finish(success)
            if (passed) return
            if (run%failures > 0) exit
            if (y%measures(error_measure) > limit) call model%renew_values(run%cuts)
            if (y%measures(radius_measure) > y%limits(radius_measure)) then
               self%s%pull = max(4*self%s%pull, 1.0_wp)
               if (y%measures(slope_measure) <= y%limits(slope_measure)) cycle
            end if
            model%scale = probe_growth*model%scale
         end do
      end associate
      call run%finish(stalled)
   end subroutine propose

   !> Each cut is lowered by how much it may mislead at the centre.
   subroutine set_levels(self, run)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(in) :: run
      real(wp) :: locality, error
      integer :: j

      associate (model => self%model)
         locality = merge(nonconvex_locality, convex_locality, self%s%nonconvex)/model%scale
         do j = 1, run%cuts%count
            error = self%s%f - model%values(j)
            model%levels(j) = -max(error_kept*error, -excess_weight*error, locality*model%squares(j))
            if (self%s%pull == 0) cycle
            model%levels(j) = min(model%levels(j), -abs(error), -distance_error(self, run, j))
         end do
      end associate
   end subroutine set_levels

   pure real(wp) function distance_error(self, run, slot)
      class(metric_bundle), intent(in) :: self
      type(run_state), intent(in) :: run
      integer, intent(in) :: slot

      distance_error = self%s%pull*radius_error(run, slot)
   end function distance_error

   !> The QP's weights and multipliers are the run's certificate.
   subroutine publish_weights(self, run)
      class(metric_bundle), intent(inout) :: self
      type(run_state), intent(inout) :: run

      run%cuts%weights = max(self%model%qp%weights, 0.0_wp)
      run%bound_multipliers = self%model%qp%bound_multipliers
      run%row_multipliers = self%model%qp%row_multipliers(:run%region%rows)
      call run%cuts%stamp_weighted(run%evaluations)
   end subroutine publish_weights

end module nonsmooth_metric_bundle
