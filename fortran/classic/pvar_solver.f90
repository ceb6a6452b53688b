!> PVAR as a classic solver, and the convex method of the 1998 report, which shares its parameters.
module nonsmooth_classic_pvar
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_bundle_solver, only: default_capacity
   use nonsmooth_classic_editions, only: toms811
   use nonsmooth_classic_run, only: classic_run, classic_sizes, classic_solver, default_to, &
                                    evaluations_spent, f_settled, iterations_spent, &
                                    iterm_bad_argument, iterm_not_finite, no_descent, optimal, &
                                    solver_traits, target_reached
   use nonsmooth_feasible_start, only: start_report
   use nonsmooth_kernels, only: all_finite, copy
   use nonsmooth_status, only: need_value
   use nonsmooth_vm_iteration, only: begin_iteration, largest_slope, start_at, take_trial
   use nonsmooth_vm_state, only: broken_down, convex_1998, convex_811, iteration_over, &
                                 never_finite, nonconvex, stagnated, stationary, trial_wanted, &
                                 vm_settings, vm_solver
   implicit none
   private
   public :: classic_pvar, classic_vmc

   ! The places in IPAR and RPAR.
   integer, parameter :: mex = 1, mos = 2, mtesx = 3, mtesf = 4, mit = 5, mfv = 6, iprnt = 7
   integer, parameter :: tolx = 1, tolf = 2, tolb = 3, tolg = 4, eta = 5, eps = 6, xmax = 7
   real(wp), parameter :: tightness = 1.0e-8_wp

   type, extends(classic_solver) :: classic_pvar
      type(vm_solver) :: vm
   contains
      procedure :: lay_out, take_parameters, start, step
   end type classic_pvar

   type, extends(classic_pvar) :: classic_vmc
   contains
      procedure :: take_parameters => take_parameters_of_1998
   end type classic_vmc

contains

   !> The reports have no PVAR, so it prints as in Algorithm 811 in their edition too.
   subroutine lay_out(self, memory, sizes, traits)
      class(classic_pvar), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(classic_sizes), intent(in) :: sizes
      type(solver_traits), intent(out) :: traits

      traits = solver_traits("PVAR", iprnt, xmax, no_descent, tightness, print_edition=toms811)
      call self%vm%lay_out(memory, sizes%n, sizes%rows, max(default_capacity(sizes%n, sizes%na), 2))
   end subroutine lay_out

   subroutine take_parameters(self, run)
      class(classic_pvar), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      associate (ipar => run%ipar, rpar => run%rpar)
         call default_to(ipar(mos), 2)
         call default_to(ipar(mtesx), 2)
         call default_to(ipar(mtesf), 2)
         call default_to(ipar(mit), 1000)
         call default_to(ipar(mfv), 2000)
         call default_to(rpar(tolx), 1.0e-8_wp)
         call default_to(rpar(tolf), 1.0e-8_wp)
         if (rpar(tolb) == 0) rpar(tolb) = -1.0e60_wp
         call default_to(rpar(tolg), 1.0e-6_wp)
         call default_to(rpar(eps), 0.5_wp)
         call default_to(rpar(xmax), 1.0e3_wp)
         run%output%level = ipar(iprnt)
         self%vm%settings = vm_settings(merge(nonconvex, convex_811, ipar(mex) > 0), .true., &
                                        rpar(xmax), rpar(eta), ipar(mos), rpar(tolf), rpar(tolg), &
                                        ipar(mtesf), rpar(eps), tightness)
      end associate
      if (run%sizes%na == 1) call run%finish(iterm_bad_argument)
   end subroutine take_parameters

   subroutine take_parameters_of_1998(self, run)
      class(classic_vmc), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      call default_to(run%rpar(tolf), 1.0e-7_wp)
      call default_to(run%rpar(tolg), 5.0e-7_wp)
      call take_parameters(self, run)
      self%vm%settings%variant = convex_1998
   end subroutine take_parameters_of_1998

   !> The method begins on the face that the feasible start has ended on.
   subroutine start(self, run, feasible_start)
      class(classic_pvar), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      type(start_report), intent(in) :: feasible_start
      integer :: k

      run%stat%nred = feasible_start%moves
      run%request = need_value
      associate (face => self%vm%face)
         if (.not. run%region%is_whole_space()) face%region = run%region
         call face%open_up()
         if (run%region%is_whole_space()) return
         if (run%region%rows == 0) then
            call face%add_tight(run%x, tightness, published=.true.)
         else
            do k = 1, size(feasible_start%items)
               call face%add(feasible_start%items(k), feasible_start%signs(k), published=.true.)
            end do
         end if
         call face%reset_metric()
         face%additions = feasible_start%additions
         face%removals = feasible_start%removals
      end associate
   end subroutine start

   subroutine step(self, run)
      class(classic_pvar), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      integer :: event, iterm, k
      logical :: is_last, prints

      if (.not. run%region%is_whole_space()) self%vm%face%region = run%region
      event = iteration_over
      iterm = 0
      prints = run%output%shows_progress()
      if (run%stat%nfv > 0) then
         is_last = run%stat%nfv + 1 >= run%ipar(mfv) .or. run%stat%nit >= run%ipar(mit)
         call take_trial(self%vm, run%f, run%g, event, is_last .and. .not. prints)
      else
         call start_at(self%vm, run%x, run%f, run%g)
         if (.not. (is_finite(run%f) .and. all_finite(run%g))) iterm = iterm_not_finite
      end if

      ! MIT bounds this loop. It repeats only for iterations that just change the face.
      do while (event == iteration_over .and. iterm == 0)
         call copy_counters(self%vm, run)
         if (prints) then
            call run%output%print_progress(run%stat, self%vm%s%f, largest_slope(self%vm))
         end if
         if (run%stat%nfv >= run%ipar(mfv)) iterm = evaluations_spent
         if (run%stat%nit >= run%ipar(mit)) iterm = iterations_spent
         if (self%vm%s%f <= run%rpar(tolb)) iterm = target_reached
         if (iterm /= 0) exit
         call begin_iteration(self%vm, event)
         run%gmax = self%vm%s%w
      end do
      call copy_counters(self%vm, run)
      if (event == trial_wanted) then
         call copy(self%vm%trial, run%x)
         return
      end if
      ! The edge of f's domain has stopped the steps, and that is no convergence.
      if (event == stagnated .and. self%vm%s%last_failure > 0 &
          .and. self%vm%s%iterations - self%vm%s%last_failure <= run%ipar(mtesf)) then
         event = never_finite
      end if
      if (iterm == 0) iterm = iterm_of(event)
      call copy(self%vm%x, run%x)
      run%f = self%vm%s%f
      associate (face => self%vm%face)
         do k = face%order + 1, face%n
            call run%mark(face%items(k), upper=face%side_of(face%items(k)) < 0)
         end do
      end associate
      call run%finish(iterm)
   end subroutine step

   pure integer function iterm_of(event) result(iterm)
      integer, intent(in) :: event

      select case (event)
      case (stationary)
         iterm = optimal
      case (stagnated)
         iterm = f_settled
      case (broken_down)
         iterm = no_descent
      case default
         iterm = iterm_not_finite
      end select
   end function iterm_of

   subroutine copy_counters(vm, run)
      type(vm_solver), intent(in) :: vm
      type(classic_run), intent(inout) :: run

      run%stat%nit = vm%s%iterations
      run%stat%nfv = vm%s%evaluations
      run%stat%nfg = vm%s%evaluations
      run%stat%nres = vm%s%restarts + 1
      if (run%region%rows == 0) return
      run%stat%nadd = vm%face%additions
      run%stat%nrem = vm%face%removals
   end subroutine copy_counters

end module nonsmooth_classic_pvar
