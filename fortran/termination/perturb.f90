!> Irregular moves from the best point, the same in every run.
module nonsmooth_perturb
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_run, only: run_state
   use nonsmooth_status, only: stalled
   implicit none
   private
   public :: perturb, irregular, random_sign

contains

   !> A sequence between -1/2 and 1/2 that never repeats.
   pure real(wp) function irregular(i)
      integer, intent(in) :: i
      real(wp), parameter :: golden = 0.6180339887498949_wp

      irregular = modulo(golden*i, 1.0_wp) - 0.5_wp
   end function irregular

   !> 1 or -1, by a hash in which the draws and the variables are independent of each other.
   pure real(wp) function random_sign(variable, draw)
      integer, intent(in) :: variable, draw
      integer(int64), parameter :: prime = 2147483647, factor = 48271
      integer(int64) :: hash
      integer :: round

      hash = modulo(variable + factor**2*modulo(int(draw, int64), prime), prime)
      do round = 1, 3
         hash = modulo(factor*ieor(hash, ishft(hash, -13)) + variable, prime)
      end do
      random_sign = merge(1, -1, btest(hash, 11))
   end function random_sign

   !> Set run%x, moved in an irregular way by up to this share of each variable's size.
   subroutine perturb(run, share, origin, among, draw)
      class(run_state), intent(inout) :: run
      real(wp), intent(in) :: share
      real(wp), intent(in), optional :: origin(:)  !! in place of the best point
      logical, intent(in), optional :: among(:)  !! the variables to move
      integer, intent(in), optional :: draw  !! of random signs, which turn back at a bound
      real(wp) :: sizes(run%sizes%n), usual, length
      logical :: inside
      integer :: i

      run%x = run%best_x
      if (present(origin)) run%x = origin
      sizes = max(abs(run%x), run%reach)
      usual = merge(maxval(sizes), 1.0_wp, any(sizes > 0))
      do i = 1, run%sizes%n
         length = share*merge(sizes(i), usual, sizes(i) > 0)
         if (present(among)) length = merge(length, 0.0_wp, among(i))
         if (.not. present(draw)) then
            length = length*irregular(i + run%iterations)
         else
            length = length*(1 + irregular(i))*random_sign(i, draw)/2
            if (run%region%bounded) then
               if (run%x(i) == merge(run%region%upper(i), run%region%lower(i), length > 0)) then
                  length = -length
               end if
            end if
         end if
         run%x(i) = run%x(i) + length
      end do
      call move_to_nearest_point(run%region, run%x, inside)
      if (.not. inside) run%x = run%best_x
      if (.not. (inside .or. present(draw))) call run%finish(stalled)
   end subroutine perturb

end module nonsmooth_perturb
