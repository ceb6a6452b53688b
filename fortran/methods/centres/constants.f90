!> The constants of the method of centres. The ranges follow from the rules, and were not measured.
module nonsmooth_centres_constants
   use nonsmooth_kinds, only: wp, eps
   implicit none
   public
   private :: wp, eps

   ! The options' defaults. Of a pair, the first value is the paper's, for `published`.

   !> m_L: a serious step gains this share of the predicted decrease.
   real(wp), parameter :: default_descent(2) = [0.5_wp, 0.1_wp]  ! 0 to m_R
   !> m_R: a null step's cut leaves at most this share of it.
   real(wp), parameter :: default_null_descent(2) = [0.6_wp, 0.5_wp]  ! m_L to 1
   !> A cut's least error, per squared distance.
   real(wp), parameter :: default_locality(2) = [0.0_wp, 0.5_wp]  ! 0 to 1
   !> The same while f seems convex, if there is no nonlinear constraint: far cuts hold as well.
   real(wp), parameter :: convex_locality = 1.0e-4_wp  ! 1e-5 to 1e-3
   !> kappa bar: the right step may exceed the left one by this share.
   real(wp), parameter :: default_bracket = sqrt(2.0_wp) - 1  ! 0.1 to 1
   !> s_0, where the problem suggests none.
   real(wp), parameter :: default_first_step = 0.5_wp  ! any positive length
   !> beta: with up to `few_variables`, and with more.
   real(wp), parameter :: small_contraction = 1/3.0_wp, large_contraction = 0.1_wp  ! 0.1 to 0.5
   integer, parameter :: few_variables = 10  ! 5 to 20
   !> m_c: a reset waits for a step that gains this share of the predicted decrease.
   real(wp), parameter :: default_reset_decrease = 1.0e-10_wp  ! 0 to 0.1
   !> m_a: the path since a reset, times the slope, may be so many predicted decreases.
   real(wp), parameter :: default_path_limit = 1.0e4_wp  ! 10 to 1e6
   !> epsilon_0: the cuts cancel if this share of their slope is left.
   real(wp), parameter :: default_zero_slope = 1.0e-10_wp  ! 1e-14 to 1e-6

   ! The start.

   !> The bundle has 2 n cuts, and at least so many.
   integer, parameter :: fewest_cuts = 6  ! 2 to 20
   !> The test gets n cuts beyond the bundle's, and so many more.
   integer, parameter :: spare_cuts = 10  ! 3 to 30
   !> So many first steps would take x to 0, or else f.
   real(wp), parameter :: first_steps = 10  ! 1 to 100
   !> A start at which h is level moves by up to this share.
   real(wp), parameter :: perturbation = 0.1_wp  ! 1e-3 to 1

   ! The search, and the metric.

   !> Halvings that span the digits of a step.
   integer, parameter :: most_trials = 60  ! 50 to 100
   !> The rounding error that lets a step run along an active row.
   real(wp), parameter :: drift = 64*eps  ! 8 to 1000 eps
   !> The most by which a long step raises the metric's scale.
   real(wp), parameter :: most_growth = 4  ! 2 to 10
   !> A shorter step than this lowers it...
   real(wp), parameter :: short_step = 0.1_wp  ! 0.01 to 0.5
   !> ...by at most this factor, as does a null step that more cuts would not mend.
   real(wp), parameter :: shrinkage = 0.5_wp  ! 0.1 to 0.9
   !> A trial is far outside if it adds so many predicted decreases to the violation.
   real(wp), parameter :: far_outside = 10  ! 1 to 100
   !> The space contracts along a change of at least this share of the aggregate.
   real(wp), parameter :: least_change = 1.0e-12_wp  ! 1e-14 to 1e-6
   !> The most by which a squared unit changes at one time.
   real(wp), parameter :: most_unit_change = 100  ! 10 to 1e4

   ! The weight on the constraints.

   !> It moves towards this multiple of their multiplier.
   real(wp), parameter :: weight_multiple = 3  ! 1 to 10
   !> The most by which it changes at one time.
   real(wp), parameter :: most_weight_change = 10  ! 2 to 100
   !> The most by which it grows in all.
   real(wp), parameter :: most_weight_growth = 1.0e10_wp  ! 1e6 to 1e12

   ! The end.

   !> The violation is stationary if its slope could remove only this share of it.
   real(wp), parameter :: flat = 1.0e-4_wp  ! 1e-6 to 0.01
   !> The test is asked when the predicted decrease is within so many tolerances.
   real(wp), parameter :: small_decrease = 10  ! 1 to 100
   !> Idle steps before a restart: for each variable, and beyond those.
   integer, parameter :: patience(2) = [5, 50]  ! 1 to 20, and 10 to 200
   !> Restarts in a row that gain nothing.
   integer, parameter :: most_restarts = 4  ! 1 to 8
   !> Each takes steps that are so many times as long as the last one's.
   real(wp), parameter :: restart_growth = 100  ! 10 to 1000

end module nonsmooth_centres_constants
