!> The scaled BFGS update of a matrix B that is held as its factors L D L'.
!!
!! Each rank-one change costs O(n**2): Gill, Murray and Saunders, Math. Comp. 29 (1975).
module nonsmooth_factored_bfgs
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: add_scaled, dot, solve_lower
   implicit none
   private
   public :: update_rules, update_metric, set_diagonal, add_square, multiply_factored
   public :: never_scaled, scaled_when_fresh, scaled_with_control
   public :: updated, same_gradient, too_flat, no_step

   ! MET of the reports.
   integer, parameter :: never_scaled = 1, scaled_when_fresh = 2, scaled_with_control = 3

   ! How an update ends: ITERH of the reports. All but the first leave B as it was.
   integer, parameter :: updated = 0, same_gradient = 1, too_flat = 2, no_step = 3

   !> As declared, these are the published rules. Curvatures are shares of s'Bs.
   type :: update_rules
      integer :: scaling = scaled_with_control
      logical :: corrects = .false.  !! too little curvature is corrected (Powell), not skipped
      real(wp) :: least_curvature = 1.0e-4_wp
      real(wp) :: corrected_curvature = 0.1_wp
      real(wp) :: least_factor = 0.5_wp, greatest_factor = 4  !! of a controlled scaling
   end type update_rules

contains

   !> B = (B + gamma y y'/s'y - Bs (Bs)'/s'Bs)/gamma, for a step s that changed the gradient by y.
   pure subroutine update_metric(factors, rules, fresh, s, y, b_times_s, curvature, outcome)
      real(wp), contiguous, intent(inout) :: factors(:, :)
      type(update_rules), intent(in) :: rules
      logical, intent(in) :: fresh  !! B has not been updated since it was last restarted
      real(wp), contiguous, intent(inout) :: s(:)  !! destroyed by an update
      real(wp), contiguous, intent(inout) :: y(:)  !! replaced by its correction
      real(wp), contiguous, intent(in) :: b_times_s(:)
      real(wp), intent(in) :: curvature  !! s'Bs
      integer, intent(out) :: outcome
      real(wp) :: seen, share, gamma
      logical :: scales
      integer :: i

      scales = rules%scaling >= scaled_with_control &
               .or. (fresh .and. rules%scaling == scaled_when_fresh)
      seen = dot(s, y)
      if (scales .and. .not. rules%corrects .and. all(y == 0)) then
         outcome = same_gradient
      else if (.not. curvature > 0) then
         outcome = no_step
      else if (seen > rules%least_curvature*curvature .or. rules%corrects) then
         outcome = updated
      else
         outcome = too_flat
      end if
      if (outcome /= updated) return

      if (seen <= rules%least_curvature*curvature) then
         share = (1 - rules%corrected_curvature)*curvature/(curvature - seen)
         y = b_times_s + share*(y - b_times_s)
         seen = curvature + share*(seen - curvature)
      end if
      gamma = curvature/seen
      if (.not. fresh) then
         scales = scales .and. gamma >= rules%least_factor .and. gamma <= rules%greatest_factor
      end if
      if (.not. scales) gamma = 1

      s = sqrt(gamma/seen)*y
      call add_square(factors, s)
      s = b_times_s/sqrt(curvature)
      call subtract_square(factors, s)
      do i = 1, size(s)
         factors(i, i) = factors(i, i)/gamma
      end do
   end subroutine update_metric

   !> B = a diagonal matrix, by default the identity.
   pure subroutine set_diagonal(factors, diagonal)
      real(wp), contiguous, intent(out) :: factors(:, :)
      real(wp), intent(in), optional :: diagonal(:)
      integer :: i

      factors = 0
      do i = 1, size(factors, 2)
         factors(i, i) = 1
         if (present(diagonal)) factors(i, i) = diagonal(i)
      end do
   end subroutine set_diagonal

   !> B = B + v v', by rotations without square roots. The vector is destroyed.
   pure subroutine add_square(factors, v)
      real(wp), contiguous, intent(inout) :: factors(:, :), v(:)
      real(wp) :: weight, w, pivot, kept, taken, old
      integer :: i, j

      weight = 1
      do j = 1, size(v)
         w = v(j)
         pivot = factors(j, j) + weight*w*w
         kept = factors(j, j)/pivot
         taken = weight*w/pivot
         factors(j, j) = pivot
         weight = weight*kept
         !$omp simd private(old)
         do i = j + 1, size(v)
            old = factors(i, j)
            factors(i, j) = kept*old + taken*v(i)
            v(i) = v(i) - w*old
         end do
      end do
   end subroutine add_square

   !> B = B - v v'. D stays positive whatever the rounding. The vector is destroyed.
   pure subroutine subtract_square(factors, v)
      real(wp), contiguous, intent(inout) :: factors(:, :), v(:)
      real(wp), parameter :: least_remainder = 1.0e-8_wp
      real(wp) :: remainder, w, taken, old
      integer :: i, j

      call solve_lower(factors, v, unit=.true.)
      remainder = 1
      do j = 1, size(v)
         remainder = remainder - v(j)**2/factors(j, j)
      end do
      if (.not. remainder > 0) remainder = least_remainder
      do j = size(v), 1, -1
         w = v(j)
         taken = w/(factors(j, j)*remainder)
         old = remainder
         remainder = remainder + w*w/factors(j, j)
         factors(j, j) = factors(j, j)*(old/remainder)
         !$omp simd private(old)
         do i = j + 1, size(v)
            old = factors(i, j)
            factors(i, j) = old - taken*v(i)
            v(i) = v(i) + w*old
         end do
      end do
   end subroutine subtract_square

   !> image = B s, and curvature = s'Bs.
   pure subroutine multiply_factored(factors, s, image, curvature)
      real(wp), contiguous, intent(in) :: factors(:, :), s(:)
      real(wp), contiguous, intent(out) :: image(:)
      real(wp), intent(out) :: curvature
      real(wp) :: along
      integer :: j

      curvature = 0
      do j = size(s), 1, -1
         along = s(j) + dot(factors(j + 1:, j), s(j + 1:))
         image(j) = factors(j, j)*along
         curvature = curvature + image(j)*along
         call add_scaled(factors(j, j)*along, factors(j + 1:, j), image(j + 1:))
      end do
   end subroutine multiply_factored

end module nonsmooth_factored_bfgs
