!> The default method's next trial, or the end of its run.
module nonsmooth_metric_proposal
   use nonsmooth_kinds, only: wp
   use nonsmooth_final_phase, only: first_penalty, growth, has_ended, lengthen, most_probes, &
   try_step
   use nonsmooth_kernels, only: norm
   use nonsmooth_metric_constants, only: convex_locality, error_kept, excess_weight, &
                                         nonconvex_locality
   use nonsmooth_metric_state, only: bundle_state, judges_units, learned, whitened
   use nonsmooth_qp, only: qp_failed
   use nonsmooth_status, only: stalled, success
   use nonsmooth_stopping_test, only: tested_run, verdict
   implicit none
   private
   public :: propose, set_levels, solve_within_max_step, publish_weights, predicts_little
   public :: end_or_probe, make_room, leave_valley

contains

   !> Ask for the next trial, or end the run.
   subroutine propose(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: decided, is_reshaped
      integer :: probe

      do probe = 1, most_probes
         call set_levels(self, run)
         call solve_within_max_step(self)
         if (self%model%qp%s%status == qp_failed) exit
         if (probe == 1 .and. self%model%has_overlooked(run%cuts%newest, run%limits%error)) then
            call self%model%whiten(run%cuts, self%s%f)
            cycle
         end if
         call publish_weights(self, run)
         if (probe == 1) call count_futile(self, run)
         decided = .not. predicts_little(self, run)
         if (.not. decided .and. run%failures > 0) exit
         if (self%pace%weight > 0 .and. run%failures == 0) then
            call seek_end(self, run, is_reshaped)
            if (run%request == 0) return
            if (is_reshaped) cycle
         end if
         if (.not. decided) call end_or_probe(self, run, decided)
         if (.not. decided) cycle
         if (run%request /= 0) call make_room(self, run, run%cuts%best)
         return
      end do
      call run%finish(stalled)
   end subroutine propose

   !> A whitened or reset metric is too long at first, and is given the time to shrink.
   subroutine count_futile(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run

      self%s%futile = self%s%futile + 1
      if (run%cuts%newest == 0 .or. self%s%origin == whitened .or. run%progress%restarts > 0 &
          .or. .not. self%pace%is_ending(run)) then
         self%s%futile = 0
      else if (run%cuts%weights(run%cuts%newest) > 0) then
         self%s%futile = 0
      end if
   end subroutine count_futile

   !> It also moves run%x to the end of the step.
   logical function predicts_little(self, run) result(little)
      class(bundle_state), intent(in) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: limit

      associate (model => self%model)
         limit = self%pace%share_of_tolerance(run)*run%limits%tolerance
         if (run%failures > 0) limit = 0
         call run%report_prediction(model%s%decrease)
         call model%step_to(run%x)
         little = all(run%x == model%centre) .or. .not. model%s%decrease > limit
      end associate
   end function predicts_little

   !> With many variables the cuts may pass the test long before the model predicts little.
   subroutine seek_end(self, run, is_reshaped)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: is_reshaped  !! the metric, so that the step is void
      logical :: passed, is_flat

      is_reshaped = .false.
      if (self%model%s%decrease > run%limits%error .or. run%limits%is_noisy) return
      call run%renew_x_scale()
      associate (model => self%model, s => self%s, units => run%x_scale())
         is_flat = self%pace%strictness(run)*sum(abs(model%aggregate)*units) <= run%limits%slope
         call s%search%attempt(run, is_flat, self%pace%is_ending(run), passed)
         if (passed) then
            call run%finish(success)
            return
         end if
         call publish_weights(self, run)
         if (s%search%has_valley .and. s%origin /= whitened) then
            call leave_valley(self, run, is_reshaped)
         else if (run%limits%is_nonconvex .and. s%origin == learned &
                  .and. self%pace%is_ending(run)) then
            ! Only near cuts count, and a metric that is long where f is flat finds few of them.
            is_reshaped = .true.
            s%origin = judges_units
            call model%make_diagonal(run%cuts, units/run%limits%slope)
            model%scale = run%sizes%n*run%limits%tolerance
         end if
         if (s%search%is_far .and. s%final%locality_penalty == 0 &
             .and. .not. run%limits%trusts_far_cuts) then
            s%final%locality_penalty = first_penalty
            s%drift = 1
         end if
      end associate
   end subroutine seek_end

   !> Go on in the variables that the subgradients' moments whiten, if there are any yet.
   subroutine leave_valley(self, run, has_left)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(out) :: has_left
      real(wp), allocatable :: root(:, :)

      call run%whiten(root)
      has_left = allocated(root)
      if (.not. has_left) return
      self%s%origin = whitened
      self%model%scale = run%limits%slope
      call self%model%adopt_root(run%cuts, root, self%s%f)
   end subroutine leave_valley

   subroutine end_or_probe(self, run, decided)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: decided  !! the run has ended, or the step is to be tried
      type(verdict) :: shares
      real(wp) :: pull, strictness
      integer :: advice

      associate (model => self%model, final => self%s%final)
         pull = final%locality_penalty
         strictness = self%pace%strictness(run)
         if (run%iterations < self%s%search%next_look) strictness = sqrt(huge(pull))
         call final%advise(run, model%s%decrease/self%pace%share_of_tolerance(run), model%step, &
                            any(run%x /= model%centre), advice, strictness, shares)
         decided = advice == has_ended .or. advice == try_step
         if (shares%error > 1) call model%renew_values(run%cuts)
         if (shares%slope > 1 .and. .not. self%pace%has_arrived(run)) final%locality_penalty = pull
         if (final%locality_penalty > pull) self%s%drift = 1
         if (advice == lengthen) model%scale = growth*model%scale
      end associate
   end subroutine end_or_probe

   !> Each cut is lowered by how much it may mislead at the centre.
   subroutine set_levels(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: locality, error
      integer :: j

      associate (model => self%model)
         locality = merge(nonconvex_locality, convex_locality, run%limits%is_nonconvex)
         if (self%locality >= 0) locality = self%locality
         locality = locality/model%scale
         if (self%s%final%locality_penalty > 0) call measure_radii(self, run)
         do j = 1, run%cuts%count
            error = self%s%f - model%values(j)
            model%levels(j) = -max(error_kept*error, -excess_weight*error, run%cuts%errors(j), &
                                   locality*model%squares(j))
            if (self%s%final%locality_penalty == 0) cycle
            model%levels(j) = min(model%levels(j), -abs(error), &
                                  -self%s%final%locality_penalty*self%radius_errors(j))
         end do
      end associate
   end subroutine set_levels

   !> All radii cost several passes over the points, so they are kept while the centre barely moves.
   subroutine measure_radii(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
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
      class(bundle_state), intent(inout) :: self
      integer :: round

      do round = 1, most_probes
         call self%model%solve()
         if (.not. norm(self%model%step) > self%max_step) exit
         self%model%scale = self%model%scale*0.9_wp*self%max_step/norm(self%model%step)
      end do
   end subroutine solve_within_max_step

   subroutine publish_weights(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      associate (qp => self%model%qp)
         call run%adopt_weights(qp%weights, qp%bound_multipliers, qp%row_multipliers)
      end associate
   end subroutine publish_weights

   !> In a bundle smaller than the default, every cut may have weight. Two are then merged.
   subroutine make_room(self, run, centre_slot)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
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

end module nonsmooth_metric_proposal
