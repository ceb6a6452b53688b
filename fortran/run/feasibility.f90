!> What counts as satisfying a nonlinear constraint, and how violations compare.
module nonsmooth_feasibility
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_kernels, only: all_finite, columns_finite
   use nonsmooth_polyhedron, only: is_limit
   use nonsmooth_run, only: run_state
   implicit none
   private
   public :: excess_of, nearer_side, limit_of, violation_of, penalty_of
   public :: slack_at_trial, violation_at_trial, adopt_slacks, choose_units, constraints_are_finite

   !> A constraint holds if it is violated by at most this share of the terms in its value...
   real(wp), parameter :: slack_share = 1.0e-10_wp
   !> ...and by at most this much in the caller's own units, unless rounding alone does more.
   real(wp), parameter :: largest_slack = 1.0e-8_wp

contains

   !> At the trial point, with their Jacobian.
   pure logical function constraints_are_finite(run) result(finite)
      class(run_state), intent(in) :: run

      finite = all_finite(run%constraints) .and. columns_finite(run%constraint_jacobian)
   end function constraints_are_finite

   !> How far a value of constraint k lies beyond its limits; negative between them.
   pure real(wp) function excess_of(run, k, value) result(excess)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: value

      excess = max(run%constraint_lower(k) - value, value - run%constraint_upper(k), -huge(value))
      if (.not. is_finite(value)) excess = huge(excess)
   end function excess_of

   !> 1 if a value of constraint k is nearer to the upper limit or beyond it, else -1.
   pure integer function nearer_side(run, k, value) result(side)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: value

      side = merge(-1, 1, run%constraint_lower(k) - value > value - run%constraint_upper(k))
   end function nearer_side

   pure real(wp) function limit_of(run, k, side) result(limit)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k, side

      limit = merge(run%constraint_upper(k), run%constraint_lower(k), side > 0)
   end function limit_of

   !> The greatest violation of a nonlinear constraint in its unit; 0 if all are within their slack.
   pure real(wp) function violation_of(run, values) result(violation)
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: values(:)
      integer :: k

      violation = 0
      do k = 1, size(values)
         violation = max(violation, scaled_excess(run, k, values(k), run%constraint_slack(k)))
      end do
   end function violation_of

   !> The same for the trial point, with the slacks that its own Jacobian gives.
   pure real(wp) function violation_at_trial(run) result(violation)
      class(run_state), intent(in) :: run
      integer :: k

      violation = 0
      do k = 1, run%sizes%nonlinear
         if (excess_of(run, k, run%constraints(k)) <= 0) cycle
         violation = max(violation, &
                         scaled_excess(run, k, run%constraints(k), slack_at_trial(run, k)))
      end do
   end function violation_at_trial

   pure real(wp) function scaled_excess(run, k, value, slack) result(excess)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: value, slack

      excess = excess_of(run, k, value)
      if (excess <= slack) then
         excess = 0
      else if (excess < huge(excess)) then
         excess = min(excess/run%constraint_unit(k), huge(excess))
      end if
   end function scaled_excess

   !> The slack of constraint k, from its gradient at the trial point.
   pure real(wp) function slack_at_trial(run, k) result(slack)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp) :: limit, terms, rounding

      limit = limit_of(run, k, nearer_side(run, k, run%constraints(k)))
      terms = sum(abs(run%constraint_jacobian(:, k)*run%x))
      if (is_limit(limit)) terms = terms + abs(limit)
      ! Terms that vanish at the point still leave the rounding errors of the way there.
      rounding = 8*eps*max(terms, sum(abs(run%constraint_jacobian(:, k))*run%reach))
      slack = max(min(slack_share*terms, largest_slack), rounding)
      if (.not. is_finite(slack)) slack = 0
   end function slack_at_trial

   !> The trial point, which has its Jacobian, is the best one.
   subroutine adopt_slacks(run)
      class(run_state), intent(inout) :: run
      integer :: k

      do k = 1, run%sizes%nonlinear
         run%constraint_slack(k) = slack_at_trial(run, k)
      end do
      run%best_violation = violation_of(run, run%best_constraints)
   end subroutine adopt_slacks

   !> A constraint's unit is its distance from its limit plus its change over a step as long as x.
   !! The gradient alone would not do: that of a ball vanishes at the centre.
   subroutine choose_units(run)
      class(run_state), intent(inout) :: run
      real(wp) :: unit, length
      integer :: k

      length = norm2(run%x)
      if (length == 0) length = 1
      do k = 1, run%sizes%nonlinear
         unit = abs(excess_of(run, k, run%constraints(k))) &
                + length*norm2(run%constraint_jacobian(:, k))
         if (unit > 0 .and. unit < huge(unit)) run%constraint_unit(k) = unit
      end do
   end subroutine choose_units

   !> Twice what f gains, by the present multipliers, from the violations in `values`. Added to f,
   !! it keeps a point from being the best merely because it uses up the slack.
   pure real(wp) function penalty_of(run, values) result(penalty)
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: values(:)
      integer :: j, k

      penalty = 0
      associate (cuts => run%constraint_cuts)
         do j = 1, cuts%count
            k = cuts%owners(j)
            if (cuts%weights(j) == 0) cycle
            penalty = penalty + 2*abs(cuts%weights(j))*max(excess_of(run, k, values(k)), 0.0_wp)
         end do
      end associate
   end function penalty_of

end module nonsmooth_feasibility
