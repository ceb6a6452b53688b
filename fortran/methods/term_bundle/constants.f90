!> The tuning constants of the method for sums, each with its range.
!!
!! All are pure numbers. Those of the step size were fitted together, for the fewest evaluations
!! over random instances of the sums in tools/benchmarks/decomposed.py.
module nonsmooth_term_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   ! The bundle.

   !> A cut is dropped after this many subproblems without weight.
   integer, parameter :: patience = 20  ! 5 to 50
   !> The same for a feasibility cut, which costs a whole evaluation to find again.
   integer, parameter :: domain_patience = 200  ! 50 to 1000
   !> The cuts of the nonconvex terms are lowered, in all, by this share of their squared distance.
   real(wp), parameter :: nonconvex_locality = 0.8_wp  ! 0.1 to 4
   !> A cut above its term goes this many times as far below.
   real(wp), parameter :: excess_weight = 4.0_wp  ! 1 to 10

   !> The ending begins where the model predicts less than this share of the error limit.
   real(wp), parameter :: ending_share = 0.3_wp  ! 0.02 to 0.8

   ! The subproblem.

   !> The share of the predicted decrease by which the solution may violate the cuts.
   real(wp), parameter :: qp_tolerance = 1.0e-4_wp  ! 1e-6 to 1e-2
   !> The sparse solver costs as much for each point's cuts as for all the rest. So with it, the
   !! older half of the bundle is folded once it holds this many times the entries of x and of an
   !! evaluation.
   integer, parameter :: fold_ratio = 8  ! 4 to 30

   ! The metric's shape.

   !> At first it is diagonal, and a variable's unit grows while serious steps keep moving it the
   !! same way. This is the most that the logarithm of its square changes in a step,
   real(wp), parameter :: trend_gain = 0.35_wp  ! 0 to 1
   !> and this the weight of the earlier steps in a variable's trend.
   real(wp), parameter :: trend_memory = 0.5_wp  ! 0 to 0.8
   !> Many terms' cuts long say more than a dense shape, whose chance errors then do harm.
   !! It is learned after this many steps for each term or variable, whichever are fewer,...
   real(wp), parameter :: dense_delay = 0.48_wp  ! 0 to 2
   !> ...if there are no more variables than this,...
   integer, parameter :: few_variables = 128  ! 50 to 300
   !> ...or if the terms depend on this share of them.
   real(wp), parameter :: dense_share = 0.25_wp  ! 0.1 to 1
   !> In any case it is learned in a run that takes longer than this.
   integer, parameter :: late_iteration = 60  ! 20 to 200
   !> Beyond this many variables it stays diagonal.
   integer, parameter :: most_dense_variables = 1000  ! 300 to 3000
   !> The variables' units are estimated in this many iterations.
   integer, parameter :: unit_iterations = 6  ! 0 to 20
   !> How far the size makes up for the stretches; 2 would keep det H.
   real(wp), parameter :: volume_kept = 0.95_wp  ! 0 to 2

   ! The metric's size.

   !> The first step, over the one that the sizes of f and x suggest.
   real(wp), parameter :: first_share = 1.45_wp  ! 0.5 to 10
   !> Until a step has failed, the next grows by this over the share of the prediction missed,
   real(wp), parameter :: opening_miss = 0.9_wp  ! 0.3 to 2
   !> and at most by this.
   real(wp), parameter :: opening_growth = 340.0_wp  ! 10 to 1000
   !> The factor after a serious step, before the two powers below.
   real(wp), parameter :: serious_factor = 0.6_wp  ! 0.4 to 3
   !> The power of its restraint.
   real(wp), parameter :: serious_restraint = 0.3_wp  ! 0 to 1
   !> The power of the share that it missed, which divides.
   real(wp), parameter :: serious_miss = 1.4_wp  ! 0.2 to 1.5
   !> A smaller share counts as this.
   real(wp), parameter :: least_miss = 0.015_wp  ! 0.01 to 0.3
   !> A further factor from the third serious step in a row on.
   real(wp), parameter :: streak_factor = 2.1_wp  ! 1 to 3
   !> The most that it grows where a term is not convex, and a small miss may be chance.
   real(wp), parameter :: nonconvex_growth = 2.5_wp  ! 2 to 30
   !> It is cut back to where the restraint is this. Any less changes no step, and costs digits.
   real(wp), parameter :: felt_restraint = 1.0e-5_wp  ! 1e-8 to 1e-3
   !> The factor after a null step, before the three powers below.
   real(wp), parameter :: null_factor = 0.6_wp  ! 0.4 to 2
   !> The power of its restraint.
   real(wp), parameter :: null_restraint = 0.08_wp  ! 0 to 0.6
   !> The power of its miss, which divides.
   real(wp), parameter :: null_miss = 0.16_wp  ! 0 to 0.6
   !> The power of the variables for each new cut by which the factor's logarithm fades.
   real(wp), parameter :: null_dimension = 0.52_wp  ! 0 to 1
   !> The factor after a null step whose cuts would not keep the model from it.
   real(wp), parameter :: concave_factor = 0.28_wp  ! 0.1 to 0.8

end module nonsmooth_term_constants
