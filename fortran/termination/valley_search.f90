!> The search for flat valleys, where there are too many variables to ask that the slopes cancel.
!!
!! A small residual may run down a long valley, along which all subgradients are as small. There is
!! none if a tiny multiple of differences of subgradients cancels the residual. Far probes along
!! what is left of it supply those, as in the conjugate residual method. Where that converges
!! slowly, they serve as samples for the moments, which decide once they are complete.
!!
!! The method sees none of these probes, and the certificate stays as it is.
module nonsmooth_valley_search
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_feasibility, only: active_normals, add_constraint_slopes, get_active_normal, &
                                    violation_at_trial
   use nonsmooth_kernels, only: add_product, dot, multiply_transposed, norm
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_outcomes, only: probing, refuted, undecided, verified
   use nonsmooth_perturb, only: random_sign
   use nonsmooth_policy, only: search_directions
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: error_measure, scales
   use nonsmooth_stationarity, only: get_residual, stationarity_test
   use nonsmooth_termination_constants, only: hidden_slope, most_valley_slope, search_ridge
   implicit none
   private
   public :: valley_search, find_free

   !> Where each slope follows the sign of its own variable's move in so many short probes, the
   !! variables whose slopes jump sit in kinks of their own, and no valley runs through them.
   integer, parameter :: axis_probes = 12
   real(wp), parameter :: axis_mismatch = 0.5_wp  !! that is allowed, over the slope's usual size

   type :: search_scalars
      logical :: is_active
      integer :: probes, far_probes
      integer :: directions  !! in the basis
      integer :: wait  !! far probes, before the moments are tried again
      integer :: random_until  !! far probes, once a valley has been found
      logical :: tries_axes
      real(wp) :: length  !! of a far probe: what it would change f by at the usual slopes
      real(wp) :: alarm_f  !! the best value when a method last began again to whiten its metric
      integer :: alarms  !! times that it has, without a gain
   end type search_scalars

   type :: valley_search
      type(search_scalars), pointer :: s => null()
      !> 1 over the usual size of each slope; 0 for a variable through which no valley runs.
      real(wp), pointer, contiguous :: units(:) => null()
      real(wp), pointer, contiguous :: slopes(:) => null()  !! in the certificate
      real(wp), pointer, contiguous :: aggregate(:) => null(), residual(:) => null()
      !> Orthonormal. The rows beyond n hold the coefficients of the differences, as a ridge.
      real(wp), pointer, contiguous :: basis(:, :) => null()
      real(wp), pointer, contiguous :: left(:) => null()  !! of the residual, in the same form
   contains
      procedure, non_overridable :: lay_out, begin, take_probe
   end type valley_search

contains

   subroutine lay_out(self, memory, n)
      class(valley_search), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      if (search_directions(n) == 0) return
      call memory%take(self%units, n)
      call memory%take(self%slopes, n)
      call memory%take(self%aggregate, n)
      call memory%take(self%residual, n)
      call memory%take(self%left, n + search_directions(n))
      call memory%take(self%basis, n + search_directions(n), search_directions(n))
   end subroutine lay_out

   !> The run's weights have passed the test, but for want of this search.
   subroutine begin(self, run, scale, test, outcome)
      class(valley_search), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      type(stationarity_test), intent(inout) :: test
      integer, intent(out) :: outcome
      logical, allocatable :: is_free(:)

      self%s = search_scalars(.true., 0, 0, 0, 0, 0, active_normals(run) == 0, scale%f_scale/10, &
                              self%s%alarm_f, self%s%alarms)
      call get_residual(run, scale, self%residual, self%aggregate, self%slopes)
      call find_free(run, is_free)
      call choose_units(self%slopes, is_free, self%units)
      call renew_basis(self, run)
      call go_on(self, run, scale, test, outcome)
   end subroutine begin

   !> Slopes at one point differ widely by chance, which would only slow the probes down. So their
   !! logarithms are shrunk towards the mean, as James and Stein's estimator does.
   pure subroutine choose_units(slopes, is_free, units)
      real(wp), intent(in) :: slopes(:)
      logical, intent(in) :: is_free(:)
      real(wp), intent(out) :: units(:)
      real(wp), parameter :: chance = 1  !! the variance of those logarithms in like units
      real(wp) :: mean, variance

      units = log(max(slopes, sqrt(tiny(eps))))
      mean = sum(units, is_free)/max(count(is_free), 1)
      variance = sum((units - mean)**2, is_free)/max(count(is_free), 1)
      units = merge(exp(-mean - (1 - chance/max(variance, chance))*(units - mean)), 0.0_wp, is_free)
   end subroutine choose_units

   !> The run holds the answer at the probe.
   subroutine take_probe(self, run, scale, test, is_finite, outcome)
      class(valley_search), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      type(stationarity_test), intent(inout) :: test
      logical, intent(in) :: is_finite
      integer, intent(out) :: outcome
      real(wp), allocatable :: change(:)
      real(wp) :: rise

      if (run%withheld /= 0) then  ! only the constraints have answered
         run%f = run%best_f
         run%g = run%cuts%subgradients(:, run%cuts%lowest())
      else if (.not. is_finite) then
         self%s%length = self%s%length/10
         if (self%s%tries_axes) call renew_basis(self, run)
         self%s%tries_axes = .false.
         call go_on(self, run, scale, test, outcome)
         return
      end if
      if (run%best_f - run%f > scale%limits(error_measure) .and. violation_at_trial(run) == 0 &
          .and. run%kept_source == 0) then
         if (.not. (run%needs%whitens .and. test%moments%is_kept)) then
            self%s%is_active = .false.
            outcome = refuted
            return
         end if
         call run%keep_trial()
         if (self%s%random_until == 0) call plan_samples(self, run, test)
      end if

      change = run%g
      call add_constraint_slopes(run, change)
      if (test%moments%is_kept) call test%moments%note(change, scale%largest_slopes)
      change(:) = change - self%aggregate
      if (self%s%tries_axes) then
         call compare_sides(self, run, scale, change)
      else
         rise = max(abs(run%f - run%best_f), dot(change, run%x - run%best_x), tiny(rise))
         self%s%length = self%s%length*min(max(sqrt(scale%f_scale/rise), 0.1_wp), 10.0_wp)
         call add_difference(self, change, run)
      end if
      call go_on(self, run, scale, test, outcome)
   end subroutine take_probe

   subroutine go_on(self, run, scale, test, outcome)
      type(valley_search), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      type(stationarity_test), intent(inout) :: test
      integer, intent(out) :: outcome
      !> f that has fallen to 0, to nine digits, has not done so by chance.
      integer, parameter :: probes_at_zero = 4
      logical :: is_feasible

      associate (s => self%s, n => run%sizes%n)
         outcome = probing
         if (s%random_until > 0) then
            if (s%far_probes >= s%random_until) call send_to_whiten(self, run, outcome)
         else if (norm(self%left(:n)) <= hidden_slope) then
            outcome = verified
         else if (scale%has_fallen_to_zero(run)) then
            s%tries_axes = .false.
            if (s%probes == probes_at_zero) outcome = verified
         else if (.not. (s%tries_axes .and. s%probes > 0)) then
            call consult_moments(self, run, scale, test, outcome)
         end if
         if (outcome == probing) then
            call place_probe(self, run, scale, is_feasible)
            if (s%random_until > 0) then
               if (.not. is_feasible) call send_to_whiten(self, run, outcome)
            else if (.not. is_feasible .or. s%far_probes > size(self%basis, 2) &
                + merge(2*n, 0, test%moments%is_kept)) then
               outcome = undecided
            end if
         end if
         s%is_active = outcome == probing
         if (outcome == verified) call test%note_search(run, is_complete=.true.)
         ! Where no search can be afforded, it is enough that these probes have found nothing lower.
         if (outcome == undecided .and. (run%region%is_sparse .or. .not. test%moments%is_kept)) then
            outcome = verified
            call test%note_search(run, is_complete=.false.)
         else if (outcome == undecided .and. test%may_ask_balance(run)) then
            test%s%asks_balance = .true.
            run%x = run%best_x
            outcome = refuted
         end if
      end associate
   end subroutine go_on

   !> The variables that no bound holds.
   pure subroutine find_free(run, is_free)
      class(run_state), intent(in) :: run
      logical, allocatable, intent(out) :: is_free(:)

      allocate (is_free(run%sizes%n), source=.true.)
      if (run%region%bounded) then
         is_free(:) = run%bound_multipliers == 0 .and. run%region%lower < run%region%upper
      end if
   end subroutine find_free

   !> Moments of barely enough samples have flat directions by chance, and a few probes may clear a
   !! real one. Only then is the method sent to whiten its metric, which costs far more.
   subroutine consult_moments(self, run, scale, test, outcome)
      type(valley_search), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      type(stationarity_test), intent(inout) :: test
      integer, intent(inout) :: outcome
      integer, parameter :: few_probes = 30, most_alarms = 3
      real(wp) :: slope
      integer :: margin, lack, flat_directions
      logical :: is_sure  ! f seems convex, and there are twice as many samples as variables

      associate (s => self%s)
         lack = test%moments%lack(run, self%units > 0)
         margin = max(count(self%units > 0)/8, few_probes)
         if (lack > 0 .or. s%far_probes < s%wait) return
         s%wait = s%far_probes + merge(few_probes, margin, s%far_probes == 0)
         ! What a valley holds is about the square of its slope.
         call test%moments%examine(run, self%residual, self%units > 0, slope, flat_directions)
         if (slope <= max(most_valley_slope, sqrt(scale%s%relative))) outcome = verified
         ! A new start costs a nonconvex f its near cuts, so the probes come first there.
         is_sure = -lack >= count(self%units > 0) .and. scale%nonconvex == 0
         if (outcome == verified .or. -lack < margin) return
         if (s%far_probes < few_probes .and. .not. is_sure) return
         if (s%alarm_f - run%best_f > scale%limits(error_measure)) s%alarms = 0
         if (run%needs%whitens .and. s%alarms < most_alarms) then
            if (is_sure .and. s%far_probes == 0) call send_to_whiten(self, run, outcome)
            if (outcome == probing) call plan_samples(self, run, test)
         else if (s%far_probes >= size(self%basis, 2) .or. test%may_ask_balance(run)) then
            outcome = undecided
         end if
      end associate
   end subroutine consult_moments

   !> There is a valley, for which the method needs a metric. Directions that look flat only for
   !! want of samples would be far too long in it, so random probes fill those in first.
   subroutine plan_samples(self, run, test)
      type(valley_search), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(stationarity_test), intent(in) :: test
      real(wp) :: slope
      integer :: flat_directions

      call test%moments%examine(run, self%residual, self%units > 0, slope, flat_directions)
      self%s%random_until = self%s%far_probes + 3*flat_directions/2 + 1
      self%s%tries_axes = .false.
   end subroutine plan_samples

   !> From the lower point, if a probe has found one.
   subroutine send_to_whiten(self, run, outcome)
      type(valley_search), intent(inout) :: self
      class(run_state), intent(inout) :: run
      integer, intent(out) :: outcome
      logical :: is_lower

      call run%take_best_back(is_lower)
      self%s%alarms = merge(1, self%s%alarms + 1, is_lower)
      self%s%alarm_f = run%best_f
      run%x = run%best_x
      outcome = refuted
   end subroutine send_to_whiten

   !> Along what is left of the residual; or at random, for the axes and once the basis is full.
   subroutine place_probe(self, run, scale, is_feasible)
      type(valley_search), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      logical, intent(out) :: is_feasible
      real(wp), allocatable :: kinks(:), floors(:)
      integer :: i

      associate (s => self%s, step => run%x)
         s%probes = s%probes + 1
         if (.not. s%tries_axes) s%far_probes = s%far_probes + 1
         step = -self%left(:size(step))
         if (s%tries_axes .or. s%directions == size(self%basis, 2) &
             .or. s%random_until > 0) then
            do i = 1, size(step)
               step(i) = merge(random_sign(i, s%probes), 0.0_wp, self%units(i) > 0)
            end do
         end if
         if (s%tries_axes) then
            call get_kinks(self, run, scale, kinks, floors)
            step = step*scale%limits(error_measure)/size(step)*kinks/(kinks + floors)**2
         else
            step = step*self%units*(s%length/max(sum(abs(step)), sqrt(tiny(eps))))
         end if
      end associate
      run%x = run%best_x + run%x
      call move_to_nearest_point(run%region, run%x, is_feasible)
   end subroutine place_probe

   !> The weighted sizes of each variable's slopes, and the size below which it sits in no kink.
   pure subroutine get_kinks(self, run, scale, kinks, floors)
      type(valley_search), intent(in) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), allocatable, intent(out) :: kinks(:), floors(:)
      real(wp), parameter :: slight = 1.0e-3_wp  !! of the largest slope, which sets the unit at 0

      floors = max(scale%f_scale/scale%x_scale/run%sizes%n, sqrt(tiny(eps)))
      kinks = merge(max(self%slopes - floors, 0.0_wp), 0.0_wp, self%units > 0)
      where (scale%x_scale > abs(run%best_x)) floors = slight*floors
   end subroutine get_kinks

   !> The basis keeps each variable's first change of slope after a move down, and after one up.
   subroutine compare_sides(self, run, scale, change)
      type(valley_search), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(inout) :: change(:)
      real(wp), parameter :: unseen = huge(1.0_wp)
      real(wp), allocatable :: kinks(:), floors(:)
      integer :: i, side

      call get_kinks(self, run, scale, kinks, floors)
      change = merge(change/(kinks + floors), 0.0_wp, self%units > 0)
      associate (sides => self%basis(:size(change), :2), s => self%s)
         if (s%probes == 1) sides = unseen
         do i = 1, size(change)
            side = merge(2, 1, random_sign(i, s%probes) > 0)
            if (sides(i, side) == unseen) sides(i, side) = change(i)
            if (abs(sides(i, side) - change(i)) > axis_mismatch) s%tries_axes = .false.
         end do
         if (s%tries_axes .and. s%probes < axis_probes) return
         if (s%tries_axes) then
            where (sides(:, 2) < unseen &
                   .and. sides(:, 2) > sides(:, 1) + 2*axis_mismatch) self%units = 0
         end if
         s%tries_axes = .false.
         s%wait = 0
      end associate
      call renew_basis(self, run)
   end subroutine compare_sides

   !> From the active constraints, and the stored cuts. Half of it is left for the probes.
   subroutine renew_basis(self, run)
      type(valley_search), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), allocatable :: normal(:)
      logical :: is_active
      integer :: j

      self%s%directions = 0
      self%left = 0
      self%left(:run%sizes%n) = self%residual*self%units
      allocate (normal(run%sizes%n))
      do j = 1, active_normals(run)
         if (2*self%s%directions >= size(self%basis, 2)) return
         call get_active_normal(run, j, normal, is_active)
         if (.not. is_active) cycle
         normal(:) = normal*self%units
         call extend_basis(self, normal/max(norm(normal), sqrt(tiny(eps))), eps)
      end do
      do j = 1, merge(run%cuts%count, 0, run%sizes%nonlinear == 0)
         if (2*self%s%directions >= size(self%basis, 2)) return
         if (run%cuts%weights(j) == 0) cycle
         call extend_basis(self, (run%cuts%subgradients(:, j) - self%aggregate)*self%units, &
                           search_ridge)
      end do
   end subroutine renew_basis

   !> Where a bound has stopped the probe, its normal belongs to the subgradient there.
   subroutine add_difference(self, change, run)
      type(valley_search), intent(inout) :: self
      real(wp), contiguous, intent(inout) :: change(:)
      class(run_state), intent(in) :: run
      real(wp), parameter :: least_change = 1.0e-3_wp

      if (self%s%directions == size(self%basis, 2)) return
      change = change*self%units
      if (run%region%bounded) then
         associate (left => self%left(:size(change)), force => max(norm(change), least_change))
            where (run%x == merge(run%region%lower, run%region%upper, left > 0))
               change = change - left*(force/max(norm(left), tiny(eps)))
            end where
         end associate
      end if
      call extend_basis(self, change, search_ridge)
   end subroutine add_difference

   !> Gram and Schmidt's process, twice over. A very steep difference counts as an ordinary one.
   subroutine extend_basis(self, difference, ridge)
      type(valley_search), intent(inout) :: self
      real(wp), contiguous, intent(in) :: difference(:)
      real(wp), intent(in) :: ridge
      real(wp) :: products(self%s%directions)
      integer :: k, n, pass

      n = size(difference)
      if (.not. (norm(difference) > 0 .and. norm(difference) < huge(eps))) return
      k = self%s%directions + 1
      self%s%directions = k
      associate (new => self%basis(:, k))
         new = 0
         new(:n) = difference*min(sqrt(real(n, wp))/norm(difference), 1.0_wp)
         new(n + k) = ridge
         do pass = 1, merge(2, 0, k > 1)
            call multiply_transposed(self%basis(:, :k - 1), new, products)
            call add_product(self%basis(:, :k - 1), -products, new)
         end do
         new = new/norm(new)
         self%left = self%left - dot(new, self%left)*new
      end associate
   end subroutine extend_basis

end module nonsmooth_valley_search
