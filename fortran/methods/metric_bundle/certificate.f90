!> The search for a certificate among many variables, beside the steps.
!!
!! The step's QP weighs the cuts in the learned metric, which has shrunk across the kinks and hardly
!! sees what is left of the slope there. The same cuts cancel far better when that is the aim. So
!! once f has arrived, a second QP weighs them from time to time in the test's own units.
module nonsmooth_metric_certificate
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: multiply
   use nonsmooth_metric_size_constants, only: error_share, most_waiting, steps_per_weighing
   use nonsmooth_qp, only: give_column, qp_failed, qp_problem, qp_settings, qp_solver, solve_qp
   use nonsmooth_stationarity, only: cut_error
   use nonsmooth_stopping_test, only: tested_run, verdict
   use nonsmooth_triangle, only: form_gram, triangle
   implicit none
   private
   public :: certificate_search

   type :: certificate_search
      integer :: next_weighing = 0, next_look = 0  !! the iterations before which they are not due
      logical :: is_far = .false.  !! the radius was beyond its limit in the last attempt
      logical :: has_valley = .false.  !! and one was seen in it
   contains
      procedure, non_overridable :: attempt
   end type certificate_search

contains

   !> The run holds the weights and multipliers of a step, and may be left with others.
   subroutine attempt(self, run, is_flat, has_arrived, passed)
      class(certificate_search), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: is_flat  !! the step's own aggregate is within the slope's limit
      logical, intent(in) :: has_arrived
      logical, intent(out) :: passed
      type(verdict) :: shares
      real(wp) :: excess

      passed = .false.
      self%is_far = .false.
      self%has_valley = .false.
      if (run%iterations < self%next_look) return
      if (is_flat) call judge(self, run, shares, passed)
      if (passed .or. self%has_valley .or. .not. has_arrived) return
      if (run%iterations < self%next_weighing) return
      call reweigh(self, run, passed, excess)
      self%next_weighing = run%iterations + nint(max(steps_per_weighing, run%iterations/50) &
                                                 *min(max(log(excess), 1.0_wp), most_waiting))
   end subroutine attempt

   subroutine judge(self, run, shares, passed)
      type(certificate_search), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(verdict), intent(out) :: shares  !! the error's is of `error_share` tolerances
      logical, intent(out) :: passed

      call run%may_stop(passed, shares, in_full=.true.)
      self%is_far = shares%radius > 1
      shares%error = shares%error*run%limits%error/(error_share*run%limits%tolerance)
      passed = passed .and. shares%error <= 1
      self%has_valley = shares%is_in_valley
      ! Looking for one is O(n**3).
      if (self%has_valley) self%next_look = run%iterations + min(run%sizes%n, run%iterations)/8
   end subroutine judge

   !> The shortest aggregate, at a price on the cuts' errors that moves until both will do.
   subroutine reweigh(self, run, passed, excess)
      type(certificate_search), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: passed
      real(wp), intent(out) :: excess  !! the slope over its limit, and at least 1
      integer, parameter :: most_rounds = 4
      real(wp), parameter :: first_scale = 0.3_wp, qp_tolerance = 1.0e-2_wp
      real(wp), allocatable, target :: words(:), slopes(:, :), levels(:)
      type(arena) :: counter, memory
      type(qp_solver) :: qp
      type(qp_problem) :: problem
      type(verdict) :: shares
      integer :: round

      call in_judges_units(run, run%limits%is_nonconvex, slopes, levels)
      passed = .false.
      excess = 1
      if (size(slopes) == 0) return
      call qp%lay_out(counter, size(slopes, 1), size(levels), 0, .false., .true.)
      allocate (words(counter%used), source=0.0_wp)
      call memory%lend(words)
      call qp%lay_out(memory, size(slopes, 1), size(levels), 0, .false., .true.)
      problem%pieces = size(levels)
      problem%gradients => slopes
      problem%values => levels
      problem%metric%scale = first_scale*size(slopes, 1)
      call give_gram(qp, slopes)

      do round = 1, most_rounds
         call solve_qp(qp, problem, qp_settings(tolerance=qp_tolerance))
         if (qp%s%status == qp_failed) return
         if (round > 1 .and. qp%s%additions + qp%s%removals == 0) return
         shares = verdict(error=-sum(qp%weights*levels), slope=sum(abs(qp%aggregate)), radius=0)
         excess = max(shares%slope, 1.0_wp)
         ! The test alone sees the radius, which matters until far cuts are trusted.
         if (shares%slope <= 1 .or. .not. run%limits%trusts_far_cuts) then
            run%cuts%weights(:size(levels)) = qp%weights
            if (run%region%bounded) call fit_multipliers(run)
            call judge(self, run, shares, passed)
         end if
         if (passed .or. (shares%slope > 1 .eqv. max(shares%error, shares%radius) > 1)) return
         problem%metric%scale = problem%metric%scale*merge(8.0_wp, 0.2_wp, shares%slope > 1)
      end do
   end subroutine reweigh

   !> All columns at once cost less than those that come in, one by one.
   subroutine give_gram(qp, slopes)
      type(qp_solver), intent(inout) :: qp
      real(wp), contiguous, intent(in) :: slopes(:, :)
      real(wp), allocatable, target :: words(:)
      real(wp), allocatable :: products(:)
      type(triangle) :: gram
      integer :: j

      call form_gram(slopes, words, gram)
      allocate (products(size(slopes, 2)))
      do j = 1, size(products)
         call gram%get_row(j, products)
         call give_column(qp, j, products)
      end do
   end subroutine give_gram

   !> The cuts over their limits, without the variables that a bound holds.
   subroutine in_judges_units(run, minds_radius, slopes, levels)
      type(tested_run), intent(in) :: run
      logical, intent(in) :: minds_radius
      real(wp), allocatable, intent(out) :: slopes(:, :), levels(:)
      real(wp), allocatable :: factors(:)
      integer, allocatable :: free(:)
      integer :: j

      allocate (free, source=[(j, j=1, run%sizes%n)])
      if (run%region%bounded) free = pack(free, run%bound_multipliers == 0)
      associate (units => run%x_scale())
         factors = units(free)/run%limits%slope
      end associate
      allocate (slopes(size(free), run%cuts%count), levels(run%cuts%count))
      do j = 1, run%cuts%count
         slopes(:, j) = run%cuts%subgradients(free, j)*factors
         levels(j) = -cut_error(run, j)/(error_share*run%limits%tolerance)
         if (minds_radius) levels(j) = min(levels(j), -run%radius_of(run%cuts, j))
      end do
      if (run%region%rows > 0) call add_row_terms(run, free, factors, slopes)
   end subroutine in_judges_units

   !> The rows keep their multipliers, which shift every subgradient alike.
   subroutine add_row_terms(run, free, factors, slopes)
      type(tested_run), intent(in) :: run
      integer, intent(in) :: free(:)
      real(wp), intent(in) :: factors(:)
      real(wp), intent(inout) :: slopes(:, :)
      real(wp), allocatable :: normal(:)
      integer :: j

      allocate (normal(run%sizes%n), source=0.0_wp)
      call run%region%add_rows(run%row_multipliers, normal)
      do j = 1, size(slopes, 2)
         slopes(:, j) = slopes(:, j) + normal(free)*factors
      end do
   end subroutine add_row_terms

   !> The bounds that have a multiplier take up what slope they can.
   subroutine fit_multipliers(run)
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: slope(:)

      allocate (slope(run%sizes%n))
      call multiply(run%cuts%subgradients, run%cuts%weights(:run%cuts%count), slope)
      call run%region%add_rows(run%row_multipliers, slope)
      where (run%bound_multipliers > 0) run%bound_multipliers = max(-slope, 0.0_wp)
      where (run%bound_multipliers < 0) run%bound_multipliers = min(-slope, 0.0_wp)
   end subroutine fit_multipliers

end module nonsmooth_metric_certificate
