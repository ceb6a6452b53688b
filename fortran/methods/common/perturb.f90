!> A fresh start near the best point, for when the violations are stationary there.
module nonsmooth_perturb
   use nonsmooth_kinds, only: wp
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_run, only: run_state
   use nonsmooth_status, only: stalled
   implicit none
   private
   public :: perturb

contains

   !> Set run%x, moved in an irregular way by up to this share of each variable's size.
   subroutine perturb(run, share, origin)
      class(run_state), intent(inout) :: run
      real(wp), intent(in) :: share
      real(wp), intent(in), optional :: origin(:)  !! in place of the best point
      real(wp), parameter :: golden = 0.6180339887498949_wp
      real(wp) :: sizes(run%sizes%n), usual, length
      logical :: inside
      integer :: i

      run%x = run%best_x
      if (present(origin)) run%x = origin
      sizes = max(abs(run%x), run%reach)
      usual = merge(maxval(sizes), 1.0_wp, any(sizes > 0))
      do i = 1, run%sizes%n
         length = share*merge(sizes(i), usual, sizes(i) > 0)
         run%x(i) = run%x(i) + length*(modulo(golden*(i + run%iterations), 1.0_wp) - 0.5_wp)
      end do
      call move_to_nearest_point(run%region, run%x, inside)
      if (.not. inside) call run%finish(stalled)
   end subroutine perturb

end module nonsmooth_perturb
