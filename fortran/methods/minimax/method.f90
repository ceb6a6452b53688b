!> The recursive QP method under `minimax`: a warm QP, units taken from the problem, Powell's
!! correction, steps that follow a curved ridge, and the shared judge.
module nonsmooth_minimax_method
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: objective
   use nonsmooth_factored_bfgs, only: multiply_factored, set_diagonal, update_rules, updated
   use nonsmooth_judge, only: judged_run, verdict
   use nonsmooth_kernels, only: copy, dot, multiply_transposed, norm
   use nonsmooth_method, only: method
   use nonsmooth_qp, only: both_sides, qp_failed, qp_problem, qp_settings, solve_qp, upper_side
   use nonsmooth_recursive_qp, only: recursive_qp
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: need_jacobian, need_pieces, not_finite, stalled, success
   use nonsmooth_units, only: estimate_units, first_step_length
   implicit none
   private
   public :: minimax_method

   !> Along a ridge the curvature is often negative. The published correction would then flatten B
   !! tenfold at each step.
   type(update_rules), parameter :: damped = update_rules(corrects=.true., least_curvature=0.3_wp, &
                                                          corrected_curvature=0.3_wp)

   type :: minimax_scalars
      real(wp) :: f  !! at the centre
      real(wp) :: predicted  !! the model's decrease over the whole step
      real(wp) :: t  !! the trial is at centre + t d + t**2 correction
      real(wp) :: refused  !! f at the last trial with t = 1
      real(wp) :: longest  !! that the next direction may be
      integer :: corrections  !! of this direction
      logical :: fresh
   end type minimax_scalars

   type, extends(method) :: minimax_method
      type(minimax_scalars), pointer :: s => null()
      type(recursive_qp) :: model
      type(qp_problem) :: problem
      real(wp), pointer, contiguous :: values(:) => null()  !! of the pieces at the centre
      real(wp), pointer, contiguous :: shifted(:) => null()  !! likewise, as a trial suggests
      real(wp), pointer, contiguous :: weights(:) => null()
      real(wp), pointer, contiguous :: correction(:) => null(), units(:) => null()
   contains
      procedure :: lay_out, set_defaults, start, step
   end type minimax_method

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(minimax_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      needs = method_needs(cuts=3*sizes%n + 10, weighs_cuts=.true.)
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%model%lay_out(memory, sizes%n, sizes%pieces, sizes%rows, sizes%bounds /= 0)
      call memory%take(self%values, sizes%pieces)
      call memory%take(self%shifted, sizes%pieces)
      call memory%take(self%weights, sizes%pieces, "piece_weights")
      call memory%take(self%correction, sizes%n)
      call memory%take(self%units, sizes%n)
      call memory%take(self%problem%sides, sizes%pieces)
      call memory%take(self%problem%row_values, sizes%rows)
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      self%units = 1
      run%stationarity = 1
   end subroutine set_defaults

   subroutine pose(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(in) :: run

      self%problem%pieces = run%sizes%pieces
      self%problem%gradients => run%jacobian
      self%problem%values => self%values
      self%problem%region = run%region
      call self%model%pose(self%problem)
   end subroutine pose

   subroutine start(self, run)
      class(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      call pose(self, run)
      self%problem%sides = merge(both_sides, upper_side, run%absolute /= 0)
      call copy(run%x, self%model%centre)
      call copy(run%pieces, self%values)
      self%s%f = run%f
      call restart(self, run)
      call set_out(self, run)
   end subroutine start

   !> A diagonal B, for which the highest piece alone gives a step of a plausible length.
   subroutine restart(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(in) :: run
      real(wp) :: slope, length
      integer :: top

      top = maxloc(merge(abs(self%values), self%values, run%absolute /= 0), 1)
      call estimate_units(run%jacobian, self%units)
      slope = norm(self%units*run%jacobian(:, top))
      if (slope == 0) slope = 1
      length = first_step_length(self%s%f, slope, norm(self%model%centre/self%units))/3
      call set_diagonal(self%model%factors, slope/length/self%units**2)
      self%s%longest = huge(length)
      self%s%fresh = .true.
   end subroutine restart

   subroutine step(self, run)
      class(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run

      call pose(self, run)
      if (run%request == need_pieces) then
         call take_trial(self, run)
      else if (run%failures > 0) then
         call run%finish(not_finite)
      else
         call arrive(self, run)
         call set_out(self, run)
      end if
   end subroutine step

   !> Any decrease is taken, so the centre is always the best point.
   subroutine take_trial(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp), parameter :: least_share = 0.1_wp, most_share = 0.5_wp
      real(wp) :: share
      logical :: corrected

      associate (s => self%s)
         if (run%failures == 0 .and. run%best_source == run%evaluations) then
            run%request = need_jacobian
            return
         end if
         corrected = .false.
         share = least_share
         if (run%failures == 0) then
            if (s%t == 1) call correct(self, run, corrected)
            share = s%t*s%predicted/(2*(run%f - s%f + s%t*s%predicted))
            share = min(max(share, least_share), most_share)
         end if
         if (.not. corrected) s%t = share*s%t
         if (s%t*s%predicted > rounding(run)) then
            call ask_for_trial(self, run)
         else
            call recover(self, run)
         end if
      end associate
   end subroutine take_trial

   !> A decrease that cannot be told from the errors in the pieces.
   pure real(wp) function rounding(run)
      type(judged_run), intent(in) :: run

      rounding = max(run%rounding(), 1.0e-8_wp*run%tolerance())
   end function rounding

   !> The second-order correction: solve again, with each piece shifted by what its linearization
   !! missed at the trial. It is repeated while it brings f down fast.
   subroutine correct(self, run, corrected)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(in) :: run
      logical, intent(out) :: corrected
      integer, parameter :: most_corrections = 4

      associate (s => self%s, qp => self%model%qp, d => self%model%direction, move => self%model%s)
         corrected = s%corrections < most_corrections .and. run%f - s%f < (s%refused - s%f)/2
         if (run%f > s%refused) self%correction = 0
         s%refused = run%f
         s%corrections = s%corrections + 1
         if (.not. corrected) return
         move = d + self%correction
         call multiply_transposed(run%jacobian, move, self%shifted)
         self%shifted = run%pieces - self%shifted
         self%problem%values => self%shifted
         call solve_qp(qp, self%problem, qp_settings())
         self%problem%values => self%values
         move = qp%direction - d
         corrected = qp%s%status /= qp_failed .and. norm(move/self%units) < norm(d/self%units)
         if (corrected) call copy(move, self%correction)
         corrected = corrected .and. qp%s%level < s%f - s%predicted/10
      end associate
   end subroutine correct

   subroutine ask_for_trial(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      integer :: i

      associate (t => self%s%t, centre => self%model%centre)
         do i = 1, size(centre)
            run%x(i) = centre(i) + t*(self%model%direction(i) + t*self%correction(i))
         end do
      end associate
      run%request = need_pieces
   end subroutine ask_for_trial

   subroutine arrive(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      real(wp) :: curvature
      integer :: outcome

      associate (s => self%s, model => self%model)
         call model%measure_step(self%problem, run%x)
         s%longest = norm(model%s/self%units)*merge(10, 3, s%t == 1)
         call multiply_factored(model%factors, model%s, model%b_times_s, curvature)
         call model%learn(damped, s%fresh, run%x, curvature, outcome)
         s%fresh = s%fresh .and. outcome /= updated
         call copy(run%pieces, self%values)
         s%f = run%best_f
         call run%report_step(s%f)
      end associate
      run%iterations = run%iterations + 1
   end subroutine arrive

   !> Find a direction, and end the run or try it.
   subroutine set_out(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical :: usable

      call find_direction(self, run, usable)
      if (run%request == 0) return
      if (usable .and. run%idle_steps() <= 2*run%sizes%n + 20) then
         call ask_for_trial(self, run)
      else
         call recover(self, run)
      end if
   end subroutine set_out

   !> A direction has failed. Unless the judge is content, try once more with a fresh metric.
   subroutine recover(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      integer, parameter :: most_restarts = 2
      logical :: passed, usable, has_stalled

      call run%may_stop(passed)
      usable = .false.
      call run%report_restart(most_restarts, has_stalled)
      if (.not. (passed .or. has_stalled)) then
         call restart(self, run)
         call find_direction(self, run, usable)
      end if
      if (run%request == 0) return
      if (usable) call ask_for_trial(self, run)
      if (.not. usable) call run%finish(stalled)
   end subroutine recover

   !> A prediction below the rounding errors proves nothing if B is too large, so B then shrinks.
   subroutine find_direction(self, run, usable)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      logical, intent(out) :: usable
      !> Near a minimum each step gains digits, so it is cheap to ask for more than the judge.
      real(wp), parameter :: strictness = 100
      integer, parameter :: most_probes = 40, most_shortenings = 3
      type(verdict) :: shares
      real(wp) :: excess
      logical :: passed
      integer :: probe

      usable = .false.
      call run%region%evaluate_rows(self%model%centre, self%problem%row_values)
      associate (s => self%s, model => self%model)
         do probe = 1, most_probes
            call model%find_direction(self%problem, qp_settings())
            if (model%qp%s%status == qp_failed) return
            call publish(self, run)
            s%predicted = max(s%f - model%qp%s%level, -dot(model%qp%aggregate, model%direction))
            call run%report_prediction(s%predicted)
            if (s%predicted <= run%tolerance()) then
               call run%may_stop(passed)
               shares = run%last_verdict()
               passed = passed .and. strictness*shares%slope <= 1
               if (passed) call run%finish(success)
               if (passed) return
            end if
            excess = norm(model%direction/self%units)/s%longest
            if (excess > 1 .and. probe <= most_shortenings) then
               call scale_metric(model%factors, 1.2_wp*excess)
               cycle
            end if
            usable = s%predicted > 8*rounding(run)
            if (usable) exit
            s%longest = huge(s%longest)
            call scale_metric(model%factors, 0.1_wp)
         end do
         s%t = 1
         s%corrections = 0
         s%refused = huge(s%refused)
         self%correction = 0
      end associate
   end subroutine find_direction

   pure subroutine scale_metric(factors, factor)
      real(wp), intent(inout) :: factors(:, :)
      real(wp), intent(in) :: factor
      integer :: i

      do i = 1, size(factors, 2)
         factors(i, i) = factor*factors(i, i)
      end do
   end subroutine scale_metric

   !> The pieces that have weight are the certificate's cuts, all taken at the centre.
   subroutine publish(self, run)
      type(minimax_method), intent(inout) :: self
      type(judged_run), intent(inout) :: run
      integer :: r, slot

      call copy(self%model%weights, self%weights)
      run%bound_multipliers = self%model%qp%bound_multipliers
      run%row_multipliers = self%model%qp%row_multipliers
      run%cuts%weights = 0
      associate (qp => self%model%qp, cuts => run%cuts)
         ! Earlier centres' cuts stay for the verification, and this one's are replaced.
         where (cuts%sources == run%best_source) cuts%stamps = 0
         do r = 1, qp%s%size
            if (qp%items(r) > qp%max_pieces) cycle
            slot = cuts%least_useful()
            call cuts%put(slot, objective, run%best_source, self%model%centre, &
                          -qp%signs(r)*self%values(qp%items(r)), &
                          -qp%signs(r)*run%jacobian(:, qp%items(r)))
            cuts%weights(slot) = qp%u(r)
            call run%report_subgradient(cuts%subgradients(:, slot))
         end do
      end associate
   end subroutine publish

end module nonsmooth_minimax_method
