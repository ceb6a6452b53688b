!> The accuracy that a run works to, the limits of its test, and the units of f and the variables.
!!
!! They follow the best point and its surroundings. What was seen at much greater values fades.
module nonsmooth_scales
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_feasibility, only: constraint_forces, noise_from_constraints
   use nonsmooth_kernels, only: choose_units
   use nonsmooth_last_digit, only: last_digit
   use nonsmooth_policy, only: affords_probes
   use nonsmooth_run, only: run_state
   use nonsmooth_termination_constants, only: error_allowance, least_resolution, &
                                              loose_accuracy, most_noise, noise_allowance, &
                                              noise_spread, &
                                              real_gain, rounding_share, &
                                              zero_credit, zero_patience, zero_share, &
                                              zero_unit_share
   implicit none
   private
   public :: scales, error_measure, slope_measure, radius_measure
   public :: by_tol, by_atol, by_rounding, by_zero, by_noise, by_differences

   integer, parameter :: error_measure = 1, slope_measure = 2, radius_measure = 3
   !> What sets the accuracy. Python has the same numbers.
   integer, parameter :: by_tol = 0, by_atol = 1, by_rounding = 2, by_zero = 3, by_noise = 4
   integer, parameter :: by_differences = 5
   real(wp), parameter :: coarsest = 1.0e-2_wp  !! the relative accuracy that still locates x

   type :: scale_scalars
      real(wp) :: relative  !! that over the unit of f, as far as the radius may follow it
      real(wp) :: terms  !! sum(abs(g*x)) at the best point
      real(wp) :: widest  !! the same with the largest slopes
      real(wp) :: level  !! abs(f) when those last faded
      integer :: lingering  !! trials since then
      real(wp) :: extent  !! of the probes that have found f flat, in the variables' units
      real(wp) :: far_extent  !! of the far cuts that count as near while f seems convex
      real(wp) :: probed, probed_f  !! the share of far cuts that has been tried, since f was this
      logical :: is_zero  !! f counts as 0
      integer :: zeros  !! trials since then
      real(wp) :: proved_noise  !! by probes
      real(wp) :: concavity  !! the most that a cut has been above f, over the size of f
      real(wp) :: magnitude  !! abs(f), or its unit if f counts as 0
      real(wp) :: ordinary  !! abs(f), or near 0 a size beside which its errors are judged
      logical :: has_run_away  !! to where f is little but rounding errors
      real(wp) :: rise  !! the first change of f, up or down
      real(wp) :: highest  !! of the best values, which rise on the way to the constraints
      type(last_digit) :: digit
   end type scale_scalars

   type :: scales
      type(scale_scalars), pointer :: s => null()
      real(wp), pointer :: tolerance => null()  !! a decrease of f that is not worth a step
      real(wp), pointer :: f_scale => null()
      real(wp), pointer, contiguous :: x_scale(:) => null()
      real(wp), pointer, contiguous :: largest_slopes(:) => null()  !! the run's
      real(wp), pointer, contiguous :: limits(:) => null()
      real(wp), pointer :: rounding => null()  !! of f at the best point
      real(wp), pointer :: first_rounding => null()
      real(wp), pointer :: noise => null()  !! the error of f, where that is known to be more
      !> From finite differences: the noise that they have found, and abs(f) there; and the least
      !! error of their cuts.
      real(wp), pointer :: sampled_noise => null(), sampled_at => null(), least_error => null()
      integer, pointer :: is_uninformative => null()  !! 1: the values nearby prove nothing
      integer, pointer :: limited_by => null()
      integer, pointer :: nonconvex => null()  !! 1 once a cut has been seen to lie above f
   contains
      procedure, non_overridable :: lay_out, note_value, note_best, note_subgradient
      procedure, non_overridable :: choose_limits, choose_x_scale, radius_limit, set_extent
      procedure, non_overridable :: note_noise, note_probe, trusts_far_cuts, has_fallen_to_zero
      procedure, non_overridable :: note_stall, height
   end type scales

contains

   subroutine lay_out(self, memory, run)
      class(scales), intent(inout) :: self
      type(arena), intent(inout) :: memory
      class(run_state), intent(in) :: run

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      self%largest_slopes => run%largest_slopes
      call memory%take(self%x_scale, run%sizes%n, "x_scale")
      call memory%take(self%nonconvex, "nonconvex")
      call memory%take(self%tolerance, "tolerance")
      call memory%take(self%f_scale, "f_scale")
      call memory%take(self%limits, 3, "limits")
      call memory%take(self%rounding, "rounding")
      call memory%take(self%first_rounding, "first_rounding")
      call memory%take(self%noise, "noise")
      call memory%take(self%limited_by, "limited_by")
      call memory%take(self%sampled_noise, "sampled_noise")
      call memory%take(self%sampled_at, "sampled_at")
      call memory%take(self%least_error, "least_error")
      call memory%take(self%is_uninformative, "is_uninformative")
   end subroutine lay_out

   !> Cuts from the two sides of a curved kink cancel a slope that grows with their distance.
   pure real(wp) function radius_limit(self, nonconvex) result(limit)
      class(scales), intent(in) :: self
      logical, intent(in) :: nonconvex

      limit = 10*sqrt(self%s%relative)
      ! Closer than that, noisy cuts would not differ.
      if (nonconvex .and. self%limited_by < by_noise) then
         limit = min(sqrt(self%s%relative), max(1.0e-4_wp, 100*self%s%relative))
      end if
      limit = limit + max(self%s%extent, merge(0.0_wp, self%s%far_extent, nonconvex))
   end function radius_limit

   !> Where f is flat, x is not determined any better, and cuts from that far count as near.
   !! That needs an f which has been seen to vary by more than its errors.
   subroutine set_extent(self, extent)
      class(scales), intent(inout) :: self
      real(wp), intent(in) :: extent

      self%s%extent = merge(extent, 0.0_wp, self%tolerance < self%f_scale)
      self%limits(radius_measure) = self%radius_limit(self%nonconvex /= 0)
   end subroutine set_extent

   !> Probes from before a real decrease say nothing about the present cuts.
   subroutine note_probe(self, f, share)
      class(scales), intent(inout) :: self
      real(wp), intent(in) :: f  !! the best value
      real(wp), intent(in) :: share  !! of the far cuts, which it has tried

      if (.not. self%s%probed_f - f <= real_gain*self%limits(error_measure)) self%s%probed = 0
      if (self%s%probed == 0) self%s%probed_f = f
      self%s%probed = self%s%probed + share
   end subroutine note_probe

   !> No far cut counts without having been tried, unless the caller vouches for convexity.
   pure logical function trusts_far_cuts(self, run) result(trusts)
      class(scales), intent(in) :: self
      class(run_state), intent(in) :: run

      trusts = self%s%probed > 1 - sqrt(epsilon(1.0_wp)) &
               .and. self%s%probed_f - run%best_f <= real_gain*self%limits(error_measure)
      trusts = (trusts .or. run%stated_convex /= 0) .and. self%nonconvex == 0
   end function trusts_far_cuts

   !> From which f has come down. The first value says nothing of it if the start is infeasible.
   pure real(wp) function height(self, run)
      class(scales), intent(in) :: self
      class(run_state), intent(in) :: run

      height = max(run%first_f, self%s%highest)
   end function height

   !> From a height, and to so many digits that it is no chance.
   pure logical function has_fallen_to_zero(self, run) result(has_fallen)
      class(scales), intent(in) :: self
      class(run_state), intent(in) :: run

      has_fallen = self%s%is_zero .and. self%height(run) > self%limits(error_measure) &
                   .and. self%height(run) > zero_credit*abs(run%best_f)
   end function has_fallen_to_zero

   !> f will not fall tenfold again, so there is no use in waiting for that.
   subroutine note_stall(self, run)
      class(scales), intent(inout) :: self
      class(run_state), intent(in) :: run

      self%s%lingering = max(run%iterations, zero_patience + 1)
      call self%choose_limits(run, run%best_f)
   end subroutine note_stall

   subroutine note_value(self, f, first_f)
      class(scales), intent(inout) :: self
      real(wp), intent(in) :: f, first_f

      self%s%lingering = self%s%lingering + 1
      self%s%zeros = merge(self%s%zeros + 1, 0, self%s%is_zero)
      call self%s%digit%note(f)
      if (self%s%rise == 0) self%s%rise = abs(f - first_f)
   end subroutine note_value

   !> What had looked like concavity may have been this noise.
   subroutine note_noise(self, noise, is_credible)
      class(scales), intent(inout) :: self
      real(wp), intent(in) :: noise
      logical, intent(out) :: is_credible
      logical :: is_concave

      associate (s => self%s, magnitude => self%s%magnitude)
         is_concave = s%concavity*magnitude > noise_spread*noise
         is_credible = noise <= most_noise(merge(2, 1, is_concave))*magnitude
         if (.not. is_credible .or. noise <= max(s%proved_noise, self%rounding)) return
         s%proved_noise = noise
         if (.not. is_concave) self%nonconvex = 0
      end associate
   end subroutine note_noise

   !> In place of `note_subgradient`, at a new best point. A convex function's slopes shrink no
   !! faster than its values, so they fade at that rate.
   subroutine note_best(self, f, g, x)
      class(scales), intent(inout) :: self
      real(wp), intent(in) :: f
      real(wp), contiguous, intent(in) :: g(:), x(:)
      real(wp), parameter :: fading = 0.1_wp

      if (abs(f) < fading*self%s%level .and. f /= 0) then
         self%largest_slopes = self%largest_slopes*(abs(f)/self%s%level)
         self%s%proved_noise = self%s%proved_noise*(abs(f)/self%s%level)
         self%s%level = 0
         self%s%lingering = 0
      end if
      self%s%level = max(self%s%level, abs(f))
      self%s%highest = max(self%s%highest, f)
      call raise_at_best(self%largest_slopes, g, x, self%s%widest, self%s%terms)
   end subroutine note_best

   !> `raise`, and sum(abs(g*x)) in the same pass.
   pure subroutine raise_at_best(slopes, g, x, total, terms)
      real(wp), contiguous, intent(inout) :: slopes(:)
      real(wp), contiguous, intent(in) :: g(:), x(:)
      real(wp), intent(out) :: total, terms
      real(wp) :: partial, own
      integer :: i

      partial = 0
      own = 0
      !$omp simd reduction(+:partial, own)
      do i = 1, size(g)
         slopes(i) = max(slopes(i), abs(g(i)))
         partial = partial + slopes(i)*abs(x(i))
         own = own + abs(g(i)*x(i))
      end do
      total = partial
      terms = own
   end subroutine raise_at_best

   subroutine note_subgradient(self, g, best_x)
      class(scales), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:), best_x(:)

      call raise(self%largest_slopes, g, best_x, self%s%widest)
   end subroutine note_subgradient

   pure subroutine raise(slopes, g, x, total)
      real(wp), contiguous, intent(inout) :: slopes(:)
      real(wp), contiguous, intent(in) :: g(:), x(:)
      real(wp), intent(out) :: total
      real(wp) :: partial
      integer :: i

      partial = 0
      !$omp simd reduction(+:partial)
      do i = 1, size(g)
         slopes(i) = max(slopes(i), abs(g(i)))
         partial = partial + slopes(i)*abs(x(i))
      end do
      total = partial
   end subroutine raise

   !> The unit of f is its size, but no more than its variation, so that an added constant loosens
   !! nothing. A value that counts as 0 has no size, and takes its unit from the variation.
   subroutine choose_limits(self, run, f)
      class(scales), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: f
      real(wp) :: variation, errors(by_tol:by_differences)

      associate (s => self%s)
         variation = max(abs(run%first_f - f), s%widest)
         if (run%first_f == 0) variation = max(variation, s%rise)
         s%ordinary = max(abs(f), min(variation, 1.0_wp))
         self%f_scale = min(abs(f), variation)
         self%rounding = rounding_share*(abs(f) + s%terms)
         call choose_noise(self, run, f)
         errors = [run%tol*self%f_scale, run%atol, self%rounding + constraint_rounding(s, run), &
                   zero_share*min(variation, 1.0_wp), self%noise, self%least_error]
         call look_for_zero(s, run, f, self%height(run), errors)
         if (s%is_zero) self%f_scale = zero_unit_share*variation
         s%magnitude = max(abs(f), self%f_scale)
         call watch_rounding(self, run, f)
         self%f_scale = max(self%f_scale, least_resolution*rounding_share*s%terms)
         self%tolerance = max(maxval(errors), sqrt(tiny(f)))
         s%relative = run%tol
         if (self%tolerance < self%f_scale) then
            s%relative = max(run%tol, min(self%tolerance/self%f_scale, coarsest))
         end if

         errors(by_tol) = errors(by_tol)*min(error_allowance, max(loose_accuracy/run%tol, 1.0_wp))
         errors(by_rounding:) = noise_allowance*errors(by_rounding:)
         self%limited_by = maxloc(errors, 1) - 1
         self%limits(error_measure) = max(maxval(errors), self%tolerance)
         self%limits(slope_measure) = sqrt(max(self%tolerance, run%tol*self%f_scale)) &
                                      *sqrt(max(self%f_scale, least_resolution*self%rounding))/3
         ! A run that has hardly moved has a tiny unit of f, and rounding would excuse any slope.
         if (self%limited_by == by_rounding .and. self%f_scale > 0 .and. .not. s%is_zero) then
            self%limits(slope_measure) = min(self%limits(slope_measure), coarsest*self%f_scale)
         end if
         self%limits(radius_measure) = self%radius_limit(self%nonconvex /= 0)
      end associate
   end subroutine choose_limits

   !> What the caller has stated, or else the most that any estimate has shown.
   subroutine choose_noise(self, run, f)
      type(scales), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: f

      associate (s => self%s)
         self%noise = min(s%concavity*abs(f), noise_spread*s%proved_noise)
         if (self%nonconvex /= 0) self%noise = min(self%noise, 2*s%proved_noise)
         self%noise = max(self%noise, s%proved_noise, self%sampled_noise)
         if (s%digit%error() > self%rounding .and. s%digit%error() <= most_noise(2)*s%ordinary) then
            self%noise = max(self%noise, s%digit%error())
         end if
         if (run%stated_noise > 0) self%noise = run%stated_noise
         self%noise = max(self%noise, min(noise_from_constraints(run), coarsest*s%ordinary))
      end associate
   end subroutine choose_noise

   !> Constraints hold only to their own rounding, and a proof must allow for what that is worth.
   real(wp) function constraint_rounding(s, run) result(rounding)
      type(scale_scalars), intent(in) :: s
      class(run_state), intent(in) :: run

      rounding = 0
      if (run%sizes%rows + run%sizes%nonlinear == 0 .or. .not. affords_probes(run%sizes%n)) return
      rounding = 8*rounding_share*sum(constraint_forces(run)*abs(run%best_x))
      rounding = min(rounding, s%ordinary/least_resolution)
   end function constraint_rounding

   !> Whether f counts as 0. If not, `by_zero` sets no accuracy.
   pure subroutine look_for_zero(s, run, f, top, errors)
      type(scale_scalars), intent(inout) :: s
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: f, top  !! now, and its `height`
      real(wp), intent(inout) :: errors(by_tol:)
      real(wp) :: zero

      zero = maxval(errors(by_atol:))
      if (top > zero_credit*zero) errors(by_zero) = zero_credit*errors(by_zero)
      ! The last digits are not worth as much again as the whole run.
      if (s%lingering > max(run%iterations/2, zero_patience)) zero = max(zero, errors(by_zero))
      s%is_zero = abs(f) <= noise_allowance*zero
      if (.not. s%is_zero) errors(by_zero) = 0
   end subroutine look_for_zero

   !> The rounding errors may have grown until they swamp f, or explain what looked like concavity.
   subroutine watch_rounding(self, run, f)
      type(scales), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: f

      associate (s => self%s)
         if (self%first_rounding == 0) self%first_rounding = self%rounding
         s%has_run_away = coarsest*self%rounding > self%first_rounding &
                          .and. self%rounding > coarsest**2*max(abs(f), abs(run%first_f))
         if (s%concavity > 0 .and. s%concavity*s%magnitude <= self%rounding) self%nonconvex = 0
      end associate
   end subroutine watch_rounding

   !> A variable's unit is its size, and at least the move that changes f by its share of f's unit.
   !! One that has hardly been tried may answer for all of that unit.
   subroutine choose_x_scale(self, run)
      class(scales), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), parameter :: hardly = 1.0e-6_wp

      ! Where f counts as 0, the slopes have faded with it.
      call choose_units(run%sizes%n, self%f_scale, hardly, self%s%is_zero, run%best_x, &
                        self%largest_slopes, run%reach, self%x_scale)
   end subroutine choose_x_scale

end module nonsmooth_scales
