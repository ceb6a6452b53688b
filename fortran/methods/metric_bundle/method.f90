!> The default method: a proximal bundle method in a metric that it learns.
!!
!! An iteration is one QP and one evaluation. The centre is always the best point.
module nonsmooth_metric_bundle
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_blocked_model, only: blocked_model
   use nonsmooth_history, only: progress_log
   use nonsmooth_invariants, only: checks_invariants, require
   use nonsmooth_metric_learning, only: adapt, discard_cut, is_absurd, note_concavity, step_back, &
                                        subtract_aggregate, watch_progress
   use nonsmooth_metric_proposal, only: leave_valley, propose
   use nonsmooth_metric_state, only: begin_metric, bundle_state, lay_out_with
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: running
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_units, only: estimate_units
   implicit none
   private
   public :: metric_bundle

   type, extends(bundle_state) :: metric_bundle
   contains
      procedure :: lay_out, set_defaults, start, step
      procedure, non_overridable :: lay_out_blocked, take_over, has_options
   end type metric_bundle

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(metric_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call lay_out_with(self, memory, sizes, sizes%rows, needs)
   end subroutine lay_out

   !> The same method, with its metric in the form for many variables. It takes only bounds.
   subroutine lay_out_blocked(self, memory, sizes, needs)
      class(metric_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      allocate (blocked_model :: self%model)
      call lay_out_with(self, memory, sizes, 0, needs)
   end subroutine lay_out_blocked

   subroutine set_defaults(self, run)
      class(metric_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%units = 1
      self%max_step = huge(run%f)
      self%locality = -1
      call self%control%loosen(run%tol)
   end subroutine set_defaults

   !> The caller has changed one.
   pure logical function has_options(self)
      class(metric_bundle), intent(in) :: self

      has_options = self%max_step < huge(self%max_step) .or. self%locality >= 0
   end function has_options

   subroutine start(self, run)
      class(metric_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      call self%model%pose(run)
      call self%control%note(run)
      call begin_metric(self, run, run%f, run%g)
      if (run%limits%is_in_valley) call leave_valley(self, run)
      call propose(self, run)
   end subroutine start

   !> Go on from the best point of another method, with its cuts.
   subroutine take_over(self, run, units, decrease, history)
      class(metric_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: units(:)  !! all 1, if it has not learned any
      real(wp), intent(in) :: decrease  !! that the first step is to predict
      type(progress_log), intent(in) :: history

      self%control%history%steps = history%steps
      self%control%history%levels = history%levels
      self%units = units
      run%x = run%best_x
      call self%model%pose(run)
      associate (slopes => run%cuts%subgradients(:, :run%cuts%count))
         if (all(units == 1)) call estimate_units(slopes, self%units)
         call begin_metric(self, run, run%best_f, slopes(:, run%cuts%lowest()))
      end associate
      self%model%scale = max(decrease, run%limits%tolerance)
      call propose(self, run)
   end subroutine take_over

   !> The steps are numbered as in the manual. The caller has just evaluated the trial point.
   subroutine step(self, run)
      class(metric_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: is_serious

      call self%model%pose(run)
      run%iterations = run%iterations + 1
      associate (slot => run%cuts%newest, model => self%model)
         if (run%failures == 0) call model%add_cut(run%cuts, slot)  ! step 4
         if (run%failures > 0) then
            call step_back(self, run%failures)
         else if (is_absurd(self, run)) then
            call discard_cut(self, run)
         else
            is_serious = run%cuts%best == slot
            call self%control%note(run)
            call self%room%note(run%g, run%cuts%count, self%control%is_near(run))
            if (self%control%is_final(run)) then
               call self%room%note_weighted(count(model%qp%weights > 0), run%cuts%count)
            end if
            call note_concavity(self, run)
            call subtract_aggregate(self, run)
            call adapt(self, run, (self%s%f - run%f)/model%s%decrease, is_serious, &
                       above=model%values(slot) > self%s%f)  ! steps 5 and 6
            self%s%f = run%best_f
            if (checks_invariants .and. is_serious) then
               call require(all(model%centre == run%best_x), "a serious step moves the centre")
            end if
         end if
      end associate
      call watch_progress(self, run, self%s%f)
      if (run%status == running) call propose(self, run)  ! steps 1 to 3
      if (checks_invariants .and. run%status == running) call check_trial(self, run)
   end subroutine step

   !> What holds whenever a trial is asked for.
   subroutine check_trial(self, run)
      class(metric_bundle), intent(in) :: self
      type(tested_run), intent(in) :: run

      associate (model => self%model, cuts => run%cuts, m => run%cuts%count)
         call require(model%scale > 0, "the proximal parameter is positive")
         call require(.not. any(model%levels(:m) > 0), "no cut lies above f at the centre")
         call require(.not. any(model%squares(:m) < 0), "no squared distance is negative")
         call require(all(cuts%weights(:m) >= 0), "no weight is negative")
         call require(any(run%x /= model%centre), "the trial is not the centre")
         call require(cuts%next > 0 .and. cuts%next /= cuts%best, "the best point keeps its cut")
         if (cuts%next <= m) call require(cuts%weights(cuts%next) == 0, "no weighted cut is lost")
      end associate
   end subroutine check_trial

end module nonsmooth_metric_bundle
