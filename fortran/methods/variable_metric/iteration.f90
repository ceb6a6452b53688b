!> The iteration of the variable metric method: an inverse quasi-Newton method that may stay put.
!!
!! After a descent step the centre moves and H gets a BFGS update. After a null step the trial's
!! subgradient is blended into the aggregate, and H shrinks. The convex variants try one step length
!! (Luksan and Vlcek, 1998); the nonconvex one searches until a null step would bring information.
!! The caller owns the loop and its limits: `begin_iteration`, then `take_trial` while it is wanted.
module nonsmooth_vm_iteration
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_kernels, only: all_finite, copy, dot, largest_size, norm
   use nonsmooth_vm_bundle, only: copy_point, guess_step, store_point
   use nonsmooth_vm_constants, only: bracket_shares, decrease_slacks, descent_share, &
                                     greatest_hint, hint_memory, least_hints, most_doublings, &
                                     narrowest_bracket, null_share, shortest_t, significant_share
   use nonsmooth_vm_state, only: broken_down, convex_811, iteration_over, never_finite, &
                                 nonconvex, stagnated, stationary, trial_wanted, vm_solver
   use nonsmooth_vm_updates, only: find_direction, first_correction, learn_from_descent, &
                                   learn_from_null_step, renew_correction, scale_if_due
   implicit none
   private
   public :: start_at, begin_iteration, take_trial, largest_slope

contains

   !> Begin at a feasible point, on the face that the caller has set up.
   subroutine start_at(vm, x, f, g)
      type(vm_solver), intent(inout) :: vm
      real(wp), contiguous, intent(in) :: x(:), g(:)
      real(wp), intent(in) :: f

      call move_centre(vm, x, f, g)
      call settle_at_centre(vm)
      associate (s => vm%s)
         s%convex = vm%settings%variant /= nonconvex
         s%iterations = 0
         s%last_failure = 0
         s%has_product = .false.
         s%evaluations = 1
         s%restarts = 0
         s%stored = 0
         s%decrease = abs(f) + 1
         s%idle_trials = 0
         s%w_was_small = .false.
         s%pushes = 0
         s%pushing = .false.
         s%correction = first_correction(vm)
         s%guarded = .false.
         s%updated = .false.
         s%growth = 1
         s%trials_since_scaling = 0
         s%descents_wanting_growth = 0
      end associate
   end subroutine start_at

   !> The maximum norm of the aggregate on the face.
   real(wp) function largest_slope(vm)
      type(vm_solver), intent(inout) :: vm

      associate (g => vm%face_g(:vm%face%order))
         call vm%face%reduce(vm%aggregate, g)
         largest_slope = largest_size(g)
      end associate
   end function largest_slope

   subroutine begin_iteration(vm, event)
      type(vm_solver), intent(inout) :: vm
      integer, intent(out) :: event
      logical :: found

      associate (s => vm%s)
         s%iterations = s%iterations + 1
         call choose_face(vm)
         if (s%pushing) then
            s%slope = dot(vm%direction, vm%g)
         else
            s%pushes = 0
            call find_direction(vm, found)
            event = broken_down
            if (.not. found) return
         end if
         event = stationary
         if (passes_own_test(vm)) return

         s%longest_t = vm%settings%max_step/max(s%length, sqrt(tiny(s%length)))
         s%blocking = 0
         if (is_constrained(vm)) then
            call vm%face%longest_step(vm%x, vm%direction, s%longest_t, s%blocking)
         end if
         if (s%longest_t <= shortest_t .and. s%blocking /= 0) then
            call hold_constraints(vm, .true.)
            event = iteration_over
            return
         end if
         if (.not. s%pushing) call guess_step(vm)
         s%t = min(max(s%t, shortest_t), s%longest_t)
         s%low = 0
         s%high = s%t
         s%passed = 0
      end associate
      call ask_for_trial(vm, event)
   end subroutine begin_iteration

   !> Take f and g at vm%trial. They may be NaN or infinite.
   subroutine take_trial(vm, f, g, event, is_last)
      type(vm_solver), intent(inout) :: vm
      real(wp), intent(in) :: f
      real(wp), contiguous, intent(in) :: g(:)
      integer, intent(out) :: event
      !> No iteration will follow, so the metric and the bundle need not learn from this one.
      logical, intent(in), optional :: is_last
      real(wp) :: locality, slope
      logical :: descent, accepted, level, finite

      associate (s => vm%s)
         s%evaluations = s%evaluations + 1
         call compare(size(g), vm%trial, g, vm%x, vm%g, vm%direction, vm%move, vm%change, slope)
         finite = abs(f) + abs(slope) <= huge(f)
         if (.not. finite) finite = is_finite(f) .and. all_finite(g)
         if (.not. finite) then
            s%last_failure = s%iterations
            call back_off(vm, event)
            return
         end if
         level = f == s%f .and. is_blocked(vm)  ! a step that only changes the face
         descent = level .or. f <= s%f - descent_share*(s%t - s%passed)*s%w
         call classify_trial(vm, f, slope, level, descent, accepted, locality)
         if (.not. accepted) then
            call shorten_step(vm)
            call ask_for_trial(vm, event)
            return
         end if

         s%trials_since_scaling = s%trials_since_scaling + 1
         call count_idle_trials(vm, f, descent, level .and. .not. vm%s%convex)
         if (s%idle_trials >= vm%settings%most_idle_trials) then
            if (descent .and. vm%s%convex) call move_centre(vm, vm%trial, f, g)
            event = stagnated
            return
         end if
         if (is_constrained(vm)) call put_pair_on_face(vm)
         if (descent .and. may_double(vm)) then
            call move_centre(vm, vm%trial, f, g)
            call double_step(vm, event)
            return
         end if
      end associate
      event = iteration_over
      if (present(is_last)) then
         if (is_last .and. .not. is_constrained(vm)) then
            if (descent) call move_centre(vm, vm%trial, f, g)
            return
         end if
      end if
      call end_iteration(vm, f, g, descent, locality)
   end subroutine take_trial

   subroutine end_iteration(vm, f, g, descent, locality)
      type(vm_solver), intent(inout) :: vm
      real(wp), intent(in) :: f, locality
      real(wp), contiguous, intent(in) :: g(:)
      logical, intent(in) :: descent
      real(wp) :: hint
      logical :: scaled, blocked

      blocked = is_blocked(vm)
      associate (s => vm%s)
         if (s%hint >= 0) then
            hint = min(max(s%hint, least_hints(vm%column())), greatest_hint)
            s%growth = (hint_memory*s%growth + hint)/(hint_memory + 1)
         end if
         if (descent) then
            call move_centre(vm, vm%trial, f, g)
            call store_point(vm, vm%anchor_x, s%anchor_f, vm%anchor_g, g, centre_has_moved=.true.)
            call settle_at_centre(vm)
            if (vm%s%convex) call renew_correction(vm)
            call scale_if_due(vm, scaled)
            if (.not. scaled) call learn_from_descent(vm)
            if (.not. vm%s%convex) call plan_push(vm, scaled)
            if (s%blocking /= 0 .or. (vm%face%region%bounded .and. vm%face%region%rows == 0)) then
               call hold_constraints(vm, blocked)
            end if
            if (s%pushing .and. vm%settings%published .and. vm%face%region%rows > 0) then
               ! Under linear constraints Algorithm 811 loses d, and so evaluates the centre again.
               vm%direction = 0
               s%length = 0
            end if
         else
            call store_point(vm, vm%trial, f, g, g, centre_has_moved=s%passed > 0)
            call learn_from_null_step(vm, g, locality)
            s%null_steps = s%null_steps + 1
            s%pushing = .false.
         end if
      end associate
   end subroutine end_iteration

   !> Release at most one constraint, and put the aggregate on the face.
   subroutine choose_face(vm)
      type(vm_solver), intent(inout) :: vm
      real(wp) :: threshold
      logical :: released

      if (vm%face%order == vm%face%n) then
         call vm%face%reduce(vm%aggregate, vm%face_g)
         return
      end if
      threshold = vm%settings%release_share*largest_slope(vm)
      call vm%face%release(vm%aggregate, threshold, released)
      if (.not. released) return
      call vm%face%reduce(vm%aggregate, vm%face_g(:vm%face%order))
      vm%s%pushing = .false.
      vm%s%has_product = .false.
   end subroutine choose_face

   subroutine hold_constraints(vm, blocked)
      type(vm_solver), intent(inout) :: vm
      logical, intent(in) :: blocked  !! the centre is on the blocking constraint
      integer :: order, i

      order = vm%face%order
      if (vm%s%pushing .and. vm%settings%published .and. vm%face%region%rows == 0) then
         vm%work(:order) = pack(vm%direction, [(vm%face%side_of(-i) == 0, i=1, size(vm%x))])
      end if
      call vm%face%add_tight(vm%x, vm%settings%tightness, vm%settings%published)
      if (blocked) call vm%face%add_ahead(vm%s%blocking, vm%direction, vm%settings%published)
      if (vm%face%order == order .or. .not. vm%s%pushing) return
      vm%s%pushing = vm%settings%published
      if (vm%s%pushing .and. vm%face%region%rows == 0) call carry_push_over(vm)
   end subroutine hold_constraints

   !> Algorithm 811 pushes on after it has met a bound. The components that d had on the old face
   !! go to the variables that are still free, in order, whichever of them has been held.
   subroutine carry_push_over(vm)
      type(vm_solver), intent(inout) :: vm
      integer :: i, k

      k = 0
      do i = 1, size(vm%x)
         vm%direction(i) = 0
         if (vm%face%side_of(-i) /= 0) cycle
         k = k + 1
         vm%direction(i) = vm%work(k)
      end do
      call vm%face%reduce(vm%direction, vm%face_d(:k))
      vm%s%length = norm(vm%direction)
   end subroutine carry_push_over

   logical function passes_own_test(vm) result(passes)
      type(vm_solver), intent(inout) :: vm
      real(wp) :: slack
      logical :: small

      associate (s => vm%s)
         small = s%w <= vm%settings%w_tolerance
         if (s%length == 0 .and. .not. s%pushing) then
            passes = small
         else if (s%null_steps == 0) then
            slack = decrease_slacks(vm%column())*vm%settings%f_tolerance
            passes = small .and. s%decrease < slack*max(1.0_wp, abs(s%f))
         else
            passes = small .and. s%null_steps >= 2 .and. s%w_was_small
         end if
         s%w_was_small = small
      end associate
   end function passes_own_test

   subroutine ask_for_trial(vm, event)
      type(vm_solver), intent(inout) :: vm
      integer, intent(out) :: event
      integer :: i

      call step_from(size(vm%x), vm%x, vm%s%t - vm%s%passed, vm%direction, vm%trial)
      if (is_blocked(vm) .and. vm%s%blocking < 0) then  ! land on the bound exactly
         i = -vm%s%blocking
         vm%trial(i) = merge(vm%face%region%lower(i), vm%face%region%upper(i), vm%direction(i) < 0)
      end if
      if (vm%face%region%bounded) call vm%face%region%clip(vm%trial)
      event = trial_wanted
   end subroutine ask_for_trial

   pure subroutine step_from(n, x, t, d, trial)
      integer, value :: n
      real(wp), intent(in) :: x(n), t, d(n)
      real(wp), intent(out) :: trial(n)
      integer :: i

      !$omp simd
      do i = 1, n
         trial(i) = x(i) + t*d(i)
      end do
   end subroutine step_from

   pure logical function is_constrained(vm)
      type(vm_solver), intent(in) :: vm

      is_constrained = vm%face%region%bounded .or. vm%face%region%rows > 0
   end function is_constrained

   pure logical function is_blocked(vm)
      type(vm_solver), intent(in) :: vm

      is_blocked = vm%s%blocking /= 0 .and. vm%s%t >= vm%s%longest_t
   end function is_blocked

   !> Whether a trial ends the search, as a descent or a null step, and its locality measure.
   subroutine classify_trial(vm, f, slope, level, descent, accepted, locality)
      type(vm_solver), intent(inout) :: vm
      real(wp), intent(in) :: f, slope  !! at the trial point, along the direction
      logical, intent(in) :: level
      logical, intent(inout) :: descent
      logical, intent(out) :: accepted
      real(wp), intent(out) :: locality

      associate (s => vm%s)
         if (vm%s%convex) then
            locality = abs((s%f - f)/s%t + merge(s%slope, slope, vm%settings%variant == convex_811))
            accepted = .true.
            return
         end if
         if (f <= s%f - 2*descent_share*s%t*s%w) then
            s%low = s%t
         else
            s%high = s%t
            s%f_high = f
         end if
         locality = vm%locality_of(s%f - f + s%t*slope, s%t*s%length)
         descent = descent .and. (level .or. s%t >= shortest_t .or. locality > descent_share*s%w)
         accepted = descent .or. slope - locality >= -null_share*s%w &
                    .or. s%high - s%low < narrowest_bracket
      end associate
   end subroutine classify_trial

   !> The safeguarded minimum of the interpolating parabola, or else the bracket's midpoint.
   subroutine shorten_step(vm)
      type(vm_solver), intent(inout) :: vm
      real(wp) :: ratio

      associate (s => vm%s)
         s%t = (s%low + s%high)/2
         if (s%low > 0 .or. s%slope >= 0) return
         ratio = 2*(1 - (s%f_high - s%f)/(s%slope*s%high))
         if (ratio > 1) s%t = s%high*min(max(1/ratio, bracket_shares(1)), bracket_shares(2))
      end associate
   end subroutine shorten_step

   !> The trial was not finite: halve the step.
   subroutine back_off(vm, event)
      type(vm_solver), intent(inout) :: vm
      integer, intent(out) :: event

      associate (s => vm%s)
         s%low = max(s%low, s%passed)
         s%high = s%t
         event = never_finite
         if (s%high - s%low < narrowest_bracket*min(1.0_wp, s%longest_t)) return
         s%t = (s%low + s%high)/2
      end associate
      call ask_for_trial(vm, event)
   end subroutine back_off

   subroutine count_idle_trials(vm, f, descent, excused)
      type(vm_solver), intent(inout) :: vm
      real(wp), intent(in) :: f
      logical, intent(in) :: descent, excused
      real(wp) :: change
      logical :: idle

      associate (s => vm%s)
         change = abs(f - s%f)
         if (change < significant_share*s%decrease) change = s%decrease
         idle = change <= vm%settings%f_tolerance*max(1.0_wp, abs(f)) &
                .or. (f == s%f .and. .not. excused)
         s%idle_trials = merge(s%idle_trials + 1, 0, idle)
         if (descent) s%decrease = change
      end associate
   end subroutine count_idle_trials

   !> The secant pair from the centre to a trial, and the slope there along d, in one pass.
   pure subroutine compare(n, trial, trial_g, x, g, d, move, change, slope)
      integer, value :: n
      real(wp), intent(in) :: trial(n), trial_g(n), x(n), g(n), d(n)
      real(wp), intent(out) :: move(n), change(n), slope
      integer :: i

      slope = 0
      do i = 1, n
         move(i) = trial(i) - x(i)
         change(i) = trial_g(i) - g(i)
         slope = slope + d(i)*trial_g(i)
      end do
   end subroutine compare

   subroutine put_pair_on_face(vm)
      type(vm_solver), intent(inout) :: vm

      call copy(vm%move, vm%work)
      call vm%face%reduce(vm%work, vm%move(:vm%face%order))
      call copy(vm%change, vm%work)
      call vm%face%reduce(vm%work, vm%change(:vm%face%order))
   end subroutine put_pair_on_face

   !> The step has stayed on one linear piece, and teaches H nothing.
   pure logical function is_linear(vm)
      type(vm_solver), intent(in) :: vm

      is_linear = all(vm%change(:vm%face%order) == 0)
   end function is_linear

   !> The convex variants cross a linear piece within the iteration.
   pure logical function may_double(vm)
      type(vm_solver), intent(in) :: vm

      may_double = vm%s%convex .and. vm%s%pushes < most_doublings(vm%column()) &
                   .and. 2*vm%s%t <= vm%s%longest_t .and. is_linear(vm)
   end function may_double

   subroutine double_step(vm, event)
      type(vm_solver), intent(inout) :: vm
      integer, intent(out) :: event

      vm%s%pushes = vm%s%pushes + 1
      vm%s%passed = vm%s%t
      vm%s%t = 2*vm%s%t
      vm%s%w_was_small = .false.
      call ask_for_trial(vm, event)
   end subroutine double_step

   !> The nonconvex variant spends an iteration on each push across a linear piece.
   subroutine plan_push(vm, scaled)
      type(vm_solver), intent(inout) :: vm
      logical, intent(in) :: scaled

      associate (s => vm%s)
         s%pushing = is_linear(vm) .and. (s%pushing .or. .not. scaled)
         if (.not. s%pushing) return
         if (.not. scaled) s%pushes = s%pushes + 1
         if (s%pushes <= most_doublings(vm%column())) s%t = 2*s%t
      end associate
   end subroutine plan_push

   subroutine move_centre(vm, x, f, g)
      type(vm_solver), intent(inout) :: vm
      real(wp), contiguous, intent(in) :: x(:), g(:)
      real(wp), intent(in) :: f

      call copy_point(size(x), x, g, vm%x, vm%g)
      vm%s%f = f
   end subroutine move_centre

   !> The centre becomes the anchor, and the aggregate is forgotten.
   subroutine settle_at_centre(vm)
      type(vm_solver), intent(inout) :: vm

      call copy_point(size(vm%x), vm%x, vm%g, vm%anchor_x, vm%anchor_g)
      call copy(vm%g, vm%aggregate)
      vm%s%anchor_f = vm%s%f
      vm%s%aggregate_error = 0
      vm%s%null_steps = 0
   end subroutine settle_at_centre

end module nonsmooth_vm_iteration
