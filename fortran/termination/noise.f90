!> Noticing that the values of f are inexact, from the trial points themselves.
!!
!! Inexact values mislead a method, so it shortens its steps. A wrong subgradient or a concave f
!! then misleads less in proportion, while noise stays as large. That tells them apart.
module nonsmooth_noise
   use nonsmooth_kinds, only: wp
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: scales
   implicit none
   private
   public :: noise_watch

   integer, parameter :: remembered = 8

   !> The last changes of f, and the most that the slopes allowed for each.
   type :: noise_watch
      real(wp) :: sizes(remembered) = 0, bounds(remembered) = 0
   contains
      procedure, non_overridable :: compare
   end type noise_watch

contains

   !> The trial point, and an earlier best point.
   subroutine compare(self, run, scale, slot)
      class(noise_watch), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(inout) :: scale
      integer, intent(in) :: slot
      real(wp), parameter :: beyond = 3, shorter = 10
      !> No wrong subgradient matters over a step that changes the terms of f by this share.
      real(wp), parameter :: tiny_step = 1.0e-11_wp
      real(wp) :: change, here, there, most, noise
      logical :: is_tiny, is_credible

      call predict_change(run%x, run%g, run%cuts%points(:, slot), run%cuts%subgradients(:, slot), &
                          scale%largest_slopes, here, there, most)
      change = abs(run%f - run%cuts%values(slot))
      is_tiny = most <= tiny_step*scale%s%widest
      noise = 0
      if (change == 0) then  ! f has too few digits to show a change that must be there
         if ((here > 0) .eqv. (there > 0)) noise = min(abs(here), abs(there))
      else if (change > beyond*most) then
         if (is_tiny .or. any(self%bounds > shorter*most .and. self%sizes < beyond*change)) then
            noise = change - most
         end if
      end if
      self%sizes = [change, self%sizes(:remembered - 1)]
      self%bounds = [most, self%bounds(:remembered - 1)]
      if (noise == 0) return
      call scale%note_noise(noise, run%best_f, is_credible)
      if (is_tiny .and. .not. is_credible) scale%is_blind = 1
   end subroutine compare

   pure subroutine predict_change(x, g, other_x, other_g, slopes, here, there, most)
      real(wp), contiguous, intent(in) :: x(:), g(:), other_x(:), other_g(:), slopes(:)
      real(wp), intent(out) :: here, there, most  !! by g, by other_g, and by the slopes
      integer :: i

      here = 0
      there = 0
      most = 0
      !$omp simd reduction(+:here, there, most)
      do i = 1, size(x)
         here = here + g(i)*(x(i) - other_x(i))
         there = there + other_g(i)*(x(i) - other_x(i))
         most = most + slopes(i)*abs(x(i) - other_x(i))
      end do
   end subroutine predict_change

end module nonsmooth_noise
