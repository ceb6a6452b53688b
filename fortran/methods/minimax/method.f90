!> The recursive QP method under `minimax` and `least_absolute`: a step to the minimum of the
!! linearized pieces plus a learned curvature, corrected so that it follows a curved ridge.
!!
!! Nonlinear constraints are linearized too, and a step must lower f plus their exact penalty. That
!! fails where they have kinks or contradict each other. The method then gives up, and leaves its
!! best point to a bundle method.
module nonsmooth_minimax_method
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_feasibility, only: is_outside, violation_of
   use nonsmooth_kernels, only: copy, dot, norm
   use nonsmooth_linearization, only: linearization
   use nonsmooth_method, only: method
   use nonsmooth_minimax_constants, only: clear_margin, corrected_growth, faint_start, &
                                          first_curvature, growth, inner_margin, least_cut, &
                                          most_corrections, most_cut, most_setbacks, &
                                          most_shortenings, strictness, tolerable_miss
   use nonsmooth_piece_curvature, only: piece_curvature, scale_metric
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: need_constraint_jacobian, need_constraints, need_jacobian, &
                               need_pieces, not_finite, stalled, stopped, success
   use nonsmooth_stopping_test, only: tested_run, verdict
   use nonsmooth_units, only: first_step_length
   implicit none
   private
   public :: minimax_method, least_absolute_method

   type :: minimax_scalars
      real(wp) :: f, merit  !! at the centre; the merit is f plus the constraints' penalty
      real(wp) :: predicted  !! the model's decrease of the merit over the whole step
      real(wp) :: t  !! the trial is at centre + t d + t**2 correction
      real(wp) :: refused  !! the merit's rise at the last trial with t = 1
      real(wp) :: longest  !! that the next direction may be
      integer :: corrections  !! of this direction
      integer :: setbacks
      integer :: shortenings  !! since the last whole step
      real(wp) :: margin  !! inside the inequalities, once f has had no value beyond one
   end type minimax_scalars

   type, extends(method) :: minimax_method
      type(minimax_scalars), pointer :: s => null()
      type(linearization) :: model
      type(piece_curvature) :: curvature
      real(wp), pointer, contiguous :: direction(:) => null(), correction(:) => null()
      real(wp), pointer, contiguous :: gradient(:) => null()  !! of the Lagrangian at the centre
      integer, pointer :: gave_up => null()  !! 1 if that is why the run has the status `stopped`
   contains
      procedure :: lay_out, set_defaults, start, step
   end type minimax_method

contains

   type(minimax_method) function least_absolute_method() result(solver)
      solver%model%sums = .true.
   end function least_absolute_method

   subroutine lay_out(self, memory, sizes, needs)
      class(minimax_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      needs = method_needs(cuts=3*sizes%n + 10, weighs_cuts=.true., sums_pieces=self%model%sums)
      if (sizes%nonlinear > 0) needs%constraint_cuts = needs%cuts
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%model%lay_out(memory, sizes)
      call self%curvature%lay_out(memory, sizes%n)
      call memory%take(self%direction, sizes%n)
      call memory%take(self%correction, sizes%n)
      call memory%take(self%gradient, sizes%n)
      call memory%take(self%gave_up, "gave_up")
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%curvature%units = 1
      self%s%setbacks = -1
      run%stationarity = 1
   end subroutine set_defaults

   subroutine start(self, run)
      class(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%s%setbacks = self%s%setbacks + 1
      if (run%failures > 0) then  ! outside the feasible set
         call give_up(self, run)
         return
      end if
      call self%model%pose(run)
      call self%model%recentre(run)
      self%s%f = run%f
      call restart(self, run)
      call set_out(self, run)
   end subroutine start

   !> Forget the curvature, and guess the length of a step.
   subroutine restart(self, run)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: x(run%sizes%n), slope, length, x_length, terms
      integer :: j

      x = self%model%centre
      terms = 0
      do j = 1, run%sizes%pieces
         terms = max(terms, sum(abs(x*run%jacobian(:, j))))
      end do
      if (run%iterations == 0 .and. terms < faint_start*rounding(run)) x = 0
      call self%curvature%choose_units(run%jacobian, x)
      slope = norm(self%curvature%units*run%g)
      if (slope == 0) slope = 1
      x_length = self%curvature%length_of(x)
      length = first_step_length(self%s%f, slope, x_length)
      self%curvature%s%level = first_curvature*slope/length
      self%curvature%s%steps = 0
      self%s%predicted = slope*length
      self%s%longest = max(length, x_length)
   end subroutine restart

   subroutine step(self, run)
      class(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      call self%model%pose(run)
      if (iand(run%request, need_pieces) /= 0) then
         call take_trial(self, run)
      else if (run%failures > 0 .and. run%sizes%nonlinear > 0) then
         call give_up(self, run)
      else if (run%failures > 0) then
         call run%finish(not_finite)
      else
         call arrive(self, run)
         call set_out(self, run)
      end if
   end subroutine step

   subroutine take_trial(self, run)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: share, rise
      logical :: corrected

      associate (s => self%s)
         corrected = .false.
         share = least_cut
         if (run%failures == 0) then
            rise = run%f + self%model%penalty(run, run%constraints) - s%merit
            if (is_better(self, run, rise)) then
               run%request = iand(run%full_request(), need_jacobian + need_constraint_jacobian)
               return
            end if
            if (s%t == 1) call correct(self, run, rise, corrected)
            share = min(max(s%t*s%predicted/(2*(rise + s%t*s%predicted)), least_cut), most_cut)
         else if (is_outside(run) .and. s%t == 1) then
            s%margin = inner_margin
            call correct_step(self, run, corrected)
         end if
         if (.not. corrected) then
            s%t = share*s%t
            s%shortenings = s%shortenings + 1
         end if
         if (needs_bundle(self, run)) then
            call give_up(self, run)
         else if (s%t*s%predicted > rounding(run)) then
            call ask_for_trial(self, run)
         else
            call recover(self, run)
         end if
      end associate
   end subroutine take_trial

   !> Any decrease is taken, so without nonlinear constraints the centre is always the best point.
   !! With them, so is a step towards them that costs only rounding.
   pure logical function is_better(self, run, rise)
      type(minimax_method), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: rise

      is_better = run%best_source == run%evaluations
      if (run%sizes%nonlinear == 0) return
      is_better = rise < 0
      if (violation_of(run, run%constraints) < violation_of(run, self%model%constraints)/2) then
         is_better = rise <= 4*rounding(run)
      end if
   end function is_better

   !> A decrease that cannot be told from the errors in the pieces.
   pure real(wp) function rounding(run)
      type(tested_run), intent(in) :: run

      rounding = max(run%limits%rounding, 1.0e-8_wp*run%limits%tolerance)
   end function rounding

   !> A decrease that is not worth a step. An f that counts as 0 may only be on its way to a tiny
   !! minimum, and these steps gain digits so cheaply that they go on.
   pure real(wp) function negligible(run, f)
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: f

      negligible = min(run%limits%tolerance, &
                       max(run%tol*abs(f), run%atol, clear_margin*rounding(run)))
   end function negligible

   !> The second-order correction. It is repeated while it brings the merit down fast.
   subroutine correct(self, run, rise, corrected)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: rise
      logical, intent(out) :: corrected

      associate (s => self%s)
         corrected = rise < s%refused/2
         if (rise > s%refused) self%correction = 0
         s%refused = rise
      end associate
      if (corrected) call correct_step(self, run, corrected)
   end subroutine correct

   subroutine correct_step(self, run, corrected)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(out) :: corrected
      real(wp) :: move(run%sizes%n)

      associate (s => self%s, qp => self%model%qp)
         corrected = s%corrections < most_corrections
         s%corrections = s%corrections + 1
         if (corrected) call self%model%solve_shifted(run, s%corrections*s%margin, corrected)
         if (.not. corrected) return
         move = qp%direction - self%direction
         corrected = self%curvature%length_of(move) < self%curvature%length_of(self%direction)
         if (corrected) call copy(move, self%correction)
         corrected = corrected .and. qp%s%level < s%merit - s%predicted/10
      end associate
   end subroutine correct_step

   subroutine ask_for_trial(self, run)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: i

      associate (t => self%s%t, centre => self%model%centre)
         do i = 1, size(centre)
            run%x(i) = centre(i) + t*(self%direction(i) + t*self%correction(i))
         end do
      end associate
      run%request = iand(run%full_request(), need_pieces + need_constraints)
   end subroutine ask_for_trial

   !> The trial point has its derivatives, and becomes the centre.
   subroutine arrive(self, run)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), parameter :: most_growth = 1.0e6_wp
      real(wp) :: move(run%sizes%n), change(run%sizes%n), merit, missed, factor

      associate (s => self%s)
         move = run%x - self%model%centre
         call self%model%lagrangian_gradient(run, change)
         call self%curvature%learn(move, change - self%gradient)
         merit = run%f + self%model%penalty(run, run%constraints)
         if (s%t == 1) s%shortenings = 0
         factor = growth
         if (s%t == 1 .and. s%corrections > 0) then
            factor = corrected_growth
         else if (s%t == 1 .and. s%predicted > 0) then
            missed = abs(1 - (s%merit - merit)/s%predicted)
            factor = max(growth, tolerable_miss/max(missed, 1/most_growth))
         end if
         s%longest = factor*self%curvature%length_of(move)
         if (self%model%has_crossed_a_kink(run, move)) s%setbacks = s%setbacks + 1
         s%f = run%f
      end associate
      call self%model%recentre(run)
      call run%report_step(merit)
      run%iterations = run%iterations + 1
   end subroutine arrive

   !> Find a direction, and end the run or try it.
   subroutine set_out(self, run)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: usable

      call find_direction(self, run, usable)
      if (run%request == 0) return
      if (needs_bundle(self, run)) then
         call give_up(self, run)
      else if (usable .and. run%progress%idle <= 2*run%sizes%n + 20) then
         call ask_for_trial(self, run)
      else
         call recover(self, run)
      end if
   end subroutine set_out

   !> A direction has failed. Unless the test is content, try once more with a fresh metric.
   subroutine recover(self, run)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, parameter :: most_restarts = 2
      logical :: passed, usable, has_stalled

      call run%may_stop(passed)
      if (run%sizes%nonlinear > 0 .and. .not. passed) then
         call give_up(self, run)
         return
      end if
      usable = .false.
      call run%progress%restart(most_restarts, has_stalled)
      if (.not. (passed .or. has_stalled)) then
         call restart(self, run)
         call find_direction(self, run, usable)
      end if
      if (run%request == 0) return
      if (usable) call ask_for_trial(self, run)
      if (.not. usable) call run%finish(stalled)
   end subroutine recover

   pure logical function needs_bundle(self, run)
      type(minimax_method), intent(in) :: self
      type(tested_run), intent(in) :: run

      needs_bundle = run%sizes%nonlinear > 0 .and. (self%s%setbacks >= most_setbacks &
                                                    .or. self%s%shortenings >= most_shortenings)
   end function needs_bundle

   subroutine give_up(self, run)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%gave_up = 1
      call run%finish(stopped)
   end subroutine give_up

   !> A prediction below the rounding errors proves nothing if B is too large, so B then shrinks.
   subroutine find_direction(self, run, usable)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: usable
      integer, parameter :: most_probes = 40
      type(verdict) :: shares
      logical :: passed
      integer :: probe

      associate (s => self%s, model => self%model, factors => self%model%problem%metric%matrix)
         call self%curvature%build(run, model%values, model%weights, abs(s%f) + s%predicted, &
                                   factors)
         do probe = 1, most_probes
            call solve_within_reach(self, run, usable)
            if (.not. usable) return
            call model%adopt(run)
            s%merit = s%f + model%penalty(run, model%constraints)
            s%predicted = max(s%merit - model%qp%s%level, -dot(model%qp%aggregate, self%direction))
            if (run%best_violation > 0) call run%report_centre(s%f)
            call run%report_prediction(s%predicted)
            if (s%predicted <= negligible(run, s%f)) then
               call run%may_stop(passed, shares)
               passed = passed .and. strictness*shares%slope <= 1
               if (passed) call run%finish(success)
               if (passed) return
            end if
            usable = s%predicted > merge(1.0_wp, clear_margin, run%limits%is_noisy)*rounding(run) &
                     .or. violation_of(run, model%constraints) > 0
            if (usable) exit
            s%longest = huge(s%longest)
            call scale_metric(factors, 0.1_wp)
         end do
         call model%limit_multipliers(run, self%curvature%units)
         call model%lagrangian_gradient(run, self%gradient)
         s%t = 1
         s%corrections = 0
         s%refused = huge(s%refused)
         self%correction = 0
      end associate
   end subroutine find_direction

   !> Damp the metric until the direction is no longer than it may be. The damping is what would do
   !! if the model were smooth along it, or if more, what would take away its gain.
   subroutine solve_within_reach(self, run, solved)
      type(minimax_method), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(out) :: solved
      integer, parameter :: most_dampings = 6
      real(wp) :: length, excess, energy, longest
      integer :: damping

      longest = max(self%s%longest, growth*self%model%way_to_constraints(run, self%curvature%units))
      associate (qp => self%model%qp)
         do damping = 0, most_dampings
            call self%model%solve(run, solved)
            if (.not. solved) return
            length = self%curvature%length_of(qp%direction)
            excess = length/longest
            if (excess <= 1 .or. damping == most_dampings) exit
            energy = max((1.2_wp*excess - 1)*abs(dot(qp%aggregate, qp%direction)), &
                         (excess - 1)*(self%s%f - qp%s%level)/2)
            call self%curvature%damp(energy/length**2, self%model%problem%metric%matrix)
         end do
         call copy(qp%direction, self%direction)
      end associate
   end subroutine solve_within_reach

end module nonsmooth_minimax_method
