!> PBUN and PNEW under `minimize`. They have the published cuts, line search and curvature
!! estimates, but a warm QP, units taken from the problem, and the shared stopping test.
!!
!! A cut has the same slot in the bundle as in the run's store. It stays for as long as it has
!! weight, so there is no aggregate cut unless the bundle is too small for those that do.
module nonsmooth_proximal_method
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_bundle, only: bundle
   use nonsmooth_curvature_source, only: curvature_source
   use nonsmooth_direction, only: subproblem
   use nonsmooth_final_phase, only: final_phase, growth, has_ended, lengthen, most_probes, try_step
   use nonsmooth_kernels, only: add_scaled, copy, dot, norm
   use nonsmooth_line_search, only: line_search, search_rules, step_taken, begin_search, &
                                    null_step, search_not_finite, searching, serious_step, &
                                    take_trial
   use nonsmooth_method, only: method
   use nonsmooth_proximal_constants, only: after_good_step, after_high_null_step, after_long_step, &
                                           after_poor_step, convex_locality, fewest_cuts, &
                                           good_ratio, least_pivots, least_weight_share, &
                                           most_restarts, most_weight_change, most_words, &
                                           nonconvex_locality, patience, qp_tolerance, &
                                           restart_decrease, spare_cuts
   use nonsmooth_qp, only: metric_changed, no_side, qp_settings
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_stationarity, only: cut_error
   use nonsmooth_status, only: need_value, not_finite, running, stalled
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_symmetric, only: factorize_modified, unpack_symmetric
   use nonsmooth_units, only: first_step_length
   use nonsmooth_weight, only: weight_history, follow_curvature
   implicit none
   private
   public :: proximal_method, newton_method

   type :: proximal_scalars
      type(line_search) :: search
      type(weight_history) :: history
      logical :: awaits_matrix
      integer :: slot  !! of the last trial's cut
      type(final_phase) :: final
      real(wp) :: curvature  !! the weight, and in PNEW the matrix's part along the last direction
      real(wp) :: predicted  !! by the last subproblem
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
      integer :: room

      associate (n => sizes%n)
         room = max(int(most_words/(n*merge(0.5_wp*n, 1.0_wp, is_newton))), fewest_cuts)
         needs = method_needs(cuts=min(n + min(n, spare_cuts(1)) + spare_cuts(2), room), &
                              hessian=is_newton, weighs_cuts=.not. is_newton)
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
      type(tested_run), intent(inout) :: run

      self%max_step = huge(run%f)
      self%locality = -1
   end subroutine set_defaults

   subroutine start(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: slope

      slope = norm(run%g)
      if (slope == 0) slope = 1
      call self%cuts%clear()
      call copy(run%x, self%centre)
      self%direction%s%weight = slope/first_step_length(run%f, slope, norm(run%x))
      if (self%s%restarting) then
         self%direction%s%weight = slope/restart_decrease*(slope/run%limits%tolerance)
      end if
      self%s%restarting = .false.
      self%s%final = final_phase()
      self%s%curvature = self%direction%s%weight
      self%s%history = weight_history()
      self%s%search%step = step_taken(f=run%f, trial_f=run%f)
      call end_search(self, run)
   end subroutine start

   subroutine step(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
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
         call count_trial(self, run)
         if (run%status /= running) return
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
      type(tested_run), intent(in) :: run

      locality = self%locality
      if (locality >= 0) return
      locality = self%s%curvature &
                 *merge(nonconvex_locality, convex_locality, run%limits%is_nonconvex)
   end function locality_of

   pure type(search_rules) function rules_of(self, run) result(rules)
      class(proximal_method), intent(in) :: self
      type(tested_run), intent(in) :: run

      rules = search_rules(ample_decrease=huge(eps), locality=locality_of(self, run), &
                           floor=-huge(eps), ceiling=huge(eps))
      rules%least_step = rules%least_step*min(1.0_wp, self%max_step/self%s%search%length)
   end function rules_of

   subroutine end_search(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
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
      type(tested_run), intent(inout) :: run

      self%s%awaits_matrix = .false.
      associate (step => self%s%search%step, cuts => self%cuts, length => self%direction%s%length)
         if (cuts%s%used > 0) call choose_weight(self, run)
         call cuts%transport(step, length)
         call cuts%add_cut(self%s%slot, step, length, self%g, self%source%matrix)
         if (self%source%s%is_zero) cuts%damping(self%s%slot) = 0
         if (cuts%is_quadratic .and. step%kind /= null_step) call renew_metric(self)
      end associate
      call open_iteration(self, run)
   end subroutine close_iteration

   !> Every trial counts as a step, for a search that rounding or the edge of f's domain has
   !! blocked makes dozens.
   subroutine count_trial(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      call run%report_step(run%best_f, may_crawl=.not. self%source%is_dear(run))
      call self%s%final%follow_step(run)
      if (run%progress%idle > patience(1)*min(run%sizes%n, self%cuts%capacity) + patience(2)) then
         call run%finish(stalled)
      else if (run%failures > 0) then  ! a still shorter step must have something to gain
         if (self%s%search%step%t_right*self%s%predicted <= run%limits%rounding) then
            call run%finish(stalled)
         end if
      end if
   end subroutine count_trial

   !> The published estimate is of the whole curvature along d. Its absolute limits give way to a
   !! range that depends on how the search went. In PNEW the weight makes up what the matrix lacks.
   subroutine choose_weight(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: whole, wanted, ratio, range(2), radius_error

      associate (weight => self%direction%s%weight, search => self%s%search, &
                 step => self%s%search%step)
         whole = max(-search%predicted/search%length**2, weight)
         wanted = whole
         call follow_curvature(wanted, self%s%history, search, run%iterations, .false., whole)
         ratio = (search%f - step%trial_f)/(step%t_right*self%s%predicted)
         radius_error = 0
         if (self%s%final%locality_penalty > 0 .and. search%failures == 0) then
            radius_error = run%limits%tolerance*run%radius_of(run%cuts, self%s%slot)
         end if
         if (search%failures > 0) then  ! the next search begins where f was finite
            range = max(after_long_step, 1/step%t_right)
         else if (step%kind == serious_step .and. search%trials == 1) then
            range = merge(after_good_step, after_poor_step, ratio > good_ratio)
         else if (search%trials > 1 .or. step%cut_value() > step%f &
                  .or. self%s%final%is_too_far(radius_error, self%s%predicted)) then
            range = after_long_step
         else
            range = 1
            if (ratio < -1) range(2) = after_high_null_step
         end if
         wanted = min(max(wanted, range(1)*whole), range(2)*whole)
         weight = max(weight + (wanted - whole), weight/most_weight_change, &
                      least_weight_share*wanted)
         self%s%curvature = wanted
      end associate
   end subroutine choose_weight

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
         call factorize_modified(factors, max(least_pivots(1)/largest, least_pivots(2)))
      end associate
      call metric_changed(self%cuts%qp)
   end subroutine renew_metric

   subroutine open_iteration(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: passed, moves
      integer :: probe, advice

      associate (found => self%direction%s, d => self%cuts%qp%direction)
         do probe = 1, most_probes
            call solve(self, run)
            if (.not. found%solved) exit
            moves = found%slope < 0 .and. any(self%centre + d /= self%centre)
            if (moves .and. self%s%predicted > run%limits%tolerance) exit
            passed = .false.
            if (self%cuts%is_quadratic .and. probe == 1) call run%seek_certificate(passed)
            if (.not. passed) call publish_weights(self, run)
            call self%s%final%advise(run, self%s%predicted, d, moves, advice, strictness=1.0_wp)
            if (advice == has_ended) return
            if (advice == try_step) exit
            if (advice /= lengthen) cycle
            found%weight = found%weight/growth
            self%s%curvature = self%s%curvature/growth
         end do
         if (probe > most_probes .or. .not. found%solved) then
            call restart_or_stall(self, run)
            return
         end if
         call begin_search(self%s%search, self%s%search%step, &
                           min(1.0_wp, self%max_step/found%length), found%length, &
                           -self%s%predicted, dot(self%g, d), run%iterations == 0)
      end associate
      call ask_for_trial(self, run)
   end subroutine open_iteration

   !> The probes have left a model that rounding rules. A new one is built at the best point.
   subroutine restart_or_stall(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: has_stalled

      call run%progress%restart(most_restarts, has_stalled)
      self%s%restarting = .not. has_stalled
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
      type(tested_run), intent(inout) :: run
      integer :: j

      call self%direction%pose(self%cuts, run%region, self%centre, locality_of(self, run), 2)
      associate (levels => self%direction%problem%values, m => self%cuts%s%used)
         levels(:m) = min(levels(:m), -run%cuts%errors(:m))
      end associate
      if (self%s%final%locality_penalty > 0) then
         call run%renew_x_scale()
         associate (levels => self%direction%problem%values)
            do j = 1, self%cuts%s%used
               levels(j) = min(levels(j), -self%s%final%locality_penalty*run%limits%tolerance &
                               *run%radius_of(run%cuts, j))
               if (self%cuts%is_quadratic) levels(j) = min(levels(j), -cut_error(run, j))
            end do
         end associate
      end if
      call self%direction%solve(self%cuts, qp_settings(tolerance=qp_tolerance))
      self%direction%s%additions = 0
      self%direction%s%removals = 0
      self%s%predicted = -self%cuts%qp%s%level
      call run%report_prediction(self%s%predicted)
      if (self%direction%s%solved) call publish_weights(self, run)
   end subroutine solve

   subroutine publish_weights(self, run)
      class(proximal_method), intent(in) :: self
      type(tested_run), intent(inout) :: run

      associate (qp => self%cuts%qp)
         call run%adopt_weights(qp%weights, qp%bound_multipliers, qp%row_multipliers)
      end associate
   end subroutine publish_weights

   subroutine ask_for_trial(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      call copy(self%centre, run%x)
      call add_scaled(self%s%search%step%t_right, self%cuts%qp%direction, run%x)
      call make_room(self, run)
   end subroutine ask_for_trial

   !> Free a slot for the next evaluation, in the store and in the bundle.
   subroutine make_room(self, run)
      class(proximal_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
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
         call run%renew_x_scale()
         call run%cuts%merge_weighted(into, from, run%x_scale())
         call self%cuts%merge_cuts(into, from, share)
      end if
      self%cuts%sides(from) = no_side
   end subroutine make_room

end module nonsmooth_proximal_method
