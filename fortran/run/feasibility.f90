!> What counts as satisfying a nonlinear constraint, and how violations compare.
module nonsmooth_feasibility
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_kernels, only: add_scaled, all_finite, columns_finite
   use nonsmooth_polyhedron, only: is_limit
   use nonsmooth_run, only: run_state
   implicit none
   private
   public :: excess_of, nearer_side, limit_of, violation_of, penalty_of
   public :: terms_at_trial, rounding_at_trial, unit_at_trial, note_violated_sides, is_barrier
   public :: is_outside, multipliers_are_sound, noise_from_constraints, constraint_forces
   public :: active_normals, get_active_normal, add_constraint_slopes
   public :: slack_at_trial, violation_at_trial, adopt_slacks, choose_units, constraints_are_finite

   !> A constraint holds if it is violated by at most this share of the terms in its value...
   real(wp), parameter :: slack_share = 1.0e-10_wp
   !> ...and by at most this much in the caller's own units, unless rounding alone does more.
   real(wp), parameter :: largest_slack = 1.0e-8_wp
   !> Noise may violate it by this many times its level.
   real(wp), parameter :: noise_slack = 4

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

   subroutine note_violated_sides(run)
      class(run_state), intent(inout) :: run

      where (.not. run%constraints >= run%constraint_lower)
         run%violated_sides = ibset(run%violated_sides, 0)
      end where
      where (.not. run%constraints <= run%constraint_upper)
         run%violated_sides = ibset(run%violated_sides, 1)
      end where
   end subroutine note_violated_sides

   !> Whether one side of constraint k is known to exclude any point. The lower limit 0 of a square
   !! or an absolute value excludes none, although its cuts bar the way across 0.
   pure logical function is_barrier(run, k, side)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k, side

      is_barrier = btest(run%violated_sides(k), merge(1, 0, side > 0)) &
                   .or. run%constraint_lower(k) == run%constraint_upper(k)
   end function is_barrier

   !> No multiplier rests on a side that may exclude nothing. Nor do multipliers that cancel each
   !! other magnify the errors of inexact gradients until those could hide a slope of f.
   pure logical function multipliers_are_sound(run, units, slope_limit) result(sound)
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: units(:), slope_limit
      real(wp), parameter :: most_hidden = 1.0e-3_wp  !! of the slopes of f
      real(wp) :: hidden(size(units)), slopes(size(units))
      integer :: j

      sound = .true.
      hidden = 0
      associate (cuts => run%constraint_cuts)
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            sound = sound .and. is_barrier(run, cuts%owners(j), merge(1, -1, cuts%weights(j) > 0))
            hidden = hidden + run%constraint_jacobian_error(cuts%owners(j)) &
                     *abs(cuts%weights(j)*cuts%subgradients(:, j))
         end do
      end associate
      if (sum(hidden*units) <= slope_limit) return
      slopes = matmul(abs(run%cuts%subgradients(:, :run%cuts%count)), &
                      run%cuts%weights(:run%cuts%count)) &
               *max(most_hidden, 100*maxval(run%constraint_jacobian_error))
      ! A variable that bounds the errors of a good fit ends far below its unit in the constraints.
      sound = sound .and. (sum((slopes - hidden)*units) >= 0 &
                           .or. sum((slopes - hidden)*max(units, run%reach)) >= 0)
   end function multipliers_are_sound

   !> The trial point violates an inequality, however slightly. The constraints are finite.
   pure logical function is_outside(run)
      class(run_state), intent(in) :: run

      is_outside = any(run%constraint_lower < run%constraint_upper .and. &
                       (run%constraints < run%constraint_lower &
                        .or. run%constraints > run%constraint_upper))
      is_outside = is_outside .and. constraints_are_finite(run)
   end function is_outside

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

   !> The size of the terms in the value of constraint k, from its gradient at the trial point.
   pure real(wp) function terms_at_trial(run, k) result(terms)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp) :: limit

      limit = limit_of(run, k, nearer_side(run, k, run%constraints(k)))
      terms = sum(abs(run%constraint_jacobian(:, k)*run%x))
      if (is_limit(limit)) terms = terms + abs(limit)
   end function terms_at_trial

   !> The error of that value, from rounding or noise.
   pure real(wp) function rounding_at_trial(run, k) result(rounding)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k

      rounding = max(8*eps*terms_at_trial(run, k), noise_slack*run%constraint_noise(k))
      if (.not. is_finite(rounding)) rounding = 0
   end function rounding_at_trial

   !> By how much constraint k may be violated at the trial point.
   pure real(wp) function slack_at_trial(run, k) result(slack)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k

      ! Terms that vanish at the point still leave the rounding errors of the way there.
      slack = max(slack_share*terms_at_trial(run, k), &
                  8*eps*sum(abs(run%constraint_jacobian(:, k))*run%reach))
      slack = max(min(slack, largest_slack), rounding_at_trial(run, k))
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
   pure real(wp) function unit_at_trial(run, k) result(unit)
      class(run_state), intent(in) :: run
      integer, intent(in) :: k

      unit = abs(excess_of(run, k, run%constraints(k))) &
             + merge(norm2(run%x), 1.0_wp, any(run%x /= 0))*norm2(run%constraint_jacobian(:, k))
      if (.not. (unit > 0 .and. unit < huge(unit))) unit = 1
   end function unit_at_trial

   subroutine choose_units(run)
      class(run_state), intent(inout) :: run
      integer :: k

      run%constraint_unit = [(unit_at_trial(run, k), k=1, run%sizes%nonlinear)]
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

   !> How uncertain the constraints' noise leaves the minimum of f, by the present multipliers.
   pure real(wp) function noise_from_constraints(run) result(noise)
      class(run_state), intent(in) :: run
      integer :: j

      noise = 0
      associate (cuts => run%constraint_cuts)
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            noise = noise + noise_slack*abs(cuts%weights(j))*run%constraint_noise(cuts%owners(j))
         end do
      end associate
   end function noise_from_constraints

   !> For each variable, the sizes of the linear and nonlinear constraints' terms in the residual.
   function constraint_forces(run) result(forces)
      class(run_state), intent(in) :: run
      real(wp) :: forces(run%sizes%n), normal(run%sizes%n)
      integer :: j

      forces = 0
      do j = 1, run%region%rows
         if (run%row_multipliers(j) == 0) cycle
         call run%region%get_row(j, normal)
         forces = forces + abs(run%row_multipliers(j)*normal)
      end do
      associate (cuts => run%constraint_cuts)
         do j = 1, cuts%count
            if (cuts%weights(j) /= 0) forces = forces + abs(cuts%weights(j)*cuts%subgradients(:, j))
         end do
      end associate
   end function constraint_forces

   !> How many rows and cuts of constraints `get_active_normal` numbers; 0 if none has a multiplier.
   pure integer function active_normals(run) result(normals)
      class(run_state), intent(in) :: run

      normals = run%region%rows + run%constraint_cuts%count
      if (all(run%row_multipliers == 0) .and. all(run%constraint_cuts%weights == 0)) normals = 0
   end function active_normals

   !> The normal of a row, or after those, of a constraint's cut, if it has a multiplier.
   subroutine get_active_normal(run, j, normal, is_active)
      class(run_state), intent(in) :: run
      integer, intent(in) :: j
      real(wp), contiguous, intent(out) :: normal(:)
      logical, intent(out) :: is_active

      if (j <= run%region%rows) then
         is_active = run%row_multipliers(j) /= 0
         if (is_active) call run%region%get_row(j, normal)
      else
         is_active = run%constraint_cuts%weights(j - run%region%rows) /= 0
         if (is_active) normal = run%constraint_cuts%subgradients(:, j - run%region%rows)
      end if
   end subroutine get_active_normal

   !> From a subgradient of f at the trial point to one of the Lagrangian, less its linear terms.
   pure subroutine add_constraint_slopes(run, g)
      class(run_state), intent(in) :: run
      real(wp), contiguous, intent(inout) :: g(:)
      real(wp) :: multipliers(run%sizes%nonlinear)
      integer :: j

      multipliers = 0
      associate (cuts => run%constraint_cuts)
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            multipliers(cuts%owners(j)) = multipliers(cuts%owners(j)) + cuts%weights(j)
         end do
      end associate
      do j = 1, size(multipliers)
         if (multipliers(j) /= 0) call add_scaled(multipliers(j), run%constraint_jacobian(:, j), g)
      end do
   end subroutine add_constraint_slopes

end module nonsmooth_feasibility
