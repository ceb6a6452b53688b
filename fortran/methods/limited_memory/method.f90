!> The limited-memory method: descents and glides in turn, at O(n) time and memory for each cut.
module nonsmooth_limited
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_history, only: progress_log
   use nonsmooth_kernels, only: norm
   use nonsmooth_limited_constants, only: floor_patience, floor_share, &
                                          default_slots, default_tol, descent_effort, &
                                          effort_share, glide_steps, target_share, hopeful_share, &
                                          near_miss, settling_start, slowest
   use nonsmooth_limited_curvature, only: has_few_slopes
   use nonsmooth_limited_descent, only: descent
   use nonsmooth_limited_glide, only: glide
   use nonsmooth_limited_scaling, only: scaling
   use nonsmooth_method, only: method
   use nonsmooth_policy, only: cached_variables
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: need_value, stalled, success
   use nonsmooth_stopping_test, only: tested_run, verdict
   implicit none
   private
   public :: limited_memory, has_few_slopes

   integer, parameter :: fewest_slots = 4

   type :: schedule
      logical :: gliding
      integer :: glides  !! begun so far
      integer :: glide_limit  !! in steps
      integer :: next_scales, next_verdict  !! the steps before which they are not worth their cost
      real(wp) :: effort_limit  !! of this descent
      real(wp) :: f_before_glide
      type(verdict) :: shares  !! of the last test
   end type schedule

   type, extends(method) :: limited_memory
      type(schedule), pointer :: s => null()
      type(progress_log) :: progress
      type(scaling) :: metric
      type(descent) :: descent
      type(glide) :: glide
   contains
      procedure :: lay_out, set_defaults, start, step
      procedure, non_overridable :: effort, predicted, units
   end type limited_memory

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(limited_memory), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      needs = method_needs(cuts=default_slots, weighs_cuts=.true., is_lean=.true.)
      if (sizes%n > cached_variables) needs%cuts = default_slots/2
      if (sizes%bundle_size > 0) needs%cuts = max(sizes%bundle_size, fewest_slots)
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%progress%lay_out(memory)
      call self%metric%lay_out(memory, sizes%n)
      call self%descent%lay_out(memory, sizes%n, needs%cuts, sizes%bounds /= 0)
      call self%glide%lay_out(memory, sizes%n, self%descent%bundle%work)
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(limited_memory), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      run%tol = default_tol
      self%metric%units = 1
   end subroutine set_defaults

   subroutine start(self, run)
      class(limited_memory), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: length, slope

      length = max(norm(run%x/self%metric%units), 1.0_wp)/10
      slope = max(norm(run%g*self%metric%units), sqrt(tiny(eps)))
      run%cuts%weights = 0
      run%cuts%weights(run%cuts%newest) = 1
      call self%progress%note(run%best_f)
      call begin_descent(self, run, length/slope)
      call descend(self, run)
   end subroutine start

   subroutine step(self, run)
      class(limited_memory), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: passed

      run%iterations = run%iterations + 1
      call self%progress%note(run%best_f)
      if (self%progress%steps >= self%s%next_scales) then
         call run%renew_x_scale()
         self%s%next_scales = self%progress%steps + min(self%progress%steps/4, 50)
      end if
      if (self%s%gliding) then
         call self%glide%learn(run, self%metric, self%progress)
         if (self%glide%s%target <= run%limits%tolerance .and. self%glide%s%mean_size == 0 &
             .and. self%progress%steps >= self%s%next_verdict .and. has_settled(self, run)) then
            self%s%next_verdict = self%progress%steps + 24
            call run%seek_certificate(passed, self%s%shares)
            if (passed) then
               call run%finish(success)
               return
            end if
         end if
         if (.not. glide_is_over(self, run)) then
            call run%report_prediction(self%glide%s%target)
            call self%glide%propose(run, self%metric, self%progress)
            return
         end if
         call begin_descent(self, run, 10*self%glide%step_size())
      else
         call self%descent%learn(run, self%metric%units)
      end if
      call descend(self, run)
   end subroutine step

   !> Of the variables; all 1 before the first glide.
   function units(self)
      class(limited_memory), intent(in) :: self
      real(wp), pointer, contiguous :: units(:)

      units => self%metric%units
   end function units

   !> The decrease that the next step aims at.
   pure real(wp) function predicted(self)
      class(limited_memory), intent(in) :: self

      predicted = merge(self%glide%s%target, self%descent%s%predicted, self%s%gliding)
   end function predicted

   !> The null steps of the first descent; or, once there has been a glide, all the steps.
   pure real(wp) function effort(self)
      class(limited_memory), intent(in) :: self

      effort = self%descent%s%effort
      if (self%s%glides > 0) effort = self%progress%steps
   end function effort

   !> A small bundle can pass the test while f still creeps down, so the run waits for this too.
   pure logical function has_settled(self, run)
      type(limited_memory), intent(in) :: self
      type(tested_run), intent(in) :: run

      has_settled = self%progress%gain_since(settling_start, run%best_f) <= run%limits%tolerance
   end function has_settled

   pure logical function glide_is_over(self, run) result(over)
      type(limited_memory), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: patience

      patience = floor_share
      associate (shares => self%s%shares)
         if (max(shares%error, shares%slope, shares%radius) <= near_miss) patience = hopeful_share
      end associate
      over = self%glide%s%target < self%glide%s%least_target/100 &
             .or. self%glide%s%floor_steps > floor_patience + patience*self%progress%steps &
             .or. self%glide%s%steps >= self%s%glide_limit &
             .or. run%evaluations >= run%max_evaluations .or. run%iterations >= run%max_iterations
   end function glide_is_over

   subroutine begin_descent(self, run, t)
      type(limited_memory), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: t

      self%s%gliding = .false.
      self%s%effort_limit = descent_effort + effort_share*self%progress%steps
      call run%renew_x_scale()
      call self%descent%begin(run, self%metric%units, t)
   end subroutine begin_descent

   subroutine descend(self, run)
      type(limited_memory), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical :: passed
      integer, parameter :: most_rounds = 4, growth = 3  !! of t, while the model predicts little
      integer :: round

      run%request = need_value
      associate (d => self%descent%s)
         do round = 1, most_rounds
            call self%descent%plan(run, self%metric%units)
            if (d%predicted < 0 .or. d%predicted > run%limits%tolerance/10 .or. d%too_far) exit
            d%t = min(d%t*growth, sqrt(huge(eps)))
         end do
         if (round > most_rounds) d%t = d%t/growth
         call run%report_prediction(abs(d%predicted))
         if (d%predicted <= run%limits%tolerance &
             .and. self%progress%steps >= self%s%next_verdict) then
            self%s%next_verdict = self%progress%steps + min(self%progress%steps/20, 8)
            passed = is_flat_enough(self, run)
            if (passed) call run%may_stop(passed, self%s%shares)
            if (passed) then
               call run%finish(success)
               return
            end if
         end if
         if (d%predicted >= 0 .and. d%effort < self%s%effort_limit) then
            call self%descent%propose(run, self%metric%units)
         else
            call begin_glide(self, run)
         end if
      end associate
   end subroutine descend

   !> The descent's slope, which costs one pass, must be within the test's limit; and far below
   !! it, unless f has settled.
   logical function is_flat_enough(self, run) result(flat)
      type(limited_memory), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: slope

      associate (aggregate => self%descent%problem%aggregate, units => run%x_scale())
         if (run%region%bounded) then
            slope = sum(abs(aggregate + run%bound_multipliers)*units)
         else
            slope = sum(abs(aggregate)*units)
         end if
         flat = slope <= merge(run%limits%slope, run%limits%tolerance, has_settled(self, run))
      end associate
   end function is_flat_enough

   subroutine begin_glide(self, run)
      type(limited_memory), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: target, gain

      associate (s => self%s, steps => self%progress%steps)
         gain = self%progress%gain_since(0.5_wp, run%best_f)
         if (s%glides > 0 .and. min(gain, s%f_before_glide - run%best_f) &
             <= run%limits%tolerance*max(1.0_wp, steps/slowest)) then
            call run%finish(stalled)
            return
         end if
         target = target_share*gain
         if (s%glides == 0) target = max(target, (run%first_f - run%best_f)/1000)
         target = max(target, 10*run%limits%tolerance)
         s%gliding = .true.
         s%glides = s%glides + 1
         s%glide_limit = glide_steps + min(steps, 100000000)
         s%f_before_glide = run%best_f
         call self%glide%begin(run, target, least_target=run%limits%tolerance/10)
      end associate
      call self%glide%propose(run, self%metric, self%progress)
   end subroutine begin_glide

end module nonsmooth_limited
