!> PBUN and PNEW under `minimize`. They have the published cuts, line search and curvature
!! estimates, but a warm QP, units taken from the problem, and the shared verdict.
!!
!! A cut has the same slot in the bundle as in the run's store. It stays for as long as it has
!! weight, so there is no aggregate cut unless the bundle is too small for those that do.
module nonsmooth_proximal_method
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_bundle, only: bundle
   use nonsmooth_certify, only: certify
   use nonsmooth_curvature_source, only: curvature_source
   use nonsmooth_direction, only: subproblem
   use nonsmooth_kernels, only: add_scaled, copy, dot, norm
   use nonsmooth_line_search, only: line_search, search_rules, step_taken, begin_search, &
                                    null_step, search_not_finite, searching, serious_step, &
                                    take_trial
   use nonsmooth_method, only: method
   use nonsmooth_qp, only: metric_changed, no_side, qp_settings
   use nonsmooth_run, only: method_needs, run_sizes, run_state
   use nonsmooth_status, only: need_value, not_finite, running, stalled, success
   use nonsmooth_symmetric, only: factorize_modified, unpack_symmetric
   use nonsmooth_units, only: first_step_length
   use nonsmooth_verdict, only: choose_scales, cut_error, judge, radius_error
   use nonsmooth_weight, only: weight_history, follow_curvature
   use nonsmooth_yardstick, only: error_measure, radius_measure, slope_measure
   implicit none
   private
   public :: proximal_method, newton_method

   type :: proximal_scalars
      type(line_search) :: search
      type(weight_history) :: history
      logical :: awaits_matrix
      integer :: slot  !! of the last trial's cut
      real(wp) :: pull  !! as in the default method
      real(wp) :: curvature  !! the weight, and in PNEW the matrix's part along the last direction
      real(wp) :: promised  !! by the last subproblem
      real(wp) :: milestone  !! f at the last decrease that mattered
      integer :: idle  !! iterations since then
      integer :: restarts  !! since then too
      logical :: restarting
   end type proximal_scalars

   type, extends(method) :: proximal_method
      type(proximal_scalars), pointer :: s => null()
      real(wp), pointer :: max_step => null(), locality => null()  !! options; the latter < 0: none
      type(bundle) :: cuts
      type(subproblem) :: direction
      type(curvature_source) :: source
      real(wp), pointer, contiguous :: centre(:) => null()
      real(wp), pointer, contiguous :: y(:) => null(), g(:) => null()  !! the last trial
   contains
      procedure :: lay_out, set_defaults, start, step
   end type proximal_method

   type, extends(proximal_method) :: newton_method
   contains
      procedure :: lay_out => lay_out_newton
   end type newton_method

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(proximal_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call lay_out_either(self, memory, sizes, .false., needs)
   end subroutine lay_out

   subroutine lay_out_newton(self, memory, sizes, needs)
      class(newton_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call lay_out_either(self, memory, sizes, .true., needs)
   end subroutine lay_out_newton

   subroutine lay_out_either(self, memory, sizes, is_newton, needs)
      class(proximal_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      logical, intent(in) :: is_newton
      type(method_needs), intent(out) :: needs
      real(wp), parameter :: most_words = 1.0e7_wp  !! for the gradients, or the matrices
      integer, parameter :: fewest = 20
      integer :: room

      associate (n => sizes%n)
         room = max(int(most_words/(n*merge(0.5_wp*n, 1.0_wp, is_newton))), fewest)
         needs = method_needs(cuts=min(n + min(n, 100) + 10, room), hessian=is_newton, &
                              weighs_cuts=.not. is_newton)
         if (sizes%bundle_size > 0) needs%cuts = sizes%bundle_size
         call c_f_pointer(memory%record(storage_size(self%s)), self%s)
         call memory%take(self%max_step, "max_step")
         call memory%take(self%locality, "locality")
         call memory%take(self%centre, n)
         call memory%take(self%y, n)
         call memory%take(self%g, n)
         call self%source%lay_out(memory, merge(n, 0, is_newton))
         call self%cuts%lay_out(memory, n, needs%cuts, sizes%rows, sizes%bounds /= 0, is_newton)
         call self%direction%lay_out(memory, self%cuts, sizes%rows)
      end associate
   end subroutine lay_out_either

   subroutine set_defaults(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run

      self%max_step = huge(run%f)
      self%locality = -1
   end subroutine set_defaults

   subroutine start(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      real(wp), parameter :: restart_promise = 1.0e3_wp  !! in error limits
      real(wp) :: slope

      slope = norm(run%g)
      if (slope == 0) slope = 1
      call self%cuts%clear()
      call copy(run%x, self%centre)
      self%direction%s%weight = slope/first_step_length(run%f, slope, norm(run%x))
      if (self%s%restarting) then
         self%direction%s%weight = slope/restart_promise*(slope/run%yardstick%limits(error_measure))
      end if
      self%s%restarting = .false.
      self%s%pull = 0
      self%s%curvature = self%direction%s%weight
      self%s%history = weight_history()
      self%s%search%step = step_taken(f=run%f, trial_f=run%f)
      self%s%milestone = run%f
      call end_search(self, run)
   end subroutine start

   subroutine step(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      real(wp) :: slope
      logical :: done

      if (self%s%restarting) then
         if (run%failures > 0) call run%finish(not_finite)
         if (run%failures == 0) call self%start(run)
         return
      else if (self%s%awaits_matrix) then
         call self%source%take(run, self%y, self%g, done)
         if (done) call close_iteration(self, run)
         if (.not. done) call make_room(self, run)
         return
      end if
      associate (search => self%s%search, d => self%cuts%qp%direction)
         slope = dot(run%g, d)
         call take_trial(search, rules_of(self, run), run%f, slope)
         if (search%step%kind == searching) then
            call ask_for_trial(self, run)
         else if (search%step%kind == search_not_finite) then
            call run%finish(not_finite)
         else
            run%iterations = run%iterations + 1
            call add_scaled(search%step%t_left, d, self%centre)
            call run%region%clip(self%centre)
            call end_search(self, run)
         end if
      end associate
   end subroutine step

   !> ETA. Unless it is given, it follows the weight, and is all but 0 while f seems convex.
   pure real(wp) function locality_of(self, run) result(locality)
      class(proximal_method), intent(in) :: self
      type(run_state), intent(in) :: run

      locality = self%locality
      if (locality >= 0) return
      locality = self%s%curvature*merge(3.0e-2_wp, 1.0e-4_wp, run%yardstick%nonconvex /= 0)
   end function locality_of

   pure type(search_rules) function rules_of(self, run) result(rules)
      class(proximal_method), intent(in) :: self
      type(run_state), intent(in) :: run

      rules = search_rules(ample_decrease=huge(eps), locality=locality_of(self, run), &
                           floor=-huge(eps), ceiling=huge(eps))
      rules%least_step = rules%least_step*min(1.0_wp, self%max_step/self%s%search%length)
   end function rules_of

   subroutine end_search(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      logical :: done

      self%s%slot = run%cuts%newest
      call copy(run%x, self%y)
      call copy(run%g, self%g)
      call self%source%ask(run, self%y, self%s%search%step%is_centred(), done)
      self%s%awaits_matrix = .true.
      if (done) call close_iteration(self, run)
      if (.not. done .and. run%request == need_value) call make_room(self, run)
   end subroutine end_search

   subroutine close_iteration(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run

      self%s%awaits_matrix = .false.
      associate (step => self%s%search%step, cuts => self%cuts, length => self%direction%s%length)
         if (cuts%s%used > 0) call choose_weight(self, run)
         call cuts%transport(step, length)
         call cuts%add_cut(self%s%slot, step, length, self%g, self%source%matrix)
         if (self%source%s%is_zero) cuts%damping(self%s%slot) = 0
         if (cuts%is_quadratic .and. step%kind /= null_step) call renew_metric(self)
      end associate
      call watch_progress(self, run)
      if (run%status == running) call open_iteration(self, run)
   end subroutine close_iteration

   !> The published estimate is of the whole curvature along d. Its absolute limits give way to a
   !! range that depends on how the search went. In PNEW the weight makes up what the matrix lacks.
   subroutine choose_weight(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(in) :: run
      real(wp), parameter :: after_good_step(2) = [0.1_wp, 0.25_wp]
      real(wp), parameter :: after_poor_step(2) = [0.9_wp, 1.0_wp], after_long_step(2) = 2
      real(wp), parameter :: least_share = 1.0e-4_wp
      real(wp) :: whole, wanted, ratio, range(2)

      associate (weight => self%direction%s%weight, search => self%s%search, &
                 step => self%s%search%step)
         whole = max(-search%predicted/search%length**2, weight)
         wanted = whole
         call follow_curvature(wanted, self%s%history, search, run%iterations, .false., whole)
         ratio = (search%f - step%trial_f)/(step%t_right*self%s%promised)
         if (step%kind == serious_step .and. search%trials == 1) then
            range = merge(after_good_step, after_poor_step, ratio > 0.5_wp)
         else if (search%trials > 1 .or. step%cut_value() > step%f .or. is_too_far(self, run)) then
            range = after_long_step
         else  ! one null step says less in many dimensions
            range = [1.0_wp, merge(1.2_wp, 1.0_wp, ratio < -1)**min(1.0_wp, 10.0_wp/run%sizes%n)]
         end if
         wanted = min(max(wanted, range(1)*whole), range(2)*whole)
         weight = max(weight + (wanted - whole), weight/10, least_share*wanted)
         self%s%curvature = wanted
      end associate
   end subroutine choose_weight

   !> The new cut would be lowered so much for its distance that it changes nothing.
   pure logical function is_too_far(self, run)
      class(proximal_method), intent(in) :: self
      type(run_state), intent(in) :: run

      is_too_far = self%s%pull > 0
      if (is_too_far) is_too_far = self%s%pull*radius_error(run, self%s%slot) > self%s%promised/2
   end function is_too_far

   !> B = W + weight I, for the weighted mean W of the matrices. It stays through null steps, but
   !! for its size, so that they cost no work on the other cuts.
   subroutine renew_metric(self)
      class(proximal_method), intent(inout) :: self
      real(wp) :: largest
      integer :: i

      associate (factors => self%direction%factors, mean => self%source%matrix)
         if (any(self%cuts%qp%weights*self%cuts%damping /= 0)) call self%cuts%combine_matrices(mean)
         self%source%s%is_zero = .false.  ! it serves as scratch
         call unpack_symmetric(mean, factors)
         factors = factors/self%direction%s%weight
         largest = maxval(abs(factors)) + 1
         do i = 1, size(factors, 1)
            factors(i, i) = factors(i, i) + 1
         end do
         call factorize_modified(factors, max(0.5_wp/largest, 1.0e-14_wp))
      end associate
      call metric_changed(self%cuts%qp)
   end subroutine renew_metric

   subroutine watch_progress(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      real(wp), parameter :: real_gain = 1000  !! in error limits: the ending was premature

      associate (s => self%s, limit => run%yardstick%limits(error_measure))
         s%idle = s%idle + 1
         if (s%milestone - run%best_f > real_gain*limit) s%pull = 0
         if (s%milestone - run%best_f > limit) then
            s%milestone = run%best_f
            s%idle = 0
            s%restarts = 0
         else if (s%idle > 20*min(run%sizes%n, self%cuts%capacity) + 200) then
            call run%finish(stalled)
         end if
      end associate
   end subroutine watch_progress

   !> Where the method's own test would stop, the weight falls and far cuts lose their say, until
   !! the verdict passes or there is a step worth trying.
   subroutine open_iteration(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      integer, parameter :: most_probes = 100
      logical :: passed, moves
      integer :: probe

      associate (found => self%direction%s, measures => run%yardstick%measures, &
                 limits => run%yardstick%limits, d => self%cuts%qp%direction)
         do probe = 1, most_probes
            call solve(self, run)
            if (.not. found%solved) exit
            moves = found%slope < 0 .and. any(self%centre + d /= self%centre)
            if (moves .and. self%s%promised > limits(error_measure)) exit
            passed = .false.
            if (self%cuts%is_quadratic .and. probe == 1) call certify(run, passed)
            if (.not. passed) call publish_weights(self, run)
            call judge(run, passed)
            if (passed) call run%finish(success)
            if (passed) return
            if (measures(radius_measure) > limits(radius_measure) .or. &
                measures(error_measure) > limits(error_measure)) then
               self%s%pull = max(2*self%s%pull, 0.5_wp)
               if (measures(slope_measure) <= limits(slope_measure)) cycle
            else if (moves .and. self%s%promised > limits(error_measure)/2) then
               exit
            end if
            found%weight = found%weight/4
            self%s%curvature = self%s%curvature/4
         end do
         if (probe > most_probes .or. .not. found%solved) then
            call restart_or_stall(self, run)
            return
         end if
         call begin_search(self%s%search, self%s%search%step, &
                           min(1.0_wp, self%max_step/found%length), found%length, &
                           -self%s%promised, dot(self%g, d), run%iterations == 0)
      end associate
      call ask_for_trial(self, run)
   end subroutine open_iteration

   !> The probes have left a model that rounding rules. A new one is built at the best point.
   subroutine restart_or_stall(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      integer, parameter :: most_restarts = 3

      self%s%restarts = self%s%restarts + 1
      self%s%restarting = self%s%restarts <= most_restarts
      if (self%s%restarting) then
         call copy(run%best_x, run%x)
         run%request = need_value
         call make_room(self, run)
      else
         call run%finish(stalled)
      end if
   end subroutine restart_or_stall

   subroutine solve(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      integer :: j

      call self%direction%pose(self%cuts, run%region, self%centre, locality_of(self, run), 2)
      if (self%s%pull > 0) then
         call choose_scales(run)
         associate (levels => self%direction%problem%values)
            do j = 1, self%cuts%s%used
               levels(j) = min(levels(j), -self%s%pull*radius_error(run, j))
               if (self%cuts%is_quadratic) levels(j) = min(levels(j), -cut_error(run, j))
            end do
         end associate
      end if
      call self%direction%solve(self%cuts, qp_settings(tolerance=1.0e-3_wp))
      self%direction%s%additions = 0
      self%direction%s%removals = 0
      self%s%promised = -self%cuts%qp%s%level
      run%stationarity = max(self%s%promised, 0.0_wp)/run%yardstick%f_scale
      if (self%direction%s%solved) call publish_weights(self, run)
   end subroutine solve

   subroutine publish_weights(self, run)
      class(proximal_method), intent(in) :: self
      type(run_state), intent(inout) :: run

      associate (qp => self%cuts%qp)
         call run%adopt_weights(qp%weights, qp%bound_multipliers, qp%row_multipliers)
      end associate
   end subroutine publish_weights

   subroutine ask_for_trial(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run

      call copy(self%centre, run%x)
      call add_scaled(self%s%search%step%t_right, self%cuts%qp%direction, run%x)
      call make_room(self, run)
   end subroutine ask_for_trial

   !> Free a slot for the next evaluation, in the store and in the bundle.
   subroutine make_room(self, run)
      class(proximal_method), intent(inout) :: self
      type(run_state), intent(inout) :: run
      real(wp) :: share
      integer :: into, from

      ! The differences of one matrix take turns in one slot.
      from = run%cuts%newest
      if (self%s%awaits_matrix .and. all(from /= [0, self%s%slot, run%cuts%best])) then
         run%cuts%next = from
         return
      end if
      call run%cuts%choose_next(merge(self%s%slot, 0, self%s%awaits_matrix), into, from, share)
      if (into > 0) then
         call choose_scales(run)
         call run%cuts%merge_weighted(into, from, run%yardstick%x_scale)
         call self%cuts%merge_cuts(into, from, share)
      end if
      self%cuts%sides(from) = no_side
   end subroutine make_room

end module nonsmooth_proximal_method
