!> PBUN and PNEW as published: their defaults, the order of an iteration, and their stopping tests.
module nonsmooth_classic_bundle_solver
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_bundle_parameters, only: bundle_parameters, parameter_counts, &
                                                  read_parameters, subproblem_settings
   use nonsmooth_classic_run, only: classic_run, classic_sizes, classic_solver, &
                                    evaluations_spent, f_settled, iterations_spent, &
                                    iterm_bad_argument, iterm_not_finite, no_descent, optimal, &
                                    solver_traits, subproblem_failed, target_reached, x_settled
   use nonsmooth_difference_hessian, only: add_column, shifted
   use nonsmooth_feasible_start, only: start_report
   use nonsmooth_kernels, only: add_scaled, all_finite, copy, dot, largest_size
   use nonsmooth_line_search, only: line_search, step_taken, begin_search, end_search, &
                                    search_not_finite, searching, take_trial
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_published_bundle, only: published_bundle
   use nonsmooth_qp, only: qp_settings
   use nonsmooth_status, only: need_hessian, need_value
   use nonsmooth_weight, only: weight_history, by_localization, by_secant, follow_curvature, &
                               follow_secant
   implicit none
   private
   public :: bundle_solver, make_bundle_solver, default_capacity

   ! What the last request was for.
   integer, parameter :: at_start = 0, at_trial = 1, at_hessian = 2, at_difference = 3

   type :: solver_scalars
      type(bundle_parameters) :: given
      type(line_search) :: search
      type(weight_history) :: history
      integer :: stage, column
      integer :: idle_in_x, idle_in_f  !! iterations in a row with a change within TOLX, TOLF
   end type solver_scalars

   type, extends(classic_solver) :: bundle_solver
      logical :: is_newton = .false.
      type(solver_scalars), pointer :: s => null()
      type(published_bundle) :: model
      real(wp), pointer, contiguous :: centre(:) => null(), move(:) => null()
      real(wp), pointer, contiguous :: y(:) => null(), g(:) => null()  !! the last trial
      real(wp), pointer, contiguous :: g_before(:) => null()  !! g when the search began
      real(wp), pointer, contiguous :: pair_step(:) => null(), pair_gradient(:) => null()
   contains
      procedure :: lay_out, take_parameters, start, step
   end type bundle_solver

contains

   subroutine make_bundle_solver(solver, is_newton)
      class(classic_solver), allocatable, intent(out) :: solver
      logical, intent(in) :: is_newton
      type(bundle_solver), allocatable :: made

      allocate (made)
      made%is_newton = is_newton
      call move_alloc(made, solver)
   end subroutine make_bundle_solver

   !> NA for a caller who has given none.
   pure integer function default_capacity(n, na) result(capacity)
      integer, intent(in) :: n, na

      capacity = merge(na, n + 3, na > 0)
   end function default_capacity

   subroutine lay_out(self, memory, sizes, traits)
      class(bundle_solver), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(classic_sizes), intent(in) :: sizes
      type(solver_traits), intent(out) :: traits
      type(qp_settings) :: settings
      integer :: counts(2)

      counts = parameter_counts(sizes%edition)
      settings = subproblem_settings(sizes%edition)
      associate (n => sizes%n)
         traits = solver_traits(merge("PNEW", "PBUN", self%is_newton), counts(1), counts(2), &
                                subproblem_failed, settings%eps7, hessian=self%is_newton)
         call c_f_pointer(memory%record(storage_size(self%s)), self%s)
         call memory%take(self%centre, n)
         call memory%take(self%move, n)
         call memory%take(self%y, n)
         call memory%take(self%g, n)
         call memory%take(self%g_before, n)
         call memory%take(self%pair_step, n)
         call memory%take(self%pair_gradient, n)
         call self%model%lay_out(memory, n, default_capacity(n, sizes%na), sizes%rows, &
                                 sizes%bounds /= 0, self%is_newton)
      end associate
   end subroutine lay_out

   subroutine take_parameters(self, run)
      class(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      call read_parameters(run, self%is_newton, self%s%given, self%model%rules)
      if (self%model%cuts%capacity < 2) call run%finish(iterm_bad_argument)
   end subroutine take_parameters

   subroutine start(self, run, feasible_start)
      class(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      type(start_report), intent(in) :: feasible_start

      run%stat%nred = feasible_start%moves
      call copy(run%x, self%centre)
      self%s%history = weight_history()
      self%s%stage = at_start
      run%request = need_value
   end subroutine start

   subroutine step(self, run)
      class(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      select case (self%s%stage)
      case (at_start, at_trial)
         run%stat%nfv = run%stat%nfv + 1
         run%stat%nfg = run%stat%nfg + 1
         call copy(run%x, self%y)
         call copy(run%g, self%g)
         call take_value(self, run)
      case (at_hessian)
         run%stat%nfh = run%stat%nfh + 1
         call close_iteration(self, run)
      case default
         run%stat%nfg = run%stat%nfg + 1
         associate (i => self%s%column)
            call add_column(run%hessian, i, run%g, self%g, run%x(i) - self%y(i))
            run%x(i) = self%y(i)
         end associate
         call ask_for_difference(self, run)
      end select
   end subroutine step

   subroutine take_value(self, run)
      type(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      real(wp) :: tried

      associate (search => self%s%search, d => self%model%cuts%qp%direction)
         if (self%s%stage == at_start) then
            search%step = step_taken(f=run%f, trial_f=run%f)
            if (.not. (is_finite(run%f) .and. all_finite(run%g))) then
               call stop_at_centre(self, run, iterm_not_finite)
               return
            end if
         else
            tried = search%step%t_right
            call take_trial(search, self%s%given%search, run%f, dot(run%g, d))
            run%stat%nred = search%trials - 1
            if (search%step%kind == searching) then
               call ask_for_trial(self, run)
               if (.not. is_back_at_centre(self, run)) return
               call end_search(search, tried)
               call copy(self%y, run%x)
            end if
            call move_centre(run%region, size(d), search%step%t_left, d, self%centre, self%move)
         end if
         if (search%step%kind == search_not_finite) then
            call stop_at_centre(self, run, iterm_not_finite)
         else if (.not. self%is_newton) then
            call close_iteration(self, run)
         else if (run%option > 0) then
            self%s%stage = at_hessian
            run%request = need_hessian
         else
            self%s%stage = at_difference
            self%s%column = 0
            call ask_for_difference(self, run)
         end if
      end associate
   end subroutine take_value

   pure subroutine move_centre(region, n, t, d, centre, move)
      type(polyhedron), intent(in) :: region
      integer, intent(in) :: n
      real(wp), intent(in) :: t, d(n)
      real(wp), intent(inout) :: centre(n)
      real(wp), intent(out) :: move(n)

      move = centre
      call add_scaled(t, d, centre)
      if (region%bounded) call region%clip(centre)
      move = centre - move
   end subroutine move_centre

   subroutine ask_for_trial(self, run)
      type(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      call copy(self%centre, run%x)
      call add_scaled(self%s%search%step%t_right, self%model%cuts%qp%direction, run%x)
      if (run%region%bounded) call run%region%clip(run%x)
      self%s%stage = at_trial
      run%request = need_value
   end subroutine ask_for_trial

   !> On a bound, what is left of d can be too short to move x, and so can all later trials.
   pure logical function is_back_at_centre(self, run)
      type(bundle_solver), intent(in) :: self
      type(classic_run), intent(in) :: run

      is_back_at_centre = .false.
      if (run%region%bounded .and. self%s%search%failures == 0) then
         is_back_at_centre = all(run%x == self%centre)
      end if
   end function is_back_at_centre

   subroutine ask_for_difference(self, run)
      type(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      self%s%column = self%s%column + 1
      associate (i => self%s%column)
         if (i > size(self%y)) then
            call close_iteration(self, run)
         else
            run%x(i) = shifted(self%y(i), 1.0_wp, self%model%rules%qp%eta0)
         end if
      end associate
   end subroutine ask_for_difference

   !> All is known at the last trial point, or at the start.
   subroutine close_iteration(self, run)
      type(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      real(wp) :: f_before
      integer :: iterm

      associate (step => self%s%search%step, k => run%stat%nit)
         ! The report's first line shows an F that had not been set.
         call run%output%print_progress(run%stat, merge(step%f, 0.0_wp, k > 0), run%gmax)
         iterm = 0
         if (run%stat%nfv >= self%s%given%mfv) iterm = evaluations_spent
         if (k > 0) call test_progress(self, run, iterm)
         if (step%trial_f <= self%s%given%tolb) iterm = target_reached
         if (.not. all_finite(run%hessian)) iterm = iterm_not_finite
         if (iterm == 0 .and. k == 0) then
            call self%model%begin(step%f, self%g, run%hessian)
            f_before = step%f + min(sqrt(abs(step%f)), abs(step%f)/10)
         else if (iterm == 0) then
            call choose_weight(self, k)
            call self%model%follow_step(step, self%g, run%hessian)
            if (self%model%is_optimal()) iterm = optimal
            f_before = self%s%search%f
         end if
      end associate
      if (iterm == 0) call open_iteration(self, run, f_before, iterm)
      if (iterm /= 0) call stop_at_centre(self, run, iterm)
   end subroutine close_iteration

   subroutine test_progress(self, run, iterm)
      type(bundle_solver), intent(inout) :: self
      type(classic_run), intent(in) :: run
      integer, intent(inout) :: iterm
      real(wp) :: mean

      associate (s => self%s, given => self%s%given, search => self%s%search)
         s%idle_in_x = s%idle_in_x + 1
         if (any(abs(self%move)/max(abs(self%centre), 1.0_wp) > given%tolx)) s%idle_in_x = 0
         mean = (search%f + search%step%cut_value())/2
         s%idle_in_f = s%idle_in_f + 1
         if (abs(search%f - mean)/max(abs(mean), 1.0_wp) > self%model%rules%tolf) s%idle_in_f = 0
         if (run%stat%nit >= given%mit) iterm = iterations_spent
         if (s%idle_in_f >= given%mtesf) iterm = f_settled
         if (s%idle_in_x >= given%mtesx) iterm = x_settled
         if (s%idle_in_x > 0) s%idle_in_f = min(s%idle_in_f, s%idle_in_x)
         ! Steps that the edge of the function's domain has cut short are no sign of a minimum.
         if (search%failures > 0 .and. any(iterm == [x_settled, f_settled])) then
            iterm = iterm_not_finite
         end if
      end associate
   end subroutine test_progress

   subroutine choose_weight(self, k)
      type(bundle_solver), intent(inout) :: self
      integer, intent(in) :: k

      if (self%is_newton) return
      associate (s => self%s, weight => self%model%direction%s%weight)
         if (s%given%met == by_secant) then
            call follow_secant(weight, self%pair_step, self%pair_gradient, s%search%step%kind, k, &
                               self%move, self%g_before)
         else
            call follow_curvature(weight, s%history, s%search, k, s%given%met == by_localization, &
                                  unit=1.0_wp)
         end if
      end associate
   end subroutine choose_weight

   !> Find a direction of descent, after a restart if need be, and ask for the first trial.
   subroutine open_iteration(self, run, f_before, iterm)
      type(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      real(wp), intent(in) :: f_before
      integer, intent(out) :: iterm
      real(wp), parameter :: longest = 1.0e10_wp  !! a step, in lengths of p
      integer :: attempt
      logical :: is_settled

      run%stat%nit = run%stat%nit + 1
      is_settled = .false.
      associate (found => self%model%direction%s, qp => self%model%cuts%qp, given => self%s%given)
         do attempt = 1, 2
            call self%model%find_direction(run%region, self%centre, f_before)
            call count_subproblem(self, run)
            iterm = merge(no_descent, subproblem_failed, found%solved)
            if (.not. found%solved) return
            run%gmax = largest_size(qp%aggregate)
            if (run%region%bounded) call self%model%keep_to_bounds(run%region, self%centre)
            if (found%length > 0 .and. &
                found%slope + given%told*found%aggregate_norm*found%length <= 0) exit
            if (attempt == 1) run%stat%nres = run%stat%nres + 1
            if (self%model%is_optimal() .and. (attempt == 1 .or. found%length == 0)) then
               run%stat%nit = run%stat%nit - 1
               iterm = optimal
               return
            end if
            if (attempt == 2) then
               ! With d = 0 from cuts through the centre, no search could change f.
               if (is_settled .and. found%length == 0) iterm = f_settled
               return
            end if
            is_settled = found%length == 0 .and. self%model%predicts_no_decrease()
            call self%model%restart()
         end do
         iterm = 0
         call copy(self%g, self%g_before)
         call begin_search(self%s%search, self%s%search%step, &
                           min(1.0_wp, min(given%xmax, longest*found%aggregate_norm) &
                               /found%length), &
                           found%length, found%slope, dot(self%g, qp%direction), run%stat%nit == 1)
      end associate
      call ask_for_trial(self, run)
   end subroutine open_iteration

   subroutine count_subproblem(self, run)
      type(bundle_solver), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      associate (found => self%model%direction%s)
         if (self%is_newton) run%stat%ndecf = run%stat%ndecf + 1
         run%stat%nadd = run%stat%nadd + found%additions
         run%stat%nrem = run%stat%nrem + found%removals
         found%additions = 0
         found%removals = 0
      end associate
   end subroutine count_subproblem

   subroutine stop_at_centre(self, run, iterm)
      type(bundle_solver), intent(in) :: self
      type(classic_run), intent(inout) :: run
      integer, intent(in) :: iterm

      call copy(self%centre, run%x)
      run%f = self%s%search%step%f
      call run%mark_working_set(self%model%cuts%qp)
      call run%finish(iterm)
   end subroutine stop_at_centre

end module nonsmooth_classic_bundle_solver
