!> Noticing that f is not convex: some cut lies above it.
module nonsmooth_concavity
   use nonsmooth_kinds, only: wp
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: error_measure, radius_measure, scales
   use nonsmooth_termination_constants, only: concavity_share, noise_allowance, noise_spread
   implicit none
   private
   public :: compare_heights, compare_with_cut, compare_all_cuts

contains

   !> The one test. Values far above the best have rounding errors to match, and prove nothing.
   subroutine compare_heights(scale, heights, values, errors, f)
      type(scales), intent(inout) :: scale
      real(wp), intent(in) :: heights(:)  !! of some cuts, at a point
      real(wp), intent(in) :: values(:)  !! of those cuts, at their own points
      real(wp), intent(in) :: errors(:)  !! by which they are known to be uncertain
      real(wp), intent(in) :: f  !! at that point
      real(wp) :: excess, magnitude
      real(wp) :: slope_error  ! the share by which finite differences may miss a change of f
      logical :: is_shown
      integer :: j

      is_shown = .false.
      slope_error = sqrt(scale%least_error/max(scale%f_scale, scale%least_error, tiny(f)))
      do j = 1, size(heights)
         excess = heights(j) - f - noise_allowance*errors(j) &
                  - concavity_share*(abs(f) + abs(values(j))) &
                  - noise_allowance*slope_error*(abs(f - values(j)) + scale%f_scale*slope_error)
         if (.not. excess > scale%rounding) cycle
         if (.not. concavity_share*(values(j) - f) < scale%f_scale) cycle
         magnitude = max(abs(f), abs(values(j)), scale%s%magnitude, tiny(f))
         scale%s%concavity = max(scale%s%concavity, excess/magnitude)
         is_shown = is_shown .or. excess > max(scale%limits(error_measure), &
                                               noise_spread*scale%s%proved_noise)
      end do
      if (.not. is_shown) return
      scale%nonconvex = 1
      scale%limits(radius_measure) = scale%radius_limit(.true.)
   end subroutine compare_heights

   !> Two stored cuts, each at the other's point. A mean of cuts has no value of f there.
   subroutine compare_with_cut(scale, run, j, k)
      type(scales), intent(inout) :: scale
      class(run_state), intent(in) :: run
      integer, intent(in) :: j, k

      call one_way(j, k)
      call one_way(k, j)

   contains

      subroutine one_way(cut, point)
         integer, intent(in) :: cut, point

         associate (cuts => run%cuts)
            if (cuts%spreads(point) > 0) return
            call compare_heights(scale, [cuts%value_at(cut, cuts%points(:, point))], &
                                 cuts%values(cut:cut), cuts%errors(cut:cut), cuts%values(point))
         end associate
      end subroutine one_way

   end subroutine compare_with_cut

   !> As many pairs as a fixed amount of work allows.
   subroutine compare_all_cuts(scale, run)
      type(scales), intent(inout) :: scale
      class(run_state), intent(in) :: run
      integer, parameter :: most_work = 2000000
      integer :: j, k

      do k = 2, min(run%cuts%count, int(sqrt(real(most_work/run%sizes%n, wp))))
         do j = 1, k - 1
            if (scale%nonconvex == 0) call compare_with_cut(scale, run, j, k)
         end do
      end do
   end subroutine compare_all_cuts

end module nonsmooth_concavity
