!> The recursive QP method under PMIN's rules: B = I at each restart, a cold QP, a monotone search
!! along a straight line, and absolute tolerances. The published tables depend on all of them.
module nonsmooth_published_minimax
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_factored_bfgs, only: set_diagonal, update_rules, updated
   use nonsmooth_kernels, only: add_scaled, columns_finite, copy, largest_size, measure_pair
   use nonsmooth_polyhedron, only: is_limit, polyhedron
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_solved
   use nonsmooth_recursive_qp, only: largest_piece, recursive_qp
   use nonsmooth_status, only: need_jacobian, need_pieces
   use nonsmooth_value_search, only: begin_search, collapsed, has_succeeded, judge_trial, &
                                     out_of_trials, search_rules, searching, value_search
   implicit none
   private
   public :: published_minimax, published_rules, is_stationary
   public :: small_gradient, met_non_finite

   ! The endings: ITERM of the reports, and one that they lack.
   integer, parameter :: small_step = 1, small_change = 2, low_enough = 3, small_gradient = 4
   integer, parameter :: too_many_values = 11, too_many_iterations = 12
   integer, parameter :: search_exhausted = -6, search_collapsed = -8, no_direction = -10
   integer, parameter :: met_non_finite = -huge(1)

   type :: published_rules
      integer :: sides  !! of every piece
      real(wp) :: step_tolerance, change_tolerance, target, gradient_tolerance  !! TOLX to TOLG
      real(wp) :: least_cosine  !! TOLD
      real(wp) :: longest_step  !! XMAX
      integer :: most_iterations, most_values  !! MIT and MFV
      logical :: restarts_after_skip  !! MER
      type(search_rules) :: search
      type(update_rules) :: update
      type(qp_settings) :: qp
   end type published_rules

   type :: progress
      integer :: request  !! what is wanted at x; 0 once `ending` is set
      integer :: ending
      logical :: at_new_centre  !! x has its gradients, and `go_on` has not yet tested it
      integer :: iterations, values, gradients, restarts, additions, removals, reductions
      integer :: small_steps, small_changes  !! in a row
      logical :: fresh, restart_is_due
      logical :: is_at_noise  !! a failed search of this iteration was promised only rounding
      real(wp) :: f, largest_component  !! at the centre, and of the last Lagrangian gradient
      type(value_search) :: search
   end type progress

   type, extends(recursive_qp) :: published_minimax
      type(published_rules), pointer :: rules => null()
      type(progress), pointer :: now => null()
      real(wp), pointer, contiguous :: values(:) => null(), row_values(:) => null()  !! the centre's
      integer, pointer, contiguous :: sides(:) => null()
   contains
      procedure, non_overridable :: lay_out_published, start, take_answer, go_on
   end type published_minimax

contains

   subroutine lay_out_published(self, memory, n, pieces, rows, bounded)
      class(published_minimax), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, pieces, rows
      logical, intent(in) :: bounded

      call self%lay_out(memory, n, pieces, rows, bounded, &
                        cache_gram=pieces <= 4*n + 32 .and. rows == 0 .and. .not. bounded)
      call c_f_pointer(memory%record(storage_size(self%rules)), self%rules)
      call c_f_pointer(memory%record(storage_size(self%now)), self%now)
      call memory%take(self%values, pieces)
      call memory%take(self%row_values, rows)
      call memory%take(self%sides, pieces)
   end subroutine lay_out_published

   !> The rules must be set, and x feasible.
   subroutine start(self, x, unknown)
      class(published_minimax), intent(inout) :: self
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), intent(in) :: unknown  !! stands for the gradient until there is one

      call copy(x, self%centre)
      call set_diagonal(self%factors)
      self%sides = self%rules%sides
      self%now%largest_component = unknown
      self%now%restart_is_due = .true.
      self%now%request = need_pieces + need_jacobian
   end subroutine start

   !> The request has been answered in `pieces` or problem%gradients. Afterwards there is a new
   !! request, an ending, or a new centre, from which `go_on` continues.
   subroutine take_answer(self, problem, x, pieces)
      class(published_minimax), intent(inout) :: self
      type(qp_problem), intent(inout) :: problem  !! the caller sets its gradients and region
      real(wp), contiguous, intent(inout) :: x(:)
      real(wp), contiguous, intent(in) :: pieces(:)
      real(wp) :: f

      problem%pieces = size(pieces)
      problem%values => self%values
      problem%sides => self%sides
      problem%row_values => self%row_values
      f = largest_piece(pieces, self%rules%sides)
      associate (now => self%now)
         if (iand(now%request, need_pieces) /= 0) now%values = now%values + 1
         if (now%request == need_pieces) then
            call take_trial(self, problem, x, f)
            return
         end if

         now%gradients = now%gradients + 1
         call copy(pieces, self%values)
         if (is_finite(f) .and. columns_finite(problem%gradients)) then
            call arrive(self, problem, x, f)
         else
            call copy(x, self%centre)
            now%f = f
            call end_with(self, met_non_finite)
         end if
      end associate
   end subroutine take_answer

   subroutine take_trial(self, problem, x, f)
      type(published_minimax), intent(inout) :: self
      type(qp_problem), intent(inout) :: problem
      real(wp), contiguous, intent(inout) :: x(:)
      real(wp), intent(in) :: f
      real(wp), parameter :: noise = 64*eps

      associate (now => self%now)
         call judge_trial(now%search, self%rules%search, f)
         now%reductions = now%search%trials
         if (now%search%state == searching) then
            call move(self, problem, x)
         else if (has_succeeded(now%search)) then
            now%request = need_jacobian
         else
            if (now%f - self%qp%s%level <= noise*abs(now%f)) now%is_at_noise = .true.
            call recover(self, problem, x)
         end if
      end associate
   end subroutine take_trial

   subroutine arrive(self, problem, x, f)
      type(published_minimax), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), intent(in) :: f
      real(wp) :: change
      integer :: outcome

      associate (now => self%now, rules => self%rules, alpha => self%now%search%step)
         change = min(sqrt(abs(f)), abs(f)/10)
         if (now%iterations > 0) then
            change = abs(f - now%f)
            call self%measure_step(problem, x)
            now%small_steps = merge(now%small_steps + 1, 0, &
                                    all(abs(self%s)/max(abs(x), 1.0_wp) <= rules%step_tolerance))
            ! Since s = -alpha inverse(B) g, no product with B is needed.
            call copy(self%qp%aggregate, self%b_times_s)
            self%b_times_s = -alpha*self%b_times_s
            call self%learn(rules%update, now%fresh, x, -alpha*(alpha*now%search%slope), outcome)
            now%restart_is_due = outcome /= updated .and. rules%restarts_after_skip
         end if
         now%small_changes = merge(now%small_changes + 1, 0, &
                                   change/max(abs(f), 1.0_wp) <= rules%change_tolerance)
         now%f = f
         now%at_new_centre = .true.
      end associate
      call problem%region%evaluate_rows(x, self%row_values)
   end subroutine arrive

   !> Stop at the new centre, or begin an iteration there.
   subroutine go_on(self, problem, x)
      class(published_minimax), intent(inout) :: self
      type(qp_problem), intent(inout) :: problem
      real(wp), contiguous, intent(inout) :: x(:)
      logical :: searches

      associate (now => self%now, rules => self%rules)
         now%at_new_centre = .false.
         if (now%f <= rules%target) then
            call end_with(self, low_enough)
         else if (now%largest_component <= rules%gradient_tolerance) then
            call end_with(self, small_gradient)
         else if (now%small_steps >= 2) then
            call end_with(self, small_step)
         else if (now%small_changes >= 2) then
            call end_with(self, small_change)
         else if (now%iterations >= rules%most_iterations) then
            call end_with(self, too_many_iterations)
         else if (now%values >= rules%most_values) then
            call end_with(self, too_many_values)
         end if
         if (now%ending /= 0) return

         now%iterations = now%iterations + 1
         now%fresh = .false.
         now%is_at_noise = .false.
         if (now%restart_is_due) call restart(self)
         call set_out(self, problem, x, searches)
         if (.not. searches .and. now%ending == 0) call recover(self, problem, x)
      end associate
   end subroutine go_on

   !> Try once more with B = I, unless this iteration has done so.
   subroutine recover(self, problem, x)
      type(published_minimax), intent(inout) :: self
      type(qp_problem), intent(inout) :: problem
      real(wp), contiguous, intent(inout) :: x(:)
      logical :: searches

      if (.not. self%now%fresh) then
         call restart(self)
         call set_out(self, problem, x, searches)
         if (searches .or. self%now%ending /= 0) return
      end if
      if (self%now%is_at_noise) then
         call end_with(self, small_change)
      else if (self%now%search%state == out_of_trials) then
         call end_with(self, search_exhausted)
      else
         call end_with(self, merge(search_collapsed, no_direction, &
                                   self%now%search%state == collapsed))
      end if
   end subroutine recover

   subroutine restart(self)
      type(published_minimax), intent(inout) :: self

      call set_diagonal(self%factors)
      self%now%restarts = self%now%restarts + 1
      self%now%restart_is_due = .false.
      self%now%fresh = .true.
   end subroutine restart

   !> Find a direction, and if it leads downhill, ask for the first trial along it.
   subroutine set_out(self, problem, x, searches)
      type(published_minimax), intent(inout) :: self
      type(qp_problem), intent(inout) :: problem
      real(wp), contiguous, intent(inout) :: x(:)
      logical, intent(out) :: searches
      real(wp), parameter :: step_range = 1.0e10_wp  !! either way from the gradient's length
      real(wp) :: slope, steepness, length, longest

      searches = .false.
      associate (now => self%now, rules => self%rules, qp => self%qp)
         call self%find_direction(problem, rules%qp)
         now%additions = now%additions + qp%s%additions
         now%removals = now%removals + qp%s%removals
         now%reductions = qp%s%additions
         if (qp%s%status /= qp_solved) return
         now%largest_component = largest_size(qp%aggregate)
         if (is_stationary(now%largest_component, now%f, rules%gradient_tolerance)) then
            call end_with(self, small_gradient)
            return
         end if

         call measure_pair(size(x), qp%aggregate, self%direction, slope, steepness, length)
         if (.not. (length > 0 .and. slope <= -rules%least_cosine*steepness*length)) return
         longest = min(min(step_range*steepness, rules%longest_step)/length, &
                       feasible_step(self, problem%region))
         now%search = begin_search(now%f, slope, steepness/length/step_range, longest, now%fresh)
         searches = now%search%state == searching
      end associate
      if (searches) call move(self, problem, x)
   end subroutine set_out

   !> How far a search may extrapolate: to the first limit, and at least to the subproblem's step.
   pure real(wp) function feasible_step(self, region) result(step)
      type(published_minimax), intent(in) :: self
      type(polyhedron), intent(in) :: region
      integer :: j

      step = huge(step)
      if (region%bounded) then
         step = minval(step_to_limit(region%lower, self%centre, region%upper, self%direction))
      end if
      do j = 1, region%rows
         step = min(step, step_to_limit(region%row_lower(j), self%row_values(j), &
                                        region%row_upper(j), region%row_product(j, self%direction)))
      end do
      step = max(step, 1.0_wp)
   end function feasible_step

   elemental real(wp) function step_to_limit(lower, value, upper, slope) result(step)
      real(wp), intent(in) :: lower, value, upper, slope
      !> Along an active limit the slope is rounding, which must not stop the search.
      real(wp), parameter :: margin = 1.0e-12_wp
      real(wp) :: limit

      step = huge(step)
      limit = merge(lower, upper, slope < 0)
      if (slope == 0 .or. .not. is_limit(limit)) return
      step = max((limit - value)/slope, 0.0_wp) + margin*max(1.0_wp, abs(limit))/abs(slope)
   end function step_to_limit

   subroutine move(self, problem, x)
      type(published_minimax), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(out) :: x(:)

      call copy(self%centre, x)
      call add_scaled(self%now%search%step, self%direction, x)
      call problem%region%clip(x)
      self%now%request = need_pieces
   end subroutine move

   !> The test made before a search. It is stricter than the one after, which leaves the last step
   !! to supply the last digits.
   pure logical function is_stationary(largest_component, f, tolerance)
      real(wp), intent(in) :: largest_component, f, tolerance

      is_stationary = largest_component <= 0.01_wp*tolerance*min(1.0_wp, abs(f))
   end function is_stationary

   subroutine end_with(self, ending)
      type(published_minimax), intent(inout) :: self
      integer, intent(in) :: ending

      self%now%ending = ending
      self%now%request = 0
   end subroutine end_with

end module nonsmooth_published_minimax
