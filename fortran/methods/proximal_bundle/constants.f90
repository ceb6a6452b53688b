!> The constants of PBUN and PNEW. The ranges follow from the rules, and were not measured.
!!
!! The published tables depend on the values in the first part.
module nonsmooth_proximal_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   ! As published: the line search.

   !> TOLS: a serious step gains this share of the predicted decrease.
   real(wp), parameter :: serious_share = 1.0e-2_wp  ! 0 to `null_share`
   !> TOLP: a null step's cut leaves at most this share of it.
   real(wp), parameter :: null_share = 0.5_wp  ! `serious_share` to 1
   !> A shorter step is not serious, and a narrower bracket is spent.
   real(wp), parameter :: least_serious_step = 1.0e-3_wp  ! 1e-6 to 0.1
   !> Interpolation keeps between these shares of the bracket.
   real(wp), parameter :: bracket_shares(2) = [0.01_wp, 0.9_wp]  ! 0 to 0.5, and 0.5 to 1
   !> After this many null steps, a full step is probably far too long.
   integer, parameter :: null_steps_before_search = 7  ! 3 to 20
   !> A value of f beyond this counts as infinite.
   real(wp), parameter :: infinite_f = 1.0e60_wp  ! 1e30 to 1e150

   ! As published: the weight, in its unit.

   !> MET = 1 and 2: an estimate of the curvature may be this negative and still be believed.
   real(wp), parameter :: credible_curvature = -2.0e-3_wp  ! -0.1 to 0
   !> Estimates outside these limits are not used.
   real(wp), parameter :: usable_curvature(2) = [-2.0e-4_wp, 5.0e4_wp]  ! around the weight's limits
   !> The weight's lower limits, with MET = 1 and with MET = 2.
   real(wp), parameter :: least_weights(2) = [2.0e-3_wp, 2.0e-4_wp]  ! 1e-6 to 0.1
   !> Its upper limit.
   real(wp), parameter :: largest_weight = 500  ! 10 to 1e6
   !> The most by which one search changes it.
   real(wp), parameter :: most_weight_change = 10  ! 2 to 100
   !> After this many null steps it changes, even if the search told little.
   integer, parameter :: null_steps_before_change = 6  ! 3 to 20
   !> MET = 2: the minimizer lies this many steps ahead if the slope has not changed at all.
   real(wp), parameter :: extrapolated_steps = 10  ! 1 to 100
   !> The searches between two reviews of its factor on the estimates.
   integer, parameter :: review_period = 5  ! 3 to 10
   !> That factor's fall after easy steps, and its rise after none.
   real(wp), parameter :: review_fall = 1.75_wp, review_rise = 1.25_wp  ! 1 to 3
   !> MET = 3: the least cosine between a step and its change of subgradient, for a secant.
   real(wp), parameter :: least_secant_cosine = 1.0e-3_wp  ! 1e-6 to 0.1
   !> The weight's lower limit there.
   real(wp), parameter :: least_secant_weight = 1.0e-3_wp  ! 1e-6 to 0.1
   !> Its upper limits, with a secant and without one.
   real(wp), parameter :: largest_secant_weights(2) = [1.0e3_wp, 1.0e4_wp]  ! 10 to 1e6

   ! As published: PNEW's matrices, and the test behind ITERM = 4.

   !> After more null steps in a row than this, the quadratic terms are of no help.
   integer, parameter :: most_quadratic_null_steps = 3  ! 1 to 10
   !> ETA2: the least pivot of the aggregate matrix, over the largest.
   real(wp), parameter :: least_pivot_share = 1.0e-4_wp  ! 1e-14 to 0.01
   !> The weight of the aggregate's error in the test: with MET = 1 or 2, and otherwise.
   real(wp), parameter :: error_weights(2) = [500, 50]  ! 1 to 1e4
   !> That error is relative to abs(f) plus this.
   real(wp), parameter :: least_f = 1.0e-3_wp  ! 1e-6 to 1

   ! Bounds on the line search's loops.

   !> A regular search shrinks its bracket by 0.9 or more, down to `least_serious_step`.
   integer, parameter :: most_trials = 100  ! 70 or more
   !> Trials that are not finite: ten halvings, then the digits of x.
   integer, parameter :: most_failures = 24  ! 10 to 60

   ! Under `minimize`: the bundle.

   !> It holds n cuts, as many again up to the first number, and the second number more.
   integer, parameter :: spare_cuts(2) = [100, 10]  ! 0 to 1000, and 3 to 30
   !> The memory for its gradients, or its matrices.
   real(wp), parameter :: most_words = 1.0e7_wp  ! 1e6 to 1e8
   !> That limit leaves at least so many cuts.
   integer, parameter :: fewest_cuts = 20  ! 5 to 50
   !> ETA over the curvature: while f seems convex, and once it does not.
   real(wp), parameter :: convex_locality = 1.0e-4_wp, nonconvex_locality = 3.0e-2_wp  ! 0 to 1
   !> The QP may leave a cut violated by this share of the predicted decrease.
   real(wp), parameter :: qp_tolerance = 1.0e-3_wp  ! 1e-10 to 0.1

   ! Under `minimize`: the factor on the curvature after a search, from the first to the second.

   !> A serious step is good if it gains this share of the predicted decrease.
   real(wp), parameter :: good_ratio = 0.5_wp  ! 0.3 to 0.9
   real(wp), parameter :: after_good_step(2) = [0.1_wp, 0.25_wp]  ! 0.1 to 0.7
   real(wp), parameter :: after_poor_step(2) = [0.9_wp, 1.0_wp]  ! 0.5 to 1
   !> It had to be shortened, or its cut is above f or too far away.
   real(wp), parameter :: after_long_step(2) = 2  ! 1.5 to 10
   !> A null step that has raised f by more than it was to lower it.
   real(wp), parameter :: after_high_null_step = 1.2_wp  ! 1 to 2
   !> PNEW's weight is at least this share of the whole curvature.
   real(wp), parameter :: least_weight_share = 1.0e-4_wp  ! 1e-8 to 0.01

   ! Under `minimize`: PNEW's matrices.

   !> The least pivot of W + weight I: over the weight, and over the largest element.
   real(wp), parameter :: least_pivots(2) = [0.5_wp, 1.0e-14_wp]  ! 0.1 to 1, and 1e-15 to 1e-8
   !> Over a difference, a change of g by this share is a kink, and no curvature.
   real(wp), parameter :: kink_share = 1.0e-4_wp  ! 1e-6 to 0.01
   !> A slope counts there as at least its variable's largest, over this.
   real(wp), parameter :: slope_range = 100  ! 1 to 1e4
   !> The most centres that are passed over while differences find no curvature.
   integer, parameter :: longest_pause = 1000  ! 10 or more

   ! Under `minimize`: stalls.

   !> Idle steps for each cut that can have weight, and beyond those.
   integer, parameter :: patience(2) = [20, 200]  ! 5 to 50, and 50 to 500
   !> New models in a row that gain nothing.
   integer, parameter :: most_restarts = 3  ! 1 to 10
   !> The first step of one predicts so many tolerances.
   real(wp), parameter :: restart_decrease = 1.0e3_wp  ! 10 to 1e5

end module nonsmooth_proximal_constants
