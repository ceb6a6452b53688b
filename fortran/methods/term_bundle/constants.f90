!> The tuning constants of the method for sums, each with its range.
!!
!! All are pure numbers. Those of the proximal parameter were fitted together, for the fewest
!! evaluations over random instances of the sums in tools/benchmarks/decomposed.py.
module nonsmooth_term_constants
   use nonsmooth_kinds, only: wp
   use nonsmooth_proximal, only: proximal_rule
   implicit none
   public
   private :: wp, proximal_rule

   ! The bundle.

   !> A cut is dropped after this many subproblems without weight.
   integer, parameter :: patience = 20  ! 5 to 50
   !> The same for a feasibility cut, which costs a whole evaluation to find again,
   integer, parameter :: domain_patience = 200  ! 50 to 1000
   !> and for a cut of a warm start, since related problems come back to the same pieces.
   integer, parameter :: kept_patience = 60  ! 20 to 200
   !> The cuts of the nonconvex terms are lowered, in all, by this share of their squared distance.
   real(wp), parameter :: nonconvex_locality = 0.8_wp  ! 0.1 to 4
   !> A cut above its term goes this many times as far below.
   real(wp), parameter :: excess_weight = 4.0_wp  ! 1 to 10

   ! The final phase.

   !> It begins where the model predicts less than this share of the error limit.
   real(wp), parameter :: worth_share = 0.3_wp  ! 0.02 to 0.8
   !> Far cuts may count after so many comparisons of a cut with a value for each term,
   integer, parameter :: telling_comparisons = 20  ! 5 to 100
   !> and so many probes that go far enough for a false cut of any one term to show.
   integer, parameter :: wide_probes = 2  ! 2 to 5
   !> The most probes that follow for the terms without flat pieces.
   integer, parameter :: most_halvings = 2  ! 1 to 5

   ! The subproblem.

   !> The share of the predicted decrease by which the solution may violate the cuts.
   real(wp), parameter :: qp_tolerance = 1.0e-4_wp  ! 1e-6 to 1e-2
   !> The sparse solver costs as much for each point's cuts as for all the rest. So with it, the
   !! older half of the bundle is folded once it holds this many times the entries of x and of an
   !! evaluation.
   integer, parameter :: fold_ratio = 8  ! 4 to 30

   ! The metric.

   !> At first it is diagonal, and a variable's unit grows while serious steps keep moving it the
   !! same way. This is the most that the logarithm of its square changes in a step,
   real(wp), parameter :: trend_gain = 0.35_wp  ! 0 to 1
   !> and this the weight of the earlier steps in a variable's trend.
   real(wp), parameter :: trend_memory = 0.5_wp  ! 0 to 0.8
   !> Many terms' cuts long say more than a dense shape, whose chance errors then do harm.
   !! It is learned after this many steps for each term or variable, whichever are fewer,
   real(wp), parameter :: dense_delay = 0.48_wp  ! 0 to 2
   !> and in any case after this many.
   integer, parameter :: late_iteration = 60  ! 20 to 200
   !> How far the proximal parameter makes up for the dilations; 2 would keep det H.
   real(wp), parameter :: volume_kept = 0.95_wp  ! 0 to 2

   ! The proximal parameter. A model with many terms is good far from the centre, so the steps are
   ! kept about as long as its cuts allow. `proximal_rule` says what each number means.

   !> The first step, over the one that the sizes of f and x suggest.
   real(wp), parameter :: first_share = 1.2_wp  ! 0.5 to 10
   real(wp), parameter :: opening_miss = 0.9_wp  ! 0.3 to 2
   real(wp), parameter :: opening_growth = 340.0_wp  ! 10 to 1000
   real(wp), parameter :: neutral_miss = 0.7_wp  ! 0.4 to 1
   real(wp), parameter :: growth_power = 1.7_wp  ! 0.5 to 2
   real(wp), parameter :: least_growth = 0.5_wp  ! 0.2 to 1
   real(wp), parameter :: serious_restraint = 1.0_wp  ! 0 to 2
   real(wp), parameter :: null_factor = 0.45_wp  ! 0.3 to 1
   real(wp), parameter :: null_dimension = 0.52_wp  ! 0 to 1
   real(wp), parameter :: concave_factor = 0.28_wp  ! 0.1 to 0.8
   real(wp), parameter :: least_restraint = 1.0e-5_wp  ! 1e-8 to 1e-3
   !> For a nonconvex sum, whose cuts are lowered by their squared distance over the parameter.
   real(wp), parameter :: nonconvex_restraint = 0.02_wp  ! 0.003 to 0.1

   type(proximal_rule), parameter :: step_rule = proximal_rule( &
      opening_miss=opening_miss, opening_growth=opening_growth, neutral_miss=neutral_miss, &
      growth_power=growth_power, least_growth=least_growth, most_growth=opening_growth, &
      serious_restraint=serious_restraint, null_factor=null_factor, null_dimension=null_dimension, &
      concave_factor=concave_factor, least_restraint=least_restraint)

end module nonsmooth_term_constants
