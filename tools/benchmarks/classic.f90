!> The CPU time of a classic driver for each evaluation of a cheap function. classic.py runs it.
!!
!! It reads the driver's name, the problem's number, n and MFV, and prints the seconds and NFV.
module links
   implicit none
   private
   public :: wp, problem, piece, higher, slopes, curvature

   integer, parameter :: wp = kind(1.0d0)
   !> f is a sum over neighbours (a, b) of the higher of two pieces c (a**2 + b**2) + p a + q b + r.
   !! These are (c, p, q, r) for chained LQ, and for chained crescent II.
   real(wp), parameter :: terms(4, 2, 2) = reshape([0, -1, -1, 0, 1, -1, -1, -1, &
                                                    1, 0, -1, 0, -1, 0, 3, 0], [4, 2, 2])
   integer :: problem

contains

   pure real(wp) function piece(k, x)
      integer, intent(in) :: k
      real(wp), intent(in) :: x(2)

      piece = curvature(k)/2*(x(1)**2 + x(2)**2) + terms(2, k, problem)*x(1) &
              + terms(3, k, problem)*x(2) + terms(4, k, problem)
   end function piece

   pure integer function higher(x)
      real(wp), intent(in) :: x(2)

      higher = merge(2, 1, piece(2, x) > piece(1, x))
   end function higher

   pure function slopes(k, x)
      integer, intent(in) :: k
      real(wp), intent(in) :: x(2)
      real(wp) :: slopes(2)

      slopes = curvature(k)*x + terms(2:3, k, problem)
   end function slopes

   pure real(wp) function curvature(k)
      integer, intent(in) :: k

      curvature = 2*terms(1, k, problem)
   end function curvature

end module links

program time_a_driver
   use links, only: wp, problem
   implicit none
   real(wp), parameter :: least_seconds = 0.01_wp
   character(5) :: driver
   integer :: n, mfv, repeats, rounds, k, before(6), nfv, after(2)
   real(wp) :: begun, ended, best
   real(wp), allocatable :: x(:), af(:)
   ! allow(common-block)
   common /stat/ before, nfv, after

   read (*, *) driver, problem, n, mfv
   allocate (x(n), af(2*n))
   best = huge(best)
   repeats = 1
   rounds = 0
   do while (rounds < 5)
      call cpu_time(begun)
      do k = 1, repeats
         call solve()
      end do
      call cpu_time(ended)
      if (ended - begun < least_seconds) then
         repeats = 2*repeats
      else
         best = min(best, (ended - begun)/repeats/nfv)
         rounds = rounds + 1
      end if
   end do
   print *, best, nfv

contains

   !> PMIN needs smooth pieces, so it minimizes the highest of them all in place of the sum.
   subroutine solve()
      integer :: ipar(7), ia(1), na, iterm
      real(wp) :: rpar(9), ra(1), f, gmax

      x = -0.5_wp
      if (problem == 2) x(1::2) = -1.5_wp
      if (problem == 2) x(2::2) = 2
      ipar = [0, 0, 0, 0, 0, mfv, 0]
      rpar = 0
      na = 0
      select case (driver)
      case ("PBUNU")
         call pbunu(n, na, x, ia, ra, ipar, rpar, f, gmax, iterm)
      case ("PNEWU")
         call pnewu(n, na, x, ia, ra, ipar, rpar, f, gmax, 1, iterm)
      case ("PMINU")
         call pminu(n, 2*n - 2, x, af, ia, ra, ipar, rpar, f, gmax, -1, iterm)
      case default
         call pvaru(n, na, x, ra, ipar, rpar, f, gmax, iterm)
      end select
   end subroutine solve

end program time_a_driver

! allow(procedure-not-in-module)
subroutine funder(n, x, f, g)
   use links, only: wp, higher, piece, slopes
   implicit none
   integer, intent(in) :: n
   real(wp), intent(in) :: x(n)
   real(wp), intent(out) :: f, g(n)
   real(wp) :: pair(2)
   integer :: i, k

   f = 0
   g(1) = 0
   do i = 1, n - 1
      k = higher(x(i:i + 1))
      f = f + piece(k, x(i:i + 1))
      pair = slopes(k, x(i:i + 1))
      g(i) = g(i) + pair(1)
      g(i + 1) = pair(2)
   end do
end subroutine funder

! allow(procedure-not-in-module)
subroutine hes(n, x, h)
   use links, only: wp, curvature, higher
   implicit none
   integer, intent(in) :: n
   real(wp), intent(in) :: x(n)
   real(wp), intent(out) :: h(n*(n + 1)/2)
   integer :: i, place

   h = 0
   do i = 1, n - 1
      place = i*(i + 1)/2
      h(place + i + 1) = curvature(higher(x(i:i + 1)))
      h(place) = h(place) + h(place + i + 1)
   end do
end subroutine hes

! allow(procedure-not-in-module)
subroutine fun(n, ka, x, fa)
   use links, only: wp, piece
   implicit none
   integer, intent(in) :: n, ka
   real(wp), intent(in) :: x(n)
   real(wp), intent(out) :: fa

   fa = piece(2 - mod(ka, 2), x((ka + 1)/2))
end subroutine fun

! allow(procedure-not-in-module)
subroutine der(n, ka, x, ga)
   use links, only: wp, slopes
   implicit none
   integer, intent(in) :: n, ka
   real(wp), intent(in) :: x(n)
   real(wp), intent(out) :: ga(n)
   integer :: i

   i = (ka + 1)/2
   ga = 0
   ga(i:i + 1) = slopes(2 - mod(ka, 2), x(i))
end subroutine der
