!> The factor of a large positive semidefinite matrix, A = U U' with an upper triangular U.
!!
!! Factorizing is O(n**3), and gives up when the run is interrupted.
module nonsmooth_blocked_factor
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_blocks, only: add_weighted_outers
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_product, add_scaled
   implicit none
   private
   public :: factorize, solve_upper

   integer, parameter :: block_size = 48

contains

   !> A pivot that is lost in rounding is raised to the size of that rounding.
   subroutine factorize(n, a, shares)
      integer, intent(in) :: n
      !> The lower triangle of A, in `tiled` extents; then U in the upper one.
      real(wp), contiguous, intent(inout) :: a(:, :)
      real(wp), allocatable, intent(out) :: shares(:)  !! of each pivot in its diagonal element
      real(wp), allocatable :: panel(:, :), diagonal(:), along(:)
      real(wp) :: least
      integer :: i, j, k, last

      allocate (panel(n, block_size), along(block_size), source=0.0_wp)
      allocate (shares(n), source=1.0_wp)
      diagonal = [(max(a(j, j), tiny(eps)/eps), j=1, n)]
      do last = n, 1, -block_size
         if (is_interrupted(n)) return
         k = min(block_size, last)
         do j = 1, last
            panel(j, :k) = a(last:last - k + 1:-1, j)
         end do
         do i = 1, k
            j = last + 1 - i
            along(:i - 1) = -panel(j, :i - 1)
            call add_product(panel(:, :i - 1), along(:i - 1), panel(:j, i))
            least = 4*n*eps*diagonal(j)
            if (.not. panel(j, i) > least) panel(:j, i) = [spread(0.0_wp, 1, j - 1), least]
            shares(j) = panel(j, i)/diagonal(j)
            panel(:j, i) = panel(:j, i)/sqrt(panel(j, i))
         end do
         along = -1
         call add_weighted_outers(last - k, panel, along(:k), a)
         do i = 1, k
            a(:last + 1 - i, last + 1 - i) = panel(:last + 1 - i, i)
         end do
      end do
   end subroutine factorize

   !> x = inverse(U) x, with as much of U as x is long.
   pure subroutine solve_upper(u, x)
      real(wp), contiguous, intent(in) :: u(:, :)
      real(wp), contiguous, intent(inout) :: x(:)
      integer :: j

      do j = size(x), 1, -1
         x(j) = x(j)/u(j, j)
         call add_scaled(-x(j), u(:j - 1, j), x(:j - 1))
      end do
   end subroutine solve_upper

end module nonsmooth_blocked_factor
