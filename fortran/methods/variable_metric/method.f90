!> PVAR and VMC under `minimize`.
!!
!! The iteration has absolute constants, so it runs on a copy of the problem in units taken from
!! the run. Where it would stop and the test disagrees, it starts again in new units.
module nonsmooth_vm_method
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: norm
   use nonsmooth_method, only: method
   use nonsmooth_policy, only: affords_probes
   use nonsmooth_polyhedron, only: is_limit, polyhedron
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: not_finite, running, stalled, success
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_units, only: estimate_units, first_step_length
   use nonsmooth_vm_constants, only: convex_locality, limit_tightness, most_points, most_restarts, &
                                     nonconvex_locality, outgrown, patience, release_threshold, &
                                     restart_decrease, restart_lengths, small_w, spare_cuts, &
                                     step_reach, unaided_tol
   use nonsmooth_vm_iteration, only: begin_iteration, start_at, take_trial
   use nonsmooth_vm_state, only: convex_1998, iteration_over, never_finite, nonconvex, &
                                 stagnated, trial_wanted, vm_settings, vm_solver
   implicit none
   private
   public :: pvar_method, vmc_method

   type :: schedule
      real(wp) :: f_origin, f_unit
      real(wp) :: length  !! of a step of 1, in the variables' units
      integer :: outgrowths  !! starts in a row that were made for longer steps
      integer :: next_verdict  !! the iteration before which it is not worth its cost
   end type schedule

   type, extends(method) :: pvar_method
      type(schedule), pointer :: s => null()
      real(wp), pointer :: max_step => null(), locality => null()  !! options; the latter < 0: none
      type(vm_solver) :: vm
      type(polyhedron) :: region
      real(wp), pointer, contiguous :: origin(:) => null(), units(:) => null(), g(:) => null()
   contains
      procedure :: lay_out, set_defaults, start, step
   end type pvar_method

   type, extends(pvar_method) :: vmc_method
   end type vmc_method

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(pvar_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      needs%cuts = sizes%n + min(2*sizes%n, spare_cuts(1)) + spare_cuts(2)
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%max_step, "max_step")
      call memory%take(self%locality, "locality")
      call memory%take(self%origin, sizes%n)
      call memory%take(self%units, sizes%n)
      call memory%take(self%g, sizes%n)
      call self%vm%lay_out(memory, sizes%n, sizes%rows, &
                           merge(sizes%bundle_size, min(sizes%n + 3, most_points), &
                                 sizes%bundle_size > 0))
      memory%prefix = "own_"
      call lay_out_region(self%region, memory, sizes%n, sizes%rows, sizes%bounds /= 0)
      memory%prefix = ""
      self%vm%face%region = self%region
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%max_step = huge(run%f)
      self%locality = -1
      if (.not. affords_probes(run%sizes%n)) run%tol = unaided_tol
   end subroutine set_defaults

   subroutine start(self, run)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%units = 1
      call start_at_best(self, run, first_step_length(run%f, norm(run%g), norm(run%x)))
      call go_on(self, run, iteration_over)
   end subroutine start

   !> In the new units the best point is 0, and a step of 1 has this length and predicts 1.
   subroutine start_at_best(self, run, length)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: length
      integer :: variant

      self%origin = run%best_x
      self%units = length*self%units
      self%s%length = length
      self%g = self%units*run%cuts%subgradients(:, run%cuts%lowest())
      self%s%f_origin = run%best_f
      self%s%f_unit = norm(self%g)
      if (self%s%f_unit == 0) self%s%f_unit = run%limits%f_scale
      self%g = self%g/self%s%f_unit
      call run%progress%restart()
      call convert_region(self, run%region)

      variant = nonconvex
      select type (self)
      type is (vmc_method)
         variant = convex_1998
      end select
      self%vm%settings = vm_settings(variant, .false., 1, 0, 2, 0, 0, huge(1), release_threshold, &
                                     limit_tightness)
      call self%vm%face%open_up()
      self%vm%trial = 0
      call self%vm%face%add_tight(self%vm%trial, limit_tightness, published=.false.)
      call self%vm%face%reset_metric()
      call start_at(self%vm, self%vm%trial, 0.0_wp, self%g)
   end subroutine start_at_best

   subroutine convert_region(self, region)
      class(pvar_method), intent(inout) :: self
      type(polyhedron), intent(in) :: region
      real(wp) :: length, value, normal(size(self%units))
      integer :: j

      associate (own => self%region)
         if (region%bounded) then
            own%lower = converted(region%lower, self%origin, self%units)
            own%upper = converted(region%upper, self%origin, self%units)
         end if
         do j = 1, region%rows
            call region%get_row(j, normal)
            normal = normal*self%units
            length = max(norm(normal), tiny(eps))
            value = region%row_product(j, self%origin)
            call own%set_row(j, normal/length)
            own%row_lower(j) = min(converted(region%row_lower(j), value, length), 0.0_wp)
            own%row_upper(j) = max(converted(region%row_upper(j), value, length), 0.0_wp)
            if (region%row_lower(j) == region%row_upper(j)) own%row_lower(j) = 0
            if (region%row_lower(j) == region%row_upper(j)) own%row_upper(j) = 0
         end do
      end associate
   end subroutine convert_region

   elemental real(wp) function converted(limit, origin, unit)
      real(wp), intent(in) :: limit, origin, unit

      converted = limit
      if (is_limit(limit)) converted = (limit - origin)/unit
   end function converted

   subroutine step(self, run)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer :: event, i

      do i = 1, size(self%g)
         self%g(i) = run%g(i)*(self%units(i)/self%s%f_unit)
      end do
      call take_trial(self%vm, (run%f - self%s%f_origin)/self%s%f_unit, self%g, event)
      call run%report_step(run%best_f, may_crawl=.true.)
      if (event == iteration_over) run%iterations = run%iterations + 1
      call go_on(self, run, event)
   end subroutine step

   subroutine go_on(self, run, first_event)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(in) :: first_event
      integer :: event, i

      event = first_event
      ! Idle iterations lead to a new start, and idle starts to the end, so this loop ends.
      do while (event /= trial_wanted .and. run%status == running)
         if (event == never_finite .and. run%progress%restarts > 0) then
            call run%finish(not_finite)
         else if (event == iteration_over .and. norm(self%vm%x) > outgrown) then
            self%units = self%units/self%s%length
            self%s%outgrowths = self%s%outgrowths + 1
            call start_at_best(self, run, step_reach*self%s%length*norm(self%vm%x) &
                               *outgrown**min(max(self%s%outgrowths - 2, 0), 2))
         else if (event == iteration_over) then
            call follow_units(self, run)
            call begin_iteration(self%vm, event)
            if (event == iteration_over) call run%report_step(run%best_f)
            call review(self, run, event)
         else
            call start_again(self, run)
            event = iteration_over
         end if
      end do
      do i = 1, size(run%x)
         run%x(i) = self%origin(i) + self%units(i)*self%vm%trial(i)
      end do
   end subroutine go_on

   !> XMAX grows with the way that has been come, so that no wild point can ruin H.
   subroutine follow_units(self, run)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(in) :: run

      associate (settings => self%vm%settings)
         settings%max_step = min(step_reach*max(1.0_wp, norm(self%vm%x)), &
                                 self%max_step/maxval(self%units))
         settings%locality = merge(nonconvex_locality, convex_locality, &
                                   run%limits%is_nonconvex .and. .not. run%limits%is_noisy) &
                             *max(abs(self%vm%s%f), 1.0_wp)/max(norm(self%vm%x), 1.0_wp)**2
         if (self%locality >= 0) settings%locality = self%locality*self%s%length**2/self%s%f_unit
      end associate
   end subroutine follow_units

   !> Ask the test when w is small, and call for a new start when f has long stood still.
   subroutine review(self, run, event)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(inout) :: event
      logical :: passed

      associate (s => self%s, n => run%sizes%n)
         call run%report_prediction(self%vm%s%w*s%f_unit)
         if (run%stationarity <= small_w*run%tol .and. run%iterations >= s%next_verdict) then
            s%next_verdict = run%iterations + 1 + n/2
            call run%seek_certificate(passed)
            if (passed) call run%finish(success)
         end if
         if (run%progress%idle > patience(1)*n + patience(2)) event = stagnated
      end associate
   end subroutine review

   !> Each idle start tries steps of another length.
   subroutine start_again(self, run)
      class(pvar_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp) :: decrease
      logical :: passed, has_stalled

      call run%seek_certificate(passed)
      call run%progress%restart(most_restarts, has_stalled)
      self%s%outgrowths = 0
      if (passed .or. has_stalled) then
         call run%finish(merge(success, stalled, passed))
         return
      end if
      self%units = self%units/self%s%length
      call estimate_units(run%cuts%subgradients(:, :run%cuts%count), self%units)
      decrease = run%limits%tolerance*restart_decrease &
                 *outgrown**mod(run%progress%restarts, restart_lengths)
      call start_at_best(self, run, decrease/max(norm(self%units*run%largest_slopes), &
                                                sqrt(tiny(eps))))
   end subroutine start_again

end module nonsmooth_vm_method
