!> The check for saddles, maxima and plateaus, where a subgradient of 0 passes any test at one
!! point.
!!
!! Variables that have never had a slope are moved at random. If that shows concavity, or if the run
!! has never left its start, the method starts again from there as if it knew no better point. It
!! either finds a lower one, or is sent back.
module nonsmooth_saddle
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_outcomes, only: probing, refuted, undecided, verified
   use nonsmooth_perturb, only: perturb
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: error_measure, scales
   implicit none
   private
   public :: saddle_check

   !> The moves, over the variables' sizes. A longer one is made where f has not changed.
   real(wp), parameter :: shares(3) = [0.1_wp, 3.0_wp, 100.0_wp]
   integer, parameter :: most_probes = 4

   type :: saddle_scalars
      logical :: is_active, has_checked
      integer :: probes, share
      real(wp) :: checked_f
   end type saddle_scalars

   type :: saddle_check
      type(saddle_scalars), pointer :: s => null()
      integer, pointer :: is_flat => null()  !! 1: f was constant around the point that was checked
   contains
      procedure, non_overridable :: lay_out, is_due, begin, take_probe
   end type saddle_check

contains

   subroutine lay_out(self, memory)
      class(saddle_check), intent(inout) :: self
      type(arena), intent(inout) :: memory

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%is_flat, "is_flat")
   end subroutine lay_out

   !> The best point may be stationary only by symmetry, and has not been checked.
   pure logical function is_due(self, run, scale)
      class(saddle_check), intent(in) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale

      is_due = run%stated_convex == 0 .and. .not. scale%has_fallen_to_zero(run)
      if (self%s%has_checked) then
         is_due = is_due .and. self%s%checked_f - run%best_f > scale%limits(error_measure)
      end if
      if (is_due) is_due = any(suspects(run, scale))
   end function is_due

   !> Nothing is known of f but that it is stationary here.
   pure logical function is_stuck(run, scale)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale

      is_stuck = scale%nonconvex /= 0 .or. scale%least_error > 0 .or. run%sizes%nonlinear > 0
      is_stuck = is_stuck .and. abs(run%first_f - run%best_f) <= scale%limits(error_measure)
      if (run%cuts%best > 0) then
         is_stuck = is_stuck .or. all(run%cuts%subgradients(:, run%cuts%best) == 0)
      end if
   end function is_stuck

   pure function suspects(run, scale)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      logical :: suspects(run%sizes%n)

      suspects = is_stuck(run, scale)
      suspects = suspects .or. (scale%largest_slopes == 0 .and. run%best_x == run%first_x)
      if (run%region%bounded) suspects = suspects .and. run%region%lower < run%region%upper
   end function suspects

   subroutine begin(self, run, scale, outcome)
      class(saddle_check), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      integer, intent(out) :: outcome

      self%s = saddle_scalars(.false., .false., probes=0, share=1, checked_f=run%best_f)
      self%is_flat = 0
      call go_on(self, run, scale, probing, outcome)
   end subroutine begin

   !> The run holds the answer at the probe.
   subroutine take_probe(self, run, scale, is_finite, outcome)
      class(saddle_check), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      logical, intent(in) :: is_finite
      integer, intent(out) :: outcome
      real(wp) :: rise, excess
      integer :: next

      next = merge(verified, probing, self%s%probes == most_probes)
      if (.not. is_finite) then
         if (self%is_flat /= 0 .or. run%withheld /= 0) next = verified
         if (self%s%probes == most_probes .and. self%is_flat == 0) next = undecided
      else if (run%f == run%best_f .and. all(run%g == 0 .or. run%x == run%best_x)) then
         if (is_stuck(run, scale) .and. self%s%share < size(shares)) then
            self%is_flat = 1
            self%s%share = self%s%share + 1
         else
            next = verified
         end if
      else
         rise = run%f - run%best_f
         excess = rise + dot_product(run%g, run%best_x - run%x)
         if (is_stuck(run, scale) .or. max(-rise, excess) > scale%limits(error_measure)) then
            call run%set_best_aside()
            next = refuted
         end if
      end if
      call go_on(self, run, scale, next, outcome)
   end subroutine take_probe

   subroutine go_on(self, run, scale, next, outcome)
      type(saddle_check), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      integer, intent(in) :: next
      integer, intent(out) :: outcome

      outcome = next
      self%s%is_active = outcome == probing
      self%s%has_checked = outcome == verified .or. outcome == refuted
      if (outcome /= probing) return
      self%s%probes = self%s%probes + 1
      call perturb(run, shares(self%s%share), among=suspects(run, scale), draw=self%s%probes)
   end subroutine go_on

end module nonsmooth_saddle
