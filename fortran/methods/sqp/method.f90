!> Sequential quadratic programming for h(F(x)): a step to the minimum of the linearized pieces plus
!! a learned curvature, corrected so that it follows a curved ridge. A smooth f is one piece.
!!
!! Nonlinear constraints are linearized too, and a step must lower f plus their exact penalty. The
!! method gives up where functions have kinks, or where the constraints contradict each other.
module nonsmooth_sqp
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_feasibility, only: is_outside, violation_at_trial, violation_of
   use nonsmooth_kernels, only: copy, dot, norm
   use nonsmooth_kink_test, only: kink_evidence
   use nonsmooth_linearization, only: linearization
   use nonsmooth_piece_curvature, only: piece_curvature, scale_metric
   use nonsmooth_policy, only: largeness
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_saturation, only: saturation_check
   use nonsmooth_sqp_constants, only: asymmetry, clear_margin, constrained_curvature, &
                                      constrained_growth, corrected_growth, faint_start, &
                                      first_curvature, growth, inner_margin, least_cut, &
                                      longest_credible_step, most_corrections, most_cut, &
                                      most_relaxed_steps, most_restarts, most_shortenings, &
                                      strictness, tolerable_miss
   use nonsmooth_status, only: need_constraint_jacobian, need_constraints, need_jacobian, &
                               need_pieces, need_value, success
   use nonsmooth_stopping_test, only: tested_run, verdict
   use nonsmooth_units, only: estimate_units, first_step_length
   implicit none
   private
   public :: sqp_method, goes_on, has_kinks, is_stuck

   ! How a step leaves off.
   integer, parameter :: goes_on = 0  !! it has made a request, or ended the run
   integer, parameter :: has_kinks = 1  !! the problem is one for a bundle method
   integer, parameter :: is_stuck = 2  !! there is no useful step from the centre

   type :: sqp_scalars
      real(wp) :: merit  !! at the centre: f plus the constraints' penalty
      real(wp) :: predicted  !! the model's decrease of the merit over the whole step
      real(wp) :: t  !! the trial is at centre + t d + t**2 correction
      real(wp) :: refused  !! the merit's rise at the last trial with t = 1
      real(wp) :: longest  !! that the next direction may be
      real(wp) :: gains  !! the sum of its decreases
      real(wp) :: first_length  !! of the step that f alone would have taken at the start
      integer :: relaxed_steps  !! since the reference, the last centre that has lowered the merit
      integer :: corrections  !! of this direction
      type(kink_evidence) :: kinks
      logical :: is_feasible  !! the centre
      integer :: shortenings  !! since the last whole step
      real(wp) :: margin  !! inside the inequalities, once f has had no value beyond one
   end type sqp_scalars

   type :: sqp_method
      logical :: is_sum = .false.  !! h, as in `outer_function`
      type(sqp_scalars), pointer :: s => null()
      type(linearization) :: model
      type(piece_curvature) :: curvature
      type(saturation_check) :: saturation
      real(wp), pointer, contiguous :: direction(:) => null(), correction(:) => null()
      real(wp), pointer, contiguous :: gradient(:) => null()  !! of the Lagrangian at the centre
      real(wp), pointer, contiguous :: reference(:) => null()  !! f and the constraints there
      real(wp), pointer, contiguous :: work(:, :) => null()  !! (n, 1 + nonlinear)
      integer, pointer :: uses_bundle => null()  !! 1 while a bundle method takes the steps
      real(wp), pointer :: max_step => null()  !! a view of the bundle method's option
   contains
      procedure, non_overridable :: lay_out, begin, step, hand_over
   end type sqp_method

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(sqp_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(inout) :: needs  !! of the bundle method that may follow

      needs%outer%is_sum = self%is_sum
      needs%whitens = .false.
      needs%watches_concavity = sizes%pieces == 0
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%model%lay_out(memory, sizes, self%is_sum)
      call self%curvature%lay_out(memory, sizes%n, sizes%nonlinear)
      call self%saturation%lay_out(memory, sizes%n)
      call memory%take(self%direction, sizes%n)
      call memory%take(self%correction, sizes%n)
      call memory%take(self%gradient, sizes%n)
      call memory%take(self%reference, 1 + sizes%nonlinear)
      call memory%take(self%work, sizes%n, 1 + sizes%nonlinear)
      call memory%take(self%uses_bundle, "uses_bundle")
   end subroutine lay_out

   !> At the trial point, which has finite values and derivatives.
   subroutine begin(self, run, next)
      class(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      logical :: is_warm

      is_warm = (run%iterations == 0 .and. self%curvature%steps > 0) .or. self%saturation%s%resumes
      self%s%kinks = kink_evidence()
      self%s%shortenings = 0
      self%s%relaxed_steps = 0
      self%reference = [run%f, run%constraints]
      self%model%penalties = 0
      if (all(self%curvature%units == 0)) self%curvature%units = 1
      call self%model%pose(run)
      call recentre(self, run)
      call restart(self, run, is_warm)
      call set_out(self, run, next)
   end subroutine begin

   !> The driver is to start the bundle method at the centre.
   subroutine hand_over(self, run)
      class(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%uses_bundle = 1
      if (run%sizes%pieces > 0) call run%cuts%clear()  ! the caller has no payloads for them
      call run%start_again(self%model%centre)
   end subroutine hand_over

   subroutine recentre(self, run)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      call self%model%recentre(run)
      call self%saturation%note_centre(run)
      self%s%is_feasible = violation_at_trial(run) == 0
   end subroutine recentre

   !> Guess the length of a step, and the curvature unless it is to be kept.
   subroutine restart(self, run, is_warm)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(in) :: run
      logical, intent(in) :: is_warm
      real(wp) :: x(run%sizes%n), slope, length, x_length, terms
      integer :: j

      x = self%model%centre
      terms = 0
      do j = 1, size(self%model%values)
         terms = max(terms, sum(abs(x*self%model%trial_gradients(:, j))))
      end do
      if (run%iterations == 0 .and. terms < faint_start*rounding(run)) x = 0
      if (run%sizes%pieces == 0) then  ! the slopes of f alone are only half of the story
         self%work(:, 1) = run%g
         self%work(:, 2:) = run%constraint_jacobian
         call estimate_units(self%work, self%curvature%units)
      else if (.not. is_warm) then
         call self%curvature%choose_units(self%model%trial_gradients, x)
      end if
      slope = norm(self%curvature%units*run%g)
      if (slope == 0) slope = 1
      x_length = self%curvature%length_of(x)
      length = first_step_length(self%model%f, slope, x_length)
      self%s%predicted = slope*length
      self%s%longest = max(length, x_length)
      self%s%first_length = length
      if (is_warm) return
      self%curvature%steps = 0
      self%curvature%level = first_curvature*slope/length
      if (run%sizes%pieces == 0) self%curvature%level = constrained_curvature*slope/self%s%longest
   end subroutine restart

   subroutine step(self, run, next)
      class(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next

      call self%model%pose(run)
      if (self%saturation%s%is_probing) then
         next = goes_on
         call self%saturation%take_probe(run, self%model%centre)
      else if (iand(run%request, need_value + need_pieces) /= 0) then
         call take_trial(self, run, next)
      else if (run%failures > 0) then
         next = is_stuck
      else
         if (self%s%t < 1) call look_for_kinks(self, run)
         call arrive(self, run, next)
      end if
   end subroutine step

   subroutine look_for_kinks(self, run)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(in) :: run

      call self%s%kinks%note_trial(self%model%secant_to_trial(run, self%gradient), &
                                   norm(run%x - self%model%centre), rounding(run))
   end subroutine look_for_kinks

   !> The derivatives of pieces are asked for only at a point that is taken. f brings its own.
   subroutine take_trial(self, run, next)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      real(wp) :: share, rise
      logical :: has_derivatives, is_taken, corrected

      next = goes_on
      has_derivatives = run%request == run%full_request()
      associate (s => self%s)
         is_taken = .false.
         rise = huge(rise)
         if (run%failures == 0) then
            rise = run%f + self%model%penalty(run, run%constraints) - s%merit
            is_taken = is_better(self, run, rise)
            if (.not. is_taken .and. run%sizes%nonlinear > 0 .and. s%corrections == 0 &
                .and. s%relaxed_steps < most_relaxed_steps) then
               is_taken = self%model%is_maratos_step(run)
               if (is_taken) s%relaxed_steps = s%relaxed_steps + 1
            end if
         end if
         if (has_derivatives .and. (s%t < 1 .or. .not. is_taken)) then
            if (run%failures == 0 .or. is_outside(run)) call look_for_kinks(self, run)
         end if
         if (is_taken .and. has_derivatives) then
            call arrive(self, run, next)
            return
         else if (is_taken) then
            run%request = iand(run%full_request(), need_jacobian + need_constraint_jacobian)
            return
         end if

         corrected = .false.
         share = least_cut
         if (run%failures == 0) then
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
         call try_or_recover(self, run, s%t*s%predicted > rounding(run), next)
      end associate
   end subroutine take_trial

   !> Any decrease is taken, so without nonlinear constraints the centre is always the best point.
   !! With them, so is a step towards them that costs only rounding.
   pure logical function is_better(self, run, rise)
      type(sqp_method), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: rise

      is_better = run%best_source == run%evaluations
      if (run%sizes%nonlinear == 0) return
      is_better = rise < 0
      if (violation_of(run, run%constraints) < violation_of(run, self%model%rows%values)/2) then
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
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: rise
      logical, intent(out) :: corrected

      associate (s => self%s)
         corrected = rise < s%refused/2
         if (rise > s%refused) self%correction = 0
         ! Rejected trials of pieces show no slopes, but a smooth ridge is seldom corrected in vain.
         if (rise > s%refused .and. run%sizes%pieces > 0) s%kinks%hints = s%kinks%hints + 1
         s%refused = rise
      end associate
      if (corrected) call correct_step(self, run, corrected)
   end subroutine correct

   subroutine correct_step(self, run, corrected)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: corrected
      real(wp) :: move(run%sizes%n)

      associate (s => self%s, qp => self%model%qp)
         corrected = s%corrections < most_corrections
         s%corrections = s%corrections + 1
         if (corrected) call self%model%solve_shifted(run, s%corrections*s%margin, corrected)
         if (.not. corrected) return
         move = qp%direction - self%direction
         corrected = self%curvature%length_of(move) < self%curvature%length_of(self%direction)
         corrected = corrected .and. any(move /= self%correction)
         if (corrected) call copy(move, self%correction)
         corrected = corrected .and. qp%s%level < s%merit - s%predicted/10
      end associate
   end subroutine correct_step

   subroutine ask_for_trial(self, run)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: i

      associate (t => self%s%t, centre => self%model%centre)
         do i = 1, size(centre)
            run%x(i) = centre(i) + t*(self%direction(i) + t*self%correction(i))
         end do
      end associate
      if (run%sizes%pieces == 0 .and. self%curvature%steps == 0) call leave_idle_bounds(self, run)
      run%request = iand(run%full_request(), need_pieces + need_constraints)
      if (run%sizes%pieces == 0) run%request = run%full_request()
   end subroutine ask_for_trial

   !> A variable that enters only by its square has no slope at 0. On a bound there, it would stay
   !! even if that is a saddle point, so the first step takes it a little inside.
   subroutine leave_idle_bounds(self, run)
      type(sqp_method), intent(in) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: move(run%sizes%n), normal(run%sizes%n)
      integer :: j

      if (.not. run%region%bounded) return
      move = asymmetry*self%curvature%units*self%curvature%length_of(run%x - self%model%centre)
      where (self%model%problem%gradients(:, 1) /= 0) move = 0
      do j = 1, self%model%rows%region%rows
         call self%model%rows%region%get_row(j, normal)
         where (normal /= 0) move = 0
      end do
      where (self%model%centre == run%region%lower) run%x = run%x + move
      where (self%model%centre == run%region%upper) run%x = run%x - move
   end subroutine leave_idle_bounds

   !> The trial point has its derivatives, and becomes the centre.
   subroutine arrive(self, run, next)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      real(wp), parameter :: most_growth = 1.0e6_wp
      real(wp) :: move(run%sizes%n), change(run%sizes%n), merit, gain, missed, factor
      logical :: solved

      associate (s => self%s)
         move = run%x - self%model%centre
         call self%model%lagrangian_gradient(run, change)
         change = change - self%gradient
         call self%model%jacobian_change(run, self%work(:, 2:), change)
         merit = run%f + self%model%penalty(run, run%constraints)
         ! The penalty parameters change, so both points are judged with the present ones.
         gain = self%reference(1) + self%model%penalty(run, self%reference(2:)) - merit
         if (gain > 0) then
            s%relaxed_steps = 0
            s%gains = s%gains + gain
            self%reference = [run%f, run%constraints]
         end if
         if (s%t == 1) s%shortenings = 0
         factor = growth
         if (run%sizes%nonlinear > 0) then
            factor = constrained_growth
         else if (s%t == 1 .and. s%corrections > 0) then
            factor = corrected_growth
         else if (s%t == 1 .and. s%predicted > 0) then
            missed = abs(1 - (s%merit - merit)/s%predicted)
            factor = max(growth, tolerable_miss/max(missed, 1/most_growth))
         end if
         ! A short step back to the constraints says nothing against a long one along them.
         if (run%sizes%nonlinear == 0 .or. s%t < 1) s%longest = 0
         s%longest = max(s%longest, factor*self%curvature%length_of(move))
         call s%kinks%end_search(s%t == 1 .and. (run%sizes%pieces == 0 &
                                                 .or. s%merit - merit > s%predicted/2))
      end associate
      call recentre(self, run)
      call self%curvature%learn(move, change, self%work(:, 2:), self%model%multipliers)
      if (run%sizes%nonlinear > 0) then
         ! Multipliers at the new centre weigh the constraints' curvature better. Those that pay for
         ! more feasibility than the last step could reach, and the metric, drive each other up.
         if (largeness(run%sizes%n) == 0) call build_metric(self, run)
         call self%model%solve(run, self%s%t, solved)
         if (solved) call self%curvature%reweigh(self%model%rows%multipliers)
      end if
      call run%report_step(-self%s%gains)
      run%iterations = run%iterations + 1
      call set_out(self, run, next)
   end subroutine arrive

   !> Find a direction, and end the run or try it.
   subroutine set_out(self, run, next)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(out) :: next
      logical :: usable

      next = goes_on
      call find_direction(self, run, usable)
      if (run%request == 0 .or. self%saturation%s%is_probing) return
      call try_or_recover(self, run, usable .and. run%progress%idle <= 2*run%sizes%n + 20, next)
   end subroutine set_out

   !> If the direction has failed and the test is not content, try once more with a fresh metric.
   !! Nonlinear constraints leave better choices: the bundle method, or restoring feasibility.
   subroutine try_or_recover(self, run, is_promising, next)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: is_promising
      integer, intent(out) :: next
      logical :: passed, usable, has_stalled

      next = goes_on
      usable = is_promising .and. (run%sizes%nonlinear == 0 &
                                   .or. self%s%shortenings < most_shortenings)
      if ((run%progress%idle > 1 .or. .not. usable) .and. self%saturation%is_due(run)) then
         call self%saturation%begin(run, has_converged=.false.)
         return
      else if (self%s%kinks%is_conclusive()) then
         next = has_kinks
         return
      else if (.not. usable) then
         call run%may_stop(passed)
         call run%progress%restart(most_restarts, has_stalled)
         if (passed) then
            call run%finish(success)
         else if (run%sizes%nonlinear > 0) then
            next = merge(has_kinks, is_stuck, self%s%is_feasible)
         else if (.not. has_stalled) then
            call restart(self, run, is_warm=.false.)
            call find_direction(self, run, usable)
         end if
         if (run%request == 0 .or. next /= goes_on) return
      end if
      if (usable) call ask_for_trial(self, run)
      if (.not. usable) next = is_stuck
   end subroutine try_or_recover

   !> A prediction below the rounding errors proves nothing if B is too large, so B then shrinks.
   subroutine find_direction(self, run, usable)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: usable
      integer, parameter :: most_probes = 40
      type(verdict) :: shares
      real(wp) :: slope
      logical :: passed
      integer :: probe

      associate (s => self%s, model => self%model, factors => self%model%problem%metric%matrix)
         call build_metric(self, run)
         slope = huge(slope)/growth
         do probe = 1, most_probes
            call solve_within_reach(self, run, usable)
            if (.not. usable) return
            call model%adopt(run)
            s%merit = model%f + model%penalty(run, model%rows%values)
            s%predicted = max(model%f - model%qp%s%level + model%share*(s%merit - model%f), &
                              -dot(model%qp%aggregate, self%direction))
            if (run%best_violation > 0) call run%report_centre(model%f)
            call run%report_prediction(s%predicted)
            if (s%predicted <= negligible(run, model%f)) then
               call run%may_stop(passed, shares)
               ! No more is asked once B has to shrink, since the QP then loses digits.
               if (run%sizes%pieces > 0 .and. probe == 1) then
                  passed = passed .and. strictness*shares%slope <= 1
               end if
               ! In exact arithmetic the slope falls with B. If it rises, the last cuts were the
               ! best that the QP can find, and the driver's verification is to weigh them.
               if (shares%slope > growth*slope .and. .not. passed) then
                  call scale_metric(factors, 10.0_wp)
                  call solve_within_reach(self, run, usable)
                  if (usable) call model%adopt(run)
                  passed = .true.
               end if
               slope = shares%slope
               if (passed .and. self%saturation%is_due(run)) then
                  call self%saturation%begin(run, has_converged=.true.)
               else if (passed) then
                  call run%finish(success)
               end if
               if (passed) return
            end if
            usable = s%predicted > merge(1.0_wp, clear_margin, run%limits%is_noisy)*rounding(run) &
                     .or. violation_of(run, model%rows%values) > 0
            if (usable) exit
            s%longest = huge(s%longest)
            call scale_metric(factors, 0.1_wp)
         end do
         call model%lagrangian_gradient(run, self%gradient)
         s%t = min(self%max_step/max(norm(self%direction), tiny(s%t)), 1.0_wp)
         s%corrections = 0
         s%refused = huge(s%refused)
         self%correction = 0
      end associate
   end subroutine find_direction

   subroutine build_metric(self, run)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(in) :: run

      associate (model => self%model, curvature => self%curvature)
         call curvature%build(run, model%values, model%weights, abs(model%f) + self%s%predicted, &
                              model%problem%metric%matrix)
         model%credible = longest_credible_step*curvature%units &
                          *max(curvature%length_of(model%centre), self%s%first_length)
      end associate
   end subroutine build_metric

   !> Damp the metric until the direction is no longer than it may be. The damping is what would do
   !! if the model were smooth along it, or if more, what would take away its gain.
   subroutine solve_within_reach(self, run, solved)
      type(sqp_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: solved
      integer, parameter :: most_dampings = 6
      real(wp) :: length, excess, energy, longest
      integer :: damping

      longest = max(self%s%longest, growth*self%model%way_to_constraints(run, self%curvature%units))
      associate (qp => self%model%qp)
         do damping = 0, most_dampings
            ! A step that will be damped need not be exact, and these are likely to be.
            if (self%is_sum .and. run%sizes%nonlinear == 0 .and. damping < most_dampings &
                .and. (damping > 0 .or. run%iterations == 0)) then
               self%model%summed%reach = longest*self%curvature%units
            end if
            call self%model%solve(run, 1.0_wp, solved)
            if (allocated(self%model%summed%reach)) deallocate (self%model%summed%reach)
            if (.not. solved) return
            length = self%curvature%length_of(qp%direction)
            excess = length/longest
            if (excess <= 1 .or. damping == most_dampings) exit
            energy = max((1.2_wp*excess - 1)*abs(dot(qp%aggregate, qp%direction)), &
                         (excess - 1)*(self%model%f - qp%s%level)/2)
            call self%curvature%damp(energy/length**2, self%model%problem%metric%matrix)
         end do
         call copy(qp%direction, self%direction)
      end associate
   end subroutine solve_within_reach

end module nonsmooth_sqp
