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

   ! The metric.

   !> How far the proximal parameter makes up for the dilations; 2 would keep det H.
   real(wp), parameter :: volume_kept = 0.60_wp  ! 0 to 2

   ! The proximal parameter.

   !> The most growth in a step, until one has failed.
   real(wp), parameter :: opening_growth = 5.9_wp  ! 2 to 20
   !> A serious step grows if it misses less than this share of the prediction.
   real(wp), parameter :: neutral_miss = 0.86_wp  ! 0.5 to 1
   !> It grows by this power of the ratio of the two misses.
   real(wp), parameter :: growth_power = 1.29_wp  ! 0.5 to 2
   !> The least such growth.
   real(wp), parameter :: least_growth = 0.95_wp  ! 0.7 to 1
   !> The most such growth.
   real(wp), parameter :: most_growth = 3.6_wp  ! 2 to 10
   !> The factor on that for each serious step in a row.
   real(wp), parameter :: streak_growth = 1.5_wp  ! 1 to 3
   !> The power of the restraint that damps the growth.
   real(wp), parameter :: growth_damping = 0.38_wp  ! 0 to 1
   !> The restraint's weight in the logarithm of a serious step's factor.
   real(wp), parameter :: serious_restraint = 0.48_wp  ! 0 to 1
   !> The factor after an average null step, with ten variables.
   real(wp), parameter :: null_factor = 0.70_wp  ! 0.4 to 1
   !> The restraint's weight in its logarithm.
   real(wp), parameter :: null_restraint = 0.32_wp  ! 0 to 1
   !> The weight of each null step in a row.
   real(wp), parameter :: null_patience = 0.04_wp  ! 0 to 0.2
   !> The weight of the QP's nearness to a vertex.
   real(wp), parameter :: null_fullness = 0.46_wp  ! 0 to 1
   !> The power of 1/n by which that logarithm fades.
   real(wp), parameter :: null_dimension = 0.47_wp  ! 0 to 1
   !> The largest factor after a null step.
   real(wp), parameter :: most_null_factor = 1.04_wp  ! 1 to 1.2
   !> The factor after a misleading cut.
   real(wp), parameter :: concave_factor = 0.42_wp  ! 0.1 to 0.8

   type(proximal_rule), parameter :: step_rule = proximal_rule( &
      opening_growth=opening_growth, neutral_miss=neutral_miss, growth_power=growth_power, &
      least_growth=least_growth, most_growth=most_growth, streak_growth=streak_growth, &
      growth_damping=growth_damping, serious_restraint=serious_restraint, null_factor=null_factor, &
      most_null_factor=most_null_factor, null_restraint=null_restraint, &
      null_fullness=null_fullness, null_patience=null_patience, null_dimension=null_dimension, &
      concave_factor=concave_factor)

end module nonsmooth_metric_constants
