!> The default method's next trial, or the end of its run.
module nonsmooth_metric_proposal
   use nonsmooth_kinds, only: wp
   use nonsmooth_final_phase, only: growth, has_ended, lengthen, most_probes, try_step
   use nonsmooth_kernels, only: norm
   use nonsmooth_metric_constants, only: convex_locality, error_kept, excess_weight, &
                                         nonconvex_locality
   use nonsmooth_metric_state, only: bundle_state, learned, test_units, whitened
   use nonsmooth_qp, only: qp_failed
   use nonsmooth_status, only: running, stalled
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: propose, set_levels, publish_weights, place_trial, end_or_probe, make_room
   public :: solve_within_max_step, leave_valley

contains

   !> Ask for the next trial, or end the run.
   subroutine propose(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: is_worth_trying, is_decided, has_new_metric
      integer :: round

      do round = 1, most_probes
         call set_levels(self, run)  ! step 1
         call solve_within_max_step(self)  ! step 2
         if (self%model%qp%s%status == qp_failed) exit
         if (round == 1 .and. self%model%has_overlooked(run%cuts%newest, run%limits%error)) then
            call self%model%whiten(run%cuts, self%s%f)
            cycle
         end if
         call publish_weights(self, run)
         call place_trial(self, run, is_worth_trying)
         if (run%failures > 0 .and. .not. is_worth_trying) exit

         ! Step 3.
         if (self%control%weight > 0 .and. run%failures == 0) then
            call test_early(self, run, has_new_metric)
            if (run%status /= running) return
            if (has_new_metric) cycle
         end if
         is_decided = is_worth_trying
         if (.not. is_worth_trying) call end_or_probe(self, run, is_decided)
         if (.not. is_decided) cycle
         if (run%status == running) call make_room(self, run, run%cuts%best)
         return
      end do
      call run%finish(stalled)
   end subroutine propose

   !> Move run%x to the end of the step.
   subroutine place_trial(self, run, is_worth_trying)
      class(bundle_state), intent(in) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: is_worth_trying
      real(wp) :: least

      associate (model => self%model)
         least = self%control%share_of_tolerance(run)*run%limits%tolerance
         if (run%failures > 0) least = 0
         call run%report_prediction(model%s%decrease)
         call model%step_to(run%x)
         is_worth_trying = any(run%x /= model%centre) .and. model%s%decrease > least
      end associate
   end subroutine place_trial

   !> With many variables, the test is asked as soon as the model predicts less than the accuracy.
   subroutine test_early(self, run, has_new_metric)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: has_new_metric  !! so that the step is void
      logical :: is_flat

      has_new_metric = .false.
      if (self%model%s%decrease > run%limits%error .or. run%limits%is_noisy) return
      call run%renew_x_scale()
      associate (units => run%x_scale())
         is_flat = self%control%strictness(run)*sum(abs(self%model%aggregate)*units) &
                   <= run%limits%slope
      end associate
      call self%s%final%seek_certificate(run, is_flat, self%control%is_final(run))
      if (run%status /= running) return
      call publish_weights(self, run)
      if (run%limits%is_nonconvex .and. self%s%origin == learned &
          .and. self%control%is_final(run)) then
         ! Only near cuts count, and a metric that is long where f is flat finds few of them.
         has_new_metric = .true.
         self%s%origin = test_units
         call self%model%make_diagonal(run%cuts, run%x_scale()/run%limits%slope)
         self%model%scale = run%sizes%n*run%limits%tolerance
      end if
   end subroutine test_early

   !> Go on in the variables that the subgradients' moments whiten. The cuts would pass the
   !! test again at once, so it is not asked for a while.
   subroutine leave_valley(self, run)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), allocatable :: root(:, :)

      call run%whiten(root)
      if (.not. allocated(root)) return
      self%s%final%next_test = run%iterations + run%sizes%n/8
      self%s%origin = whitened
      self%model%scale = run%limits%slope
      call self%model%adopt_root(run%cuts, root, self%s%f)
   end subroutine leave_valley

   !> The model predicts next to nothing.
   subroutine end_or_probe(self, run, is_decided)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: is_decided  !! the run has ended, or the step is to be tried
      real(wp) :: strictness
      integer :: advice

      associate (model => self%model, final => self%s%final)
         strictness = self%control%strictness(run)
         if (run%iterations < final%next_test) strictness = sqrt(huge(strictness))  ! in a valley
         call final%advise(run, model%s%decrease/self%control%share_of_tolerance(run), model%step, &
                           any(run%x /= model%centre), advice, strictness)
         is_decided = advice == has_ended .or. advice == try_step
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
         if (self%s%final%locality_penalty > 0) then
            call measure_radii(self, run)
         else
            self%s%drift = 1
         end if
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
            self%radius_errors(j) = self%control%radius_error(run, j)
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
