!> The default method's tuning constants, each with its range.
!!
!! All are pure numbers. They were fitted together, for the fewest evaluations over many families
!! of problems.
module nonsmooth_metric_constants
   use nonsmooth_kinds, only: wp
   use nonsmooth_proximal, only: proximal_rule
   implicit none
   public
   private :: wp, proximal_rule

   ! The cuts' levels.

   !> A cut's error is at least this share of its squared distance in the metric.
   real(wp), parameter :: convex_locality = 3.0e-6_wp  ! 0 to 1e-3
   !> The same, once f has been seen not to be convex.
   real(wp), parameter :: nonconvex_locality = 0.10_wp  ! 0.01 to 1
   !> The share of its error by which a cut is lowered; less than all, as f curves away.
   real(wp), parameter :: error_kept = 0.83_wp  ! 0.5 to 1
   !> A cut above f goes this many times as far below.
   real(wp), parameter :: excess_weight = 4.1_wp  ! 1 to 10

   ! The proximal parameter: see `proximal_rule`.

   real(wp), parameter :: neutral_miss = 0.86_wp  ! 0.5 to 1
   real(wp), parameter :: growth_power = 1.3_wp  ! 0.5 to 2
   real(wp), parameter :: least_growth = 0.95_wp  ! 0.7 to 1
   real(wp), parameter :: most_growth = 6.0_wp  ! 2 to 10
   real(wp), parameter :: growth_damping = 0.38_wp  ! 0 to 1
   real(wp), parameter :: serious_restraint = 0.48_wp  ! 0 to 1
   real(wp), parameter :: null_factor = 0.8_wp  ! 0.4 to 1
   real(wp), parameter :: concave_factor = 0.42_wp  ! 0.1 to 0.8

   type(proximal_rule), parameter :: step_rule = proximal_rule( &
      opening_growth=most_growth, neutral_miss=neutral_miss, growth_power=growth_power, &
      least_growth=least_growth, most_growth=most_growth, growth_damping=growth_damping, &
      serious_restraint=serious_restraint, null_factor=null_factor, null_dimension=0.5_wp, &
      concave_factor=concave_factor)

end module nonsmooth_metric_constants
