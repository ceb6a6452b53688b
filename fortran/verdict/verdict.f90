!> The one test behind `success`: weighted cuts from near the best point nearly cancel.
module nonsmooth_verdict
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_cuts, only: objective
   use nonsmooth_kernels, only: add_product, add_scaled
   use nonsmooth_run, only: run_state
   implicit none
   private
   public :: judge, choose_scales, cut_error, cut_radius, error_measure, slope_measure
   public :: radius_measure

   integer, parameter :: error_measure = 1, slope_measure = 2, radius_measure = 3

contains

   !> The units of f and of each variable, and the limits on the three measures.
   subroutine choose_scales(run)
      type(run_state), intent(inout) :: run
      real(wp) :: rounding
      integer :: i

      associate (y => run%yardstick, drop => max(run%first_f - run%best_f, 0.0_wp))
         y%f_scale = min(abs(run%best_f), drop) + drop/100
         if (y%f_scale == 0) y%f_scale = sum(y%largest_slopes*max(abs(run%best_x), eps))/100
         rounding = 16*eps*abs(run%best_f)
         y%f_scale = max(y%f_scale, rounding/run%tol, sqrt(tiny(eps)))
         do i = 1, run%sizes%n
            y%x_scale(i) = max(abs(run%best_x(i)), abs(run%best_x(i) - run%first_x(i)))
            if (y%largest_slopes(i) > 0) then
               y%x_scale(i) = max(y%x_scale(i), y%f_scale/y%largest_slopes(i))
            end if
            if (y%x_scale(i) == 0) y%x_scale(i) = 1
         end do
         y%limits(error_measure) = run%tol*y%f_scale
         y%limits(slope_measure) = sqrt(run%tol)*y%f_scale/3
         y%limits(radius_measure) = 10*sqrt(run%tol)
      end associate
   end subroutine choose_scales

   !> How far a cut misses f, or the limit that its weight's sign names, at the best point.
   pure real(wp) function cut_error(run, slot) result(error)
      type(run_state), intent(in) :: run
      integer, intent(in) :: slot
      real(wp) :: level

      associate (owner => run%cuts%owners(slot))
         if (owner == objective) then
            level = run%best_f
         else
            level = merge(run%constraint_upper(owner), run%constraint_lower(owner), &
                          run%cuts%weights(slot) > 0)
         end if
      end associate
      error = abs(level - run%cuts%value_at(slot, run%best_x))
   end function cut_error

   !> How far from the best point a cut was taken, in the variables' units.
   pure real(wp) function cut_radius(run, slot) result(radius)
      type(run_state), intent(in) :: run
      integer, intent(in) :: slot

      radius = maxval(abs(run%cuts%points(:, slot) - run%best_x)/run%yardstick%x_scale)
      if (run%cuts%spreads(slot) > 0) then
         radius = radius + run%cuts%spreads(slot)/norm2(run%yardstick%x_scale)
      end if
   end function cut_radius

   !> Test the weights and multipliers that the run holds.
   subroutine judge(run, passed)
      type(run_state), intent(inout) :: run
      logical, intent(out) :: passed
      real(wp) :: error, radius, total
      integer :: j

      call choose_scales(run)
      associate (y => run%yardstick, cuts => run%cuts, region => run%region)
         y%residual = 0
         error = 0
         radius = 0
         total = 0
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            call add_scaled(cuts%weights(j), cuts%subgradients(:, j), y%residual)
            error = error + abs(cuts%weights(j))*cut_error(run, j)
            if (cuts%owners(j) /= objective) cycle
            radius = radius + cuts%weights(j)*cut_radius(run, j)
            total = total + cuts%weights(j)
         end do
         do j = 1, size(run%bound_multipliers)
            y%residual(j) = y%residual(j) + run%bound_multipliers(j)
            error = error + slackness(run%bound_multipliers(j), region%lower(j), run%best_x(j), &
                                      region%upper(j))
         end do
         if (region%rows > 0) call add_product(region%normals, run%row_multipliers, y%residual)
         do j = 1, region%rows
            error = error + slackness(run%row_multipliers(j), region%row_lower(j), &
                                      dot_product(region%normals(:, j), run%best_x), &
                                      region%row_upper(j))
         end do
         y%measures(error_measure) = error
         y%measures(slope_measure) = sum(abs(y%residual)*y%x_scale)
         y%measures(radius_measure) = radius
         passed = all(y%measures <= y%limits) .and. abs(total - 1) <= sqrt(eps) &
                  .and. run%best_violation == 0
      end associate
   end subroutine judge

   !> A multiplier times the distance to the limit that it belongs to.
   pure real(wp) function slackness(multiplier, lower, value, upper)
      real(wp), intent(in) :: multiplier, lower, value, upper

      slackness = 0
      if (multiplier /= 0) slackness = abs(multiplier*(merge(upper, lower, multiplier > 0) - value))
   end function slackness

end module nonsmooth_verdict
