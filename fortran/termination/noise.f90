!> Finding out whether a cut lies above f because the values are inexact.
!!
!! Along the segment from the best point to that cut's point, the cut's excess over f falls to 0. If
!! f is concave, or the subgradient wrong, it does so gradually. With noise, few digits or a loosely
!! solved subproblem it jumps, and bisection finds the jump. The method sees none of these probes.
module nonsmooth_noise
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: error_measure, scales
   use nonsmooth_status, only: need_value, running
   use nonsmooth_termination_constants, only: most_noise, noise_allowance, noise_spread, &
                                              rounding_share
   implicit none
   private
   public :: noise_estimation

   !> A change of f is a jump if it is this many times what the largest slopes allow. Less may be a
   !! steep piece of f that no trial has met.
   real(wp), parameter :: beyond_slopes = 1000
   !> It must lie within this share of the segment, where a wrong subgradient makes little of it.
   real(wp), parameter :: narrow = 1.0_wp/32
   real(wp), parameter :: last_digits = 1.0e-12_wp  !! of x, which a repetition changes
   integer, parameter :: most_probes = 40

   type :: estimation_scalars
      logical :: is_active
      integer :: slot  !! of the cut; 0 for a repetition of the best point
      integer :: probes
      real(wp) :: excess  !! of the cut at the best point
      real(wp) :: most  !! the change of f over the whole segment that the slopes allow
      real(wp) :: ends(2), excesses(2)  !! of the part of it that is left
      real(wp) :: place  !! of this probe
      integer :: status, request  !! of the run, before
      integer :: next_idle  !! the idle step before which no estimation is worth its cost
      integer :: failures  !! estimations that have found no noise
      integer :: bisected, repeated  !! the best points, by their sources, that have been so tested
   end type estimation_scalars

   type :: noise_estimation
      type(estimation_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: pending(:) => null()  !! the point that the method wants
   contains
      procedure, non_overridable :: lay_out, begin, take_probe
   end type noise_estimation

contains

   subroutine lay_out(self, memory, n)
      class(noise_estimation), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%pending, n, "pending_x")
   end subroutine lay_out

   !> After a method's step: ask for a first probe, if there is reason to suspect noise.
   subroutine begin(self, run, scale, idle)
      class(noise_estimation), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      integer, intent(in) :: idle  !! steps without a decrease that mattered
      logical :: has_ended

      if (scale%least_error > 0 .or. run%stated_noise > 0 .or. scale%s%concavity == 0) return
      if (run%sizes%pieces > 0) return  ! they are smooth, so the caller can sample their noise
      has_ended = run%status /= running
      if (.not. has_ended .and. iand(run%request, need_value) == 0) return
      associate (s => self%s)
         if (idle < 2) s%next_idle = 2*2**min(s%failures, 20)
         s%slot = 0
         if (idle >= s%next_idle .or. (has_ended .and. s%bisected /= run%best_source)) then
            s%next_idle = idle + max(1, idle/2)
            call note_hidden_rounding(run, scale)
            call choose_cut(s, run, scale, has_ended .or. idle > run%sizes%n + 10)
         end if
         if (s%slot > 0) then
            s%bisected = run%best_source
            s%ends = [0, 1]
            s%excesses = [s%excess, 0.0_wp]
            s%place = min(s%excess/s%most/(10*beyond_slopes), narrow)
         else if (has_ended .and. s%repeated /= run%best_source .and. may_be_luck(run, scale)) then
            s%repeated = run%best_source
         else
            return
         end if
         s%is_active = .true.
         s%probes = 0
         s%status = run%status
         s%request = run%request
      end associate
      self%pending = run%x
      run%status = running
      run%request = need_value
      call place_probe(self%s, run)
   end subroutine begin

   !> A variable that has gone to 0 keeps digits that f loses, if it adds that variable to a number
   !! of ordinary size. Over such digits f does not jump, but it misses a cut whose slopes it has.
   subroutine note_hidden_rounding(run, scale)
      class(run_state), intent(in) :: run
      type(scales), intent(inout) :: scale
      real(wp) :: hidden, excess
      real(wp), allocatable :: way(:)
      integer :: j

      hidden = rounding_share*sum(scale%largest_slopes*min(run%reach, 1.0_wp))
      if (hidden < scale%tolerance .or. run%cuts%best == 0) return
      if (hidden > most_noise(2)*scale%s%ordinary .or. hidden <= scale%s%proved_noise) return
      allocate (way(run%sizes%n))
      associate (cuts => run%cuts, slopes => run%cuts%subgradients)
         do j = 1, cuts%count
            way(:) = abs(cuts%points(:, j) - run%best_x)
            if (cuts%spreads(j) > 0 .or. sum(scale%largest_slopes*way) > hidden) cycle
            excess = cuts%value_at(j, run%best_x) - run%best_f
            if (sum(abs(slopes(:, j) - slopes(:, cuts%best))*way) > narrow*excess) cycle
            if (.not. excess > scale%rounding) cycle
            scale%s%proved_noise = hidden
            call scale%choose_limits(run, run%best_f)
            exit
         end do
      end associate
   end subroutine note_hidden_rounding

   !> Where f is not Lipschitz, its rounding errors can be far larger than its slopes show, and the
   !! best value is the luckiest of them.
   pure logical function may_be_luck(run, scale)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale

      may_be_luck = scale%nonconvex /= 0 .and. run%full_request() == need_value &
                    .and. .not. scale%s%is_zero
   end function may_be_luck

   !> Of the cuts whose excess could be noise and holds the method up, the steepest.
   subroutine choose_cut(s, run, scale, is_stuck)
      type(estimation_scalars), intent(inout) :: s
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      logical, intent(in) :: is_stuck  !! otherwise an f that is plainly concave is spared
      real(wp) :: least, largest, excess, most
      integer :: j

      associate (magnitude => scale%s%magnitude, cuts => run%cuts)
         least = scale%tolerance*max(1.0_wp, narrow*run%stationarity/run%tol)
         if (run%status /= running .or. scale%noise > 0) then
            least = max(least, scale%limits(error_measure))
         end if
         if (.not. is_stuck) least = max(least, scale%s%concavity*magnitude/noise_spread)
         largest = most_noise(1)*magnitude
         if (scale%s%concavity*magnitude > noise_spread*largest) largest = most_noise(2)*magnitude
         if (least > min(largest, 2*scale%s%concavity*magnitude)) return
         do j = 1, cuts%count
            excess = cuts%value_at(j, run%best_x) - run%best_f
            if (excess < least .or. excess > largest .or. cuts%spreads(j) > 0) cycle
            if (excess < 2*scale%s%concavity*magnitude/noise_spread .and. .not. is_stuck) cycle
            if (is_curvature(run, j, excess)) cycle
            most = sum(scale%largest_slopes*abs(cuts%points(:, j) - run%best_x))
            if (s%slot > 0 .and. excess*s%most <= s%excess*most) cycle
            s%slot = j
            s%excess = excess
            s%most = max(most, tiny(most))
         end do
      end associate
   end subroutine choose_cut

   !> For a quadratic, a cut's excess is half of what the change of the gradient makes on the way.
   pure logical function is_curvature(run, slot, excess)
      class(run_state), intent(in) :: run
      integer, intent(in) :: slot
      real(wp), intent(in) :: excess
      real(wp), parameter :: beyond_quadratic = 0.3_wp

      is_curvature = run%cuts%best > 0
      if (.not. is_curvature) return
      associate (cuts => run%cuts)
         is_curvature = abs(sum((cuts%subgradients(:, slot) - cuts%subgradients(:, cuts%best)) &
                                *(run%best_x - cuts%points(:, slot)))/2 - excess) &
                        <= beyond_quadratic*excess
      end associate
   end function is_curvature

   subroutine place_probe(s, run)
      type(estimation_scalars), intent(in) :: s
      class(run_state), intent(inout) :: run

      if (s%slot == 0) then
         run%x = run%best_x*(1 + last_digits)
      else
         run%x = run%best_x + s%place*(run%cuts%points(:, s%slot) - run%best_x)
      end if
   end subroutine place_probe

   !> run%f is the value at the probe. At the end, the run is as it was before the first.
   subroutine take_probe(self, run, scale, has_found)
      class(noise_estimation), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      logical, intent(out) :: has_found
      real(wp) :: noise
      logical :: is_over

      associate (s => self%s)
         s%probes = s%probes + 1
         noise = 0
         is_over = .true.
         if (s%slot == 0) then
            noise = abs(run%f - run%best_f) - noise_allowance*last_digits*scale%s%widest
         else if (is_finite(run%f)) then
            call bisect(s, run, scale, noise, is_over)
         end if
         has_found = noise > scale%tolerance
         if (has_found) call scale%note_noise(noise, has_found)
         if (s%slot == 0 .and. noise > scale%tolerance .and. .not. has_found) then
            scale%is_uninformative = 1
         end if
         if (.not. is_over) then
            call place_probe(s, run)
            return
         end if
         if (.not. has_found) s%failures = s%failures + 1
         if (.not. has_found) s%next_idle = 2*s%next_idle
         if (has_found) s%repeated = run%best_source
         s%is_active = .false.
         run%status = s%status
         run%request = s%request
      end associate
      run%x = self%pending
   end subroutine take_probe

   !> Keep the part of the segment over which the excess changes most.
   pure subroutine bisect(s, run, scale, noise, is_over)
      type(estimation_scalars), intent(inout) :: s
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(out) :: noise
      logical, intent(out) :: is_over
      real(wp) :: excess, jump
      integer :: side

      excess = run%cuts%value_at(s%slot, run%x) - run%f
      side = minloc(abs(s%excesses - excess), 1)
      if (s%probes == 1 .and. abs(s%excess - excess) > s%excess/4) side = 2
      s%ends(side) = s%place
      s%excesses(side) = excess
      s%place = sum(s%ends)/2
      jump = abs(s%excesses(1) - s%excesses(2))
      noise = 0
      associate (width => s%ends(2) - s%ends(1))
         if (width <= narrow .and. jump > beyond_slopes*width*s%most) noise = max(jump, s%excess)
      end associate
      ! f has too few digits to show a change that must be there.
      if (s%probes == 1 .and. run%f == run%best_f .and. run%cuts%best > 0) then
         if (abs(run%cuts%value_at(run%cuts%best, run%x) - run%f) > scale%rounding) noise = s%excess
      end if
      is_over = noise > 0 .or. jump < s%excess/4 .or. s%probes == most_probes
      if (jump < s%excess/4) noise = 0
   end subroutine bisect

end module nonsmooth_noise
