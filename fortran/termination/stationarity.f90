!> The one test behind `success`: weighted cuts from near the best point nearly cancel.
!!
!! It uses the points, the values and the subgradients, and nothing of a method's metric.
module nonsmooth_verdict
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_feasibility, only: limit_of
   use nonsmooth_kernels, only: add_scaled
   use nonsmooth_run, only: run_state
   use nonsmooth_yardstick, only: error_measure, radius_limit, radius_measure, slope_measure
   implicit none
   private
   public :: judge, choose_scales, cut_error, constraint_error, cut_radius, radius_error

contains

   !> The driver keeps the unit of f and the limits up to date; the variables' units cost more.
   subroutine choose_scales(run)
      type(run_state), intent(inout) :: run

      call run%yardstick%choose_x_scale(run%first_x, run%best_x, run%reach)
   end subroutine choose_scales

   !> How far a cut of f misses it at the best point.
   pure real(wp) function cut_error(run, slot) result(error)
      type(run_state), intent(in) :: run
      integer, intent(in) :: slot

      error = abs(run%best_f - run%cuts%value_at(slot, run%best_x))
   end function cut_error

   !> How far a constraint's cut misses it at the best point, plus the room left on that side.
   pure real(wp) function constraint_error(run, slot, side) result(error)
      type(run_state), intent(in) :: run
      integer, intent(in) :: slot, side

      associate (k => run%constraint_cuts%owners(slot))
         error = abs(run%best_constraints(k) - run%constraint_cuts%value_at(slot, run%best_x)) &
                 + max(side*(limit_of(run, k, side) - run%best_constraints(k)), 0.0_wp)
      end associate
   end function constraint_error

   !> How far from the best point a cut was taken, in the variables' units.
   pure real(wp) function cut_radius(run, cuts, slot) result(radius)
      type(run_state), intent(in) :: run
      type(cut_store), intent(in) :: cuts
      integer, intent(in) :: slot
      integer :: i

      radius = 0
      !$omp simd reduction(max:radius)
      do i = 1, run%sizes%n
         radius = max(radius, abs(cuts%points(i, slot) - run%best_x(i))/run%yardstick%x_scale(i))
      end do
      radius = radius + cuts%spreads(slot)
   end function cut_radius

   !> The error that uses as much of its limit as the radius of this cut of f does of its own.
   pure real(wp) function radius_error(run, slot) result(error)
      type(run_state), intent(in) :: run
      integer, intent(in) :: slot

      associate (limits => run%yardstick%limits)
         error = limits(error_measure)*cut_radius(run, run%cuts, slot)/limits(radius_measure)
      end associate
   end function radius_error

   !> Test the weights and multipliers that the run holds.
   subroutine judge(run, passed)
      type(run_state), intent(inout) :: run
      logical, intent(out) :: passed
      integer :: j

      call choose_scales(run)
      associate (y => run%yardstick, cuts => run%cuts)
         y%residual = 0
         y%measures = 0
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            call add_scaled(cuts%weights(j), cuts%subgradients(:, j), y%residual)
            call add(run, error_measure, cuts%weights(j)*cut_error(run, j))
            call add(run, radius_measure, cuts%weights(j)*cut_radius(run, cuts, j))
         end do
         call add_region(run)
         call add_constraints(run)
         y%measures(slope_measure) = sum(abs(y%residual)*y%x_scale)
         passed = all(y%measures <= y%limits) .and. run%best_violation == 0 &
                  .and. abs(sum(cuts%weights(:cuts%count)) - 1) <= sqrt(eps)
         if (run%needs%watches_concavity .or. .not. passed) return
         if (y%measures(radius_measure) > radius_limit(run%tol, .true.)) then
            passed = .not. shows_concavity(run)
            if (passed) return
            y%nonconvex = 1
            y%limits(radius_measure) = radius_limit(run%tol, .true.)
         end if
      end associate
   end subroutine judge

   !> Far cuts count only for a convex f. So each stored cut must lie below f at the other cuts'
   !! points, for as many pairs as a fixed amount of work allows.
   pure logical function shows_concavity(run) result(shows)
      type(run_state), intent(in) :: run
      integer, parameter :: most_work = 2000000
      real(wp), parameter :: rounding = 1.0e-10_wp
      real(wp) :: above
      integer :: j, k, m

      shows = .false.
      associate (cuts => run%cuts, y => run%yardstick)
         m = min(cuts%count, int(sqrt(real(most_work/run%sizes%n, wp))))
         do k = 1, m
            if (cuts%spreads(k) > 0 .or. cuts%values(k) - run%best_f > y%f_scale) cycle
            do j = 1, m
               above = cuts%value_at(j, cuts%points(:, k)) - cuts%values(k)
               shows = above > y%limits(error_measure) + rounding*abs(cuts%values(j)) &
                       .and. cuts%values(j) - run%best_f <= y%f_scale
               if (shows) return
            end do
         end do
      end associate
   end function shows_concavity

   subroutine add(run, measure, amount)
      type(run_state), intent(inout) :: run
      integer, intent(in) :: measure
      real(wp), intent(in) :: amount

      run%yardstick%measures(measure) = run%yardstick%measures(measure) + amount
   end subroutine add

   subroutine add_region(run)
      type(run_state), intent(inout) :: run
      integer :: j

      associate (residual => run%yardstick%residual, region => run%region)
         do j = 1, size(run%bound_multipliers)
            residual(j) = residual(j) + run%bound_multipliers(j)
            call add(run, error_measure, slackness(run%bound_multipliers(j), region%lower(j), &
                                                   run%best_x(j), region%upper(j)))
         end do
         call region%add_rows(run%row_multipliers, residual)
         do j = 1, region%rows
            call add(run, error_measure, slackness(run%row_multipliers(j), region%row_lower(j), &
                                                   region%row_product(j, run%best_x), &
                                                   region%row_upper(j)))
         end do
      end associate
   end subroutine add_region

   !> Their cuts' radii count by their shares in the residual, which are in the units of f.
   subroutine add_constraints(run)
      type(run_state), intent(inout) :: run
      real(wp) :: force, total, radius
      integer :: j

      total = 0
      radius = 0
      associate (y => run%yardstick, cuts => run%constraint_cuts)
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            call add_scaled(cuts%weights(j), cuts%subgradients(:, j), y%residual)
            call add(run, error_measure, abs(cuts%weights(j)) &
                     *constraint_error(run, j, merge(1, -1, cuts%weights(j) > 0)))
            force = abs(cuts%weights(j))*sum(abs(cuts%subgradients(:, j))*y%x_scale)
            total = total + force
            radius = radius + force*cut_radius(run, cuts, j)
         end do
         call add(run, radius_measure, radius/max(total, y%f_scale))
      end associate
   end subroutine add_constraints

   !> A multiplier times the room left to the limit that it belongs to.
   pure real(wp) function slackness(multiplier, lower, value, upper)
      real(wp), intent(in) :: multiplier, lower, value, upper

      slackness = 0
      if (multiplier == 0) return
      slackness = max(multiplier*(merge(upper, lower, multiplier > 0) - value), 0.0_wp)
   end function slackness

end module nonsmooth_verdict
