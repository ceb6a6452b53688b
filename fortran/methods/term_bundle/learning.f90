!> What the method for sums learns from a trial.
module nonsmooth_term_learning
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_kernels, only: norm
   use nonsmooth_policy, only: affords_probes
   use nonsmooth_proximal, only: proximal_rule, trial_outcome
   use nonsmooth_restart, only: absurd_rise, consider_restart
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_sum_problem, only: no_owner
   use nonsmooth_term_constants, only: dense_delay, excess_weight, late_iteration, &
                                       nonconvex_restraint, step_rule, wide_probes
   use nonsmooth_term_cuts, only: flat, term_cuts, unknown
   use nonsmooth_term_final_phase, only: term_final_phase
   use nonsmooth_term_intake, only: findings, take_pending, trial_point
   use nonsmooth_term_state, only: term_state
   use nonsmooth_units, only: estimate_units, unit_iterations
   implicit none
   private
   public :: take_in, adapt, watch_progress

contains

   subroutine take_in(self, run, found)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(findings), intent(out) :: found
      real(wp), parameter :: most_margin = 1.0e7_wp
      type(trial_point) :: trial

      trial%is_centre = run%failures == 0 .and. all(run%x == run%best_x)
      trial%is_probe = self%s%final%penalty > 0 .and. self%s%final%probes <= wide_probes
      trial%rounding = run%limits%rounding
      if (self%s%final%probes <= 1) where (self%cuts%shapes /= flat) self%cuts%shapes = unknown
      trial%noise = run%limits%tolerance
      trial%precision = self%precision
      trial%absurd = huge(trial%absurd)
      if (self%s%steps_taken > 0) trial%absurd = absurd_rise(run, self%s%decrease)
      trial%margin = self%s%margin
      if (self%s%steps_taken <= unit_iterations) call note_slopes(self)
      if (trial%is_centre) call report_slope_floor(self%cuts, run)
      call take_pending(self%cuts, run%x, trial, self%metric%units, found)
      if (trial%is_centre) self%centre = run%x
      if (found%excess > 0 .and. self%cuts%centre > 0) then
         call run%report_heights([run%best_f + found%excess], [found%value], [0.0_wp], run%best_f)
      end if
      if (found%refutes) then
         self%is_refuted = 1
         run%stated_convex = 0
      end if
      ! What had looked like concavity has turned out to be noise.
      if (run%limits%rounding >= run%limits%tolerance .and. .not. run%limits%is_nonconvex) then
         self%cuts%nonconvex = 0
      end if
      self%s%entries = max(found%entries, self%s%entries)
      self%s%comparisons = self%s%comparisons + real(found%comparisons, wp)/max(self%cuts%terms, 1)
      self%s%probes = 0
      self%s%rejections = merge(self%s%rejections + 1, 0, found%limits_domain)
      if (found%is_barely_outside) self%s%margin = min(4*self%s%margin, most_margin)
      ! A cut that excludes the trial makes up for its failure.
      if (found%limits_domain .and. self%s%margin < most_margin) run%failures = 0
   end subroutine take_in

   !> Where the terms' slopes have always cancelled, what rounding leaves of them gives no unit.
   subroutine report_slope_floor(cuts, run)
      type(term_cuts), intent(in) :: cuts
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: sizes(:)
      integer :: i

      allocate (sizes(run%sizes%n), source=0.0_wp)
      do i = cuts%count + 1, cuts%count + cuts%pending
         call cuts%slopes%add_sizes_to(i, 1.0_wp, sizes)
      end do
      call run%report_subgradient(sqrt(eps)*sizes)
   end subroutine report_slope_floor

   !> Add the squares of the pending slopes, scaled to the same sum for each evaluation.
   subroutine note_slopes(self)
      type(term_state), intent(inout) :: self
      real(wp), allocatable :: squares(:)
      real(wp) :: total
      integer :: i, j

      allocate (squares(size(self%centre)), source=0.0_wp)
      associate (cuts => self%cuts, slopes => self%cuts%slopes)
         do j = cuts%count + 1, cuts%count + cuts%pending
            if (cuts%owners(j) == no_owner) cycle
            do i = slopes%starts(j) + 1, slopes%starts(j + 1)
               squares(slopes%columns(i)) = squares(slopes%columns(i)) + slopes%entries(i)**2
            end do
         end do
      end associate
      total = sum(squares*self%metric%units**2)
      if (.not. (total > 0 .and. total < huge(total))) return
      self%slope_squares = self%slope_squares + squares/total
   end subroutine note_slopes

   !> Let the metric learn from a trial at which f is finite.
   subroutine adapt(self, run, found)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      type(findings), intent(in) :: found
      type(trial_outcome) :: trial
      type(proximal_rule) :: rule
      real(wp) :: factor

      associate (s => self%s, metric => self%metric, n => run%sizes%n)
         trial%serious = run%best_f < s%f
         trial%ratio = (s%f - run%f)/max(s%decrease, tiny(s%f))
         trial%restraint = min(s%square/max(s%decrease, tiny(s%f)), 1.0_wp)
         trial%dimension = 10*max(real(n, wp)/max(found%news, 1), 1.0_wp)
         trial%misleading = is_misleading(self, run)
         s%f = run%best_f
         s%steps_taken = s%steps_taken + 1
         rule = step_rule
         if (run%limits%is_nonconvex) rule%least_restraint = nonconvex_restraint
         call s%steps%follow(rule, trial, factor)
         call follow_step(self, trial%serious)
         if (s%steps_taken <= unit_iterations) call rescale(self)
         if (needs_dense_shape(self, n)) call metric%make_dense()
         if (metric%is_dense /= 0 .and. s%final%penalty == 0) then
            call metric%learn(self%cuts, self%aggregate, run%g - self%expected, trial%serious)
         else if (trial%serious .and. s%final%penalty == 0) then
            call metric%follow_trend(self%cuts, self%direction)
         end if
         metric%scale = factor*metric%scale
      end associate
   end subroutine adapt

   pure logical function needs_dense_shape(self, n) result(needs)
      type(term_state), intent(in) :: self
      integer, intent(in) :: n

      needs = self%s%steps_taken >= min(dense_delay*min(n, self%cuts%terms), 1.0_wp*late_iteration)
      needs = needs .or. (affords_probes(n) .and. any(self%cuts%nonconvex /= 0))
      needs = needs .and. self%is_delegated == 0
   end function needs_dense_shape

   !> Once they are lowered, the cuts of a null step would not keep the model from it again.
   logical function is_misleading(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: loss
      integer :: j

      associate (cuts => self%cuts)
         is_misleading = run%f < run%best_f  ! it has missed a row
         if (cuts%newest == cuts%centre .or. all(cuts%nonconvex == 0)) return
         loss = 0
         do j = 1, cuts%count
            if (cuts%places(j) == cuts%newest) loss = loss + max(-cuts%errors(j), 0.0_wp)
         end do
         is_misleading = run%f - (1 + excess_weight)*loss < self%s%f - self%s%decrease/2
      end associate
   end function is_misleading

   !> The places' squared distances, after the step and before the metric changes.
   subroutine follow_step(self, serious)
      type(term_state), intent(inout) :: self
      logical, intent(in) :: serious
      real(wp) :: height
      integer :: p

      associate (cuts => self%cuts, t => self%qp_scale)
         cuts%squares(cuts%newest) = t*self%s%square
         if (.not. serious) return
         do p = 1, size(cuts%users)
            if (cuts%users(p) == 0) cycle
            height = sum((cuts%points(:, p) - self%centre)*self%aggregate)
            cuts%squares(p) = max(cuts%squares(p) + t*(2*height - self%s%square), 0.0_wp)
         end do
         cuts%squares(cuts%centre) = 0
      end associate
   end subroutine follow_step

   !> The first few evaluations show the units of all the variables at once.
   subroutine rescale(self)
      type(term_state), intent(inout) :: self
      real(wp), allocatable :: units(:)
      real(wp) :: slope

      allocate (units, source=self%metric%units)
      call estimate_units(reshape(sqrt(self%slope_squares), [size(units), 1]), units)
      slope = norm(units*self%aggregate)
      if (all(units == self%metric%units) .or. .not. (slope > 0 .and. self%s%square > 0)) return
      call self%metric%make_diagonal(units, self%cuts)
      self%metric%scale = self%s%square/slope**2*(self%metric%scale/self%qp_scale)
   end subroutine rescale

   !> Without progress the metric is distrusted from time to time, and in the end the run stalls.
   subroutine watch_progress(self, run, found)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(findings), intent(in) :: found
      integer, parameter :: most_variables = 300
      logical :: is_due

      if (found%limits_domain .and. .not. found%is_barely_outside) return
      call run%report_step(run%best_f)
      ! A real decrease shows that the final phase was premature.
      if (self%s%final%first_f - run%best_f > run%limits%error) self%s%final = term_final_phase()
      call consider_restart(run, min(run%sizes%n, most_variables), is_due)
      if (.not. is_due) return
      call self%metric%make_diagonal(run%x_scale(), self%cuts)
      self%metric%scale = 1/run%limits%f_scale
      self%s%final = term_final_phase()
   end subroutine watch_progress

end module nonsmooth_term_learning
