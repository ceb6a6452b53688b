!> A fresh start near the best point, for when the violations are stationary there.
module nonsmooth_perturb
   use nonsmooth_kinds, only: wp
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_run, only: run_state
   use nonsmooth_status, only: stalled
   implicit none
   private
   public :: perturb, irregular

contains

   !> A sequence between -1/2 and 1/2 that never repeats.
   pure real(wp) function irregular(i)
      integer, intent(in) :: i
      real(wp), parameter :: golden = 0.6180339887498949_wp

      irregular = modulo(golden*i, 1.0_wp) - 0.5_wp
   end function irregular

   !> Set run%x, moved in an irregular way by up to this share of each variable's size.
   subroutine perturb(run, share, origin)
      class(run_state), intent(inout) :: run
      real(wp), intent(in) :: share
      real(wp), intent(in), optional :: origin(:)  !! in place of the best point
      real(wp) :: sizes(run%sizes%n), usual, length
      logical :: inside
      integer :: i

      run%x = run%best_x
      if (present(origin)) run%x = origin
      sizes = max(abs(run%x), run%reach)
      usual = merge(maxval(sizes), 1.0_wp, any(sizes > 0))
      do i = 1, run%sizes%n
         length = share*merge(sizes(i), usual, sizes(i) > 0)
         run%x(i) = run%x(i) + length*irregular(i + run%iterations)
      end do
      call move_to_nearest_point(run%region, run%x, inside)
      if (.not. inside) call run%finish(stalled)
   end subroutine perturb

end module nonsmooth_perturb
