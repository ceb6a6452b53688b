!> What the caller, the driver, the stopping test and the method of one run share.
!!
!! All of it lies in the caller's memory, which starts as zeros. Python finds a part by its name.
module nonsmooth_run
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_journal, only: journal
   use nonsmooth_outer_function, only: outer_function
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_status, only: need_constraint_jacobian, need_constraints, need_jacobian, &
                               need_pieces, need_value, running
   implicit none
   private
   public :: run_state, run_sizes, method_needs

   !> These fix the layout. Python passes them in this order.
   type :: run_sizes
      integer :: method
      integer :: n
      integer :: bounds  !! 1 if any variable has one, else 0
      integer :: rows  !! linear constraints
      integer :: nonlinear  !! nonlinear constraints
      integer :: pieces  !! of a minimax problem or a fit, else 0
      integer :: bundle_size  !! 0: the method chooses
      integer :: row_entries = 0  !! of linear constraints that are stored sparse; 0: they are dense
   end type run_sizes

   type :: method_needs
      integer :: cuts  !! slots in the store of the cuts of f
      integer :: constraint_cuts = 0
      logical :: hessian = .false.
      !> The method keeps the cuts' weights and the multipliers up to date by itself. Otherwise the
      !! test looks for them, with a QP, when the run ends.
      logical :: weighs_cuts = .false.
      logical :: watches_concavity = .false.  !! it compares every new value with all its cuts
      !> It has f's own kinks and second derivatives. The decrease that they allow, and its own look
      !! at the curvature, stand in for the searches for valleys and saddles.
      logical :: has_exact_model = .false.
      logical :: is_lean = .false.  !! it is chosen to need O(n) memory, and so must the test
      logical :: whitens = .false.  !! it can go on in the variables that the test has whitened
      type(outer_function) :: outer = outer_function()  !! its kind, if f is made of pieces
      logical :: finds_domain = .false.  !! it can start where f is not finite
   end type method_needs

   type :: run_state
      type(run_sizes) :: sizes
      type(method_needs) :: needs

      ! The problem and the settings, written by the caller before the first step.
      type(polyhedron) :: region
      real(wp), pointer, contiguous :: constraint_lower(:) => null(), constraint_upper(:) => null()
      real(wp), pointer :: tol => null()  !! the relative accuracy wanted in f
      real(wp), pointer :: atol => null()  !! an absolute accuracy that is enough
      real(wp), pointer :: stated_noise => null()  !! the error of f, if the caller knows it
      integer, pointer :: stated_convex => null()  !! 1: the caller vouches that f is convex
      integer, pointer :: max_evaluations => null(), max_iterations => null()
      type(outer_function) :: outer  !! if there are pieces
      real(wp), pointer :: seconds_left => null()  !! after which a step is given up; 0: no limit
      integer, pointer :: has_hessian => null()  !! 1: the caller can answer need_hessian

      ! The trial point, at first the start, and the caller's answers there.
      integer, pointer :: request => null()
      real(wp), pointer, contiguous :: x(:) => null()
      real(wp), pointer :: f => null()  !! after need_pieces the driver sets it
      real(wp), pointer :: trial_error => null()  !! of the cut that f and g make: see `cut_store`
      real(wp), pointer :: allowance => null()  !! by which it may be higher, and yet be the best
      real(wp), pointer, contiguous :: g(:) => null(), hessian(:, :) => null()
      real(wp), pointer, contiguous :: pieces(:) => null(), jacobian(:, :) => null()  !! (n, pieces)
      real(wp), pointer, contiguous :: constraints(:) => null()
      real(wp), pointer, contiguous :: constraint_jacobian(:, :) => null()  !! (n, nonlinear)
      !> Where they are more than rounding: each value's error, and each gradient's over its size.
      real(wp), pointer, contiguous :: constraint_noise(:) => null()
      real(wp), pointer, contiguous :: constraint_jacobian_error(:) => null()
      !> 1: f was not called, since x violates a constraint that is to be kept. It counts as
      !! undefined there, but as no evaluation.
      integer, pointer :: withheld => null()
      !> 1, in place of an answer: the errors of the earlier ones were not what the run has assumed.
      !! It then drops its cuts and starts afresh at x.
      integer, pointer :: is_revised => null()
      integer, pointer :: revisions => null()
      !> The answers in a row that were not finite. If it is not 0, the method should step back.
      integer, pointer :: failures => null()
      integer, pointer, contiguous :: retries(:) => null()  !! see `nonsmooth_retry`
      integer, pointer :: at_edge => null()  !! 1 if f has been infinite since it last fell

      ! Progress.
      integer, pointer :: status => null()
      integer, pointer :: evaluations => null()  !! the caller adds those of finite differences
      integer, pointer :: iterations => null()  !! counted by the method
      integer, pointer :: withdrawn => null()  !! the request that was open when the run ended
      integer, pointer :: started => null()  !! 1 once the method's `start` has run
      integer, pointer :: is_stepping => null()  !! stays 1 if a step ends for lack of memory
      real(wp), pointer :: stationarity => null()  !! the method's estimate of what tol is reached
      real(wp), pointer, contiguous :: first_x(:) => null()
      !> The first finite value, and sum(abs(g)) there. The latter is 0 until then.
      real(wp), pointer :: first_f => null(), first_slope => null()
      type(journal) :: journal

      ! The answer so far: the lowest feasible point, or while there is none, the least infeasible.
      real(wp), pointer, contiguous :: best_x(:) => null()
      real(wp), pointer :: best_f => null()
      real(wp), pointer :: best_violation => null()  !! 0 if it counts as feasible
      integer, pointer :: best_source => null()  !! the evaluation that found it; 0: none yet
      real(wp), pointer, contiguous :: best_pieces(:) => null(), best_constraints(:) => null()
      real(wp), pointer, contiguous :: reach(:) => null()  !! the largest abs(best_x) so far
      !> Of each variable, lately. The stopping test keeps them, and methods only read them.
      real(wp), pointer, contiguous :: largest_slopes(:) => null()
      !> The best value after its last sizeable fall, and the largest abs(best_x) then.
      real(wp), pointer, contiguous :: growth(:) => null()
      !> The best point while it is set aside, as x, pieces and constraints in a row.
      real(wp), pointer, contiguous :: kept(:) => null()
      real(wp), pointer :: kept_f => null()
      integer, pointer :: kept_source => null()  !! 0: none is
      !> How far each nonlinear constraint may be violated at a point that counts as feasible, and
      !! the unit in which greater violations are compared: see `nonsmooth_feasibility`.
      real(wp), pointer, contiguous :: constraint_slack(:) => null(), constraint_unit(:) => null()
      !> Bit 0: a point below the lower limit has been seen; bit 1: one above the upper limit.
      integer, pointer, contiguous :: violated_sides(:) => null()

      ! The certificate. Multipliers are positive on an upper limit and negative on a lower one.
      type(cut_store) :: cuts, constraint_cuts
      real(wp), pointer :: model_decrease => null()  !! of an exact model, without damping
      real(wp), pointer, contiguous :: bound_multipliers(:) => null(), row_multipliers(:) => null()
   contains
      procedure, non_overridable :: lay_out, finish, full_request
      procedure, non_overridable :: adopt_weights, set_best_aside, keep_trial, take_best_back, &
      start_again
   end type run_state

contains

   !> `sizes` and `needs` must be set.
   subroutine lay_out(self, memory, slots)
      class(run_state), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: slots  !! that each store has at least, whatever the method needs

      associate (n => self%sizes%n, pieces => self%sizes%pieces, rows => self%sizes%rows, &
                 nonlinear => self%sizes%nonlinear, bounded => self%sizes%bounds /= 0)
         call memory%take(self%tol, "tol")
         call memory%take(self%atol, "atol")
         call memory%take(self%stated_noise, "stated_noise")
         call memory%take(self%stated_convex, "stated_convex")
         call memory%take(self%max_evaluations, "max_evaluations")
         call memory%take(self%max_iterations, "max_iterations")
         call memory%take(self%seconds_left, "seconds_left")
         call memory%take(self%has_hessian, "has_hessian")
         call memory%take(self%request, "request")
         call memory%take(self%withdrawn, "withdrawn")
         call memory%take(self%f, "f")
         call memory%take(self%trial_error, "trial_error")
         call memory%take(self%allowance, "allowance")
         call memory%take(self%model_decrease, "model_decrease")
         call memory%take(self%withheld, "withheld")
         call memory%take(self%is_revised, "is_revised")
         call memory%take(self%revisions, "revisions")
         call memory%take(self%failures, "failures")
         call memory%take(self%retries, 3, "retries")
         call memory%take(self%at_edge, "at_edge")
         call memory%take(self%status, "status")
         call memory%take(self%evaluations, "evaluations")
         call memory%take(self%iterations, "iterations")
         call memory%take(self%started, "started")
         call memory%take(self%is_stepping, "is_stepping")
         call memory%take(self%stationarity, "stationarity")
         call memory%take(self%first_f, "first_f")
         call memory%take(self%first_slope, "first_slope")
         call memory%take(self%best_f, "best_f")
         call memory%take(self%best_violation, "best_violation")
         call memory%take(self%best_source, "best_source")

         call lay_out_region(self%region, memory, n, rows, bounded, self%sizes%row_entries)
         call memory%take(self%constraint_lower, nonlinear, "constraint_lower")
         call memory%take(self%constraint_upper, nonlinear, "constraint_upper")
         call memory%take(self%x, n, "x")
         call memory%take(self%g, n, "g")
         call memory%take(self%hessian, n, merge(n, 0, self%needs%hessian), "hessian")
         call memory%take(self%pieces, pieces, "pieces")
         self%outer = self%needs%outer
         call self%outer%lay_out(memory, pieces)
         call memory%take(self%jacobian, n, pieces, "jacobian")
         call memory%take(self%constraints, nonlinear, "constraints")
         call memory%take(self%constraint_jacobian, n, nonlinear, "constraint_jacobian")
         call memory%take(self%constraint_noise, nonlinear, "constraint_noise")
         call memory%take(self%constraint_jacobian_error, nonlinear, "constraint_jacobian_error")
         call memory%take(self%first_x, n, "first_x")
         call memory%take(self%best_x, n, "best_x")
         call memory%take(self%best_pieces, pieces, "best_pieces")
         call memory%take(self%best_constraints, nonlinear, "best_constraints")
         call memory%take(self%largest_slopes, n, "largest_slopes")
         call memory%take(self%growth, 2, "growth")
         call memory%take(self%kept, n + pieces + nonlinear, "kept")
         call memory%take(self%kept_f, "kept_f")
         call memory%take(self%kept_source, "kept_source")
         call memory%take(self%reach, n, "reach")
         call memory%take(self%constraint_slack, nonlinear, "constraint_slack")
         call memory%take(self%constraint_unit, nonlinear, "constraint_unit")
         call memory%take(self%violated_sides, nonlinear, "violated_sides")
         call self%cuts%lay_out(memory, n, max(self%needs%cuts, slots), "cut_")
         call self%constraint_cuts%lay_out(memory, n, max(self%needs%constraint_cuts, &
                                                          min(nonlinear, 4)*slots), "con_")
         call self%journal%lay_out(memory)
         call memory%take(self%bound_multipliers, merge(n, 0, bounded), "bound_multipliers")
         call memory%take(self%row_multipliers, rows, "row_multipliers")
      end associate
   end subroutine lay_out

   !> A QP's weights and multipliers become the certificate. Its further rows are the method's own.
   subroutine adopt_weights(self, weights, bound_multipliers, row_multipliers)
      class(run_state), intent(inout) :: self
      real(wp), contiguous, intent(in) :: weights(:), bound_multipliers(:), row_multipliers(:)

      self%cuts%weights = max(weights, 0.0_wp)
      self%bound_multipliers = bound_multipliers
      self%row_multipliers = row_multipliers(:self%region%rows)
      call self%cuts%stamp_weighted(self%evaluations)
   end subroutine adopt_weights

   !> The next point becomes the best, whatever its value, and the cuts are forgotten.
   subroutine set_best_aside(self)
      class(run_state), intent(inout) :: self

      self%kept = [self%best_x, self%best_pieces, self%best_constraints]
      self%kept_f = self%best_f
      self%kept_source = self%best_source
      self%best_x = self%x
      self%cuts%count = 0
      self%cuts%best = 0
      self%cuts%weights = 0
      self%constraint_cuts%count = 0
      self%constraint_cuts%weights = 0
   end subroutine set_best_aside

   !> The trial is feasible and lower than the best point, but is not to take its place yet.
   subroutine keep_trial(self)
      class(run_state), intent(inout) :: self

      self%kept = [self%x, self%pieces, self%constraints]
      self%kept_f = self%f
      self%kept_source = self%evaluations
   end subroutine keep_trial

   !> Unless the best point since then is lower.
   subroutine take_best_back(self, is_back)
      class(run_state), intent(inout) :: self
      logical, intent(out) :: is_back

      is_back = self%kept_source > 0
      if (is_back) is_back = self%best_violation > 0 .or. .not. self%best_f < self%kept_f &
                             .or. self%best_source == self%kept_source
      if (is_back) then
         associate (n => self%sizes%n, last_piece => self%sizes%n + self%sizes%pieces)
            self%best_x = self%kept(:n)
            self%best_pieces = self%kept(n + 1:last_piece)
            self%best_constraints = self%kept(last_piece + 1:)
         end associate
         self%best_f = self%kept_f
         self%best_violation = 0
         self%best_source = self%kept_source
         self%cuts%best = 0
      end if
      self%kept_source = 0
   end subroutine take_best_back

   !> The request for all values and first derivatives.
   pure integer function full_request(self) result(request)
      class(run_state), intent(in) :: self

      request = merge(need_pieces + need_jacobian, need_value, self%sizes%pieces > 0)
      if (self%sizes%nonlinear > 0) request = request + need_constraints + need_constraint_jacobian
   end function full_request

   !> The driver has x evaluated, and calls the method's `start` there. The cuts stay.
   subroutine start_again(self, x)
      class(run_state), intent(inout) :: self
      real(wp), intent(in) :: x(:)

      self%x = x
      self%status = running
      self%request = self%full_request()
      self%started = 0
      self%cuts%next = 0
   end subroutine start_again

   !> End the run. The driver has a claim of success verified.
   subroutine finish(self, status)
      class(run_state), intent(inout) :: self
      integer, intent(in) :: status

      self%status = status
      self%withdrawn = self%request
      self%request = 0
   end subroutine finish

end module nonsmooth_run
