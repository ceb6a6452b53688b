!> The default method's tuning constants, each with its range.
!!
!! All are pure numbers. They were fitted together, for the fewest evaluations over many families
!! of problems.
module nonsmooth_metric_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   ! The cuts' levels.

   !> A cut's error is at least this share of its squared distance in the metric.
   real(wp), parameter :: convex_locality = 3.0e-6_wp  ! 0 to 1e-3
   !> The same, once f has been seen not to be convex.
   real(wp), parameter :: nonconvex_locality = 0.10_wp  ! 0.01 to 1
   !> The share of its error by which a cut is lowered; less than all, as f curves away.
   real(wp), parameter :: error_kept = 0.83_wp  ! 0.5 to 1
   !> A cut above f goes this many times as far below.
   real(wp), parameter :: excess_weight = 4.1_wp  ! 1 to 10

   ! The metric's shape.

   !> The factor on the secant's inverse curvature, after a serious step.
   real(wp), parameter :: serious_secant = 0.45_wp  ! 0.2 to 2
   !> The same after a null step.
   real(wp), parameter :: null_secant = 1.8_wp  ! 0.5 to 4
   !> The power of the update's eigenvalues; 1/2 would be the whole update.
   real(wp), parameter :: serious_power = 0.24_wp  ! 0.1 to 0.5
   !> The same after a null step.
   real(wp), parameter :: null_power = 0.43_wp  ! 0.1 to 0.5
   !> The update's gain across the change of subgradient; 1 is BFGS.
   real(wp), parameter :: serious_coupling = 0.50_wp  ! 0 to 1
   !> The same after a null step.
   real(wp), parameter :: null_coupling = 0.32_wp  ! 0 to 1
   !> The strongest contraction in one step.
   real(wp), parameter :: least_factor = 0.38_wp  ! 0.2 to 0.8
   !> The strongest stretch in one step.
   real(wp), parameter :: most_factor = 1.19_wp  ! 1 to 2
   !> How far the size makes up for the stretches; 2 would keep det H.
   real(wp), parameter :: volume_kept = 0.60_wp  ! 0 to 2

   ! The metric's size.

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

end module nonsmooth_metric_constants
