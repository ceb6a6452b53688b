!> The tuning constants of the SQP method. Over each range, the evaluations of the test problems
!! change by little more than chance.
module nonsmooth_sqp_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   !> A variable's unit is this power of its size at the start, times the rest of one from its
   !! slopes. 0.5 to 1.
   real(wp), parameter :: weight_of_size = 0.7_wp
   !> A start that changes no piece by so many errors of f is as good as 0. 1e2 to 1e4.
   real(wp), parameter :: faint_start = 1.0e4_wp
   !> The first curvature, over that which makes the subgradient a plausible step. 0.01 to 0.3.
   real(wp), parameter :: first_curvature = 0.03_wp
   !> The same with nonlinear constraints, whose linearizations hold less far. 1 to 4.
   real(wp), parameter :: constrained_curvature = 2
   !> The most by which one step raises and lowers the curvature of untried directions. 2 to 30.
   real(wp), parameter :: most_stiffening = 10, most_softening = 20
   !> With nonlinear constraints, a step sets it outright if it makes this cosine with the change of
   !! the gradient, and otherwise leaves it. 1e-4 to 0.1.
   real(wp), parameter :: least_cosine = 1.0e-2_wp
   !> A step that changes the gradients by less than this share of what that curvature would is
   !! along a linear problem, and lowers it by `linear_softening`. 1e-8 to 1e-4, and 1e2 to 1e6.
   real(wp), parameter :: linear_share = 1.0e-6_wp, linear_softening = 1.0e4_wp
   !> A variable along which they change by the square of this share enters linearly, as a bound on
   !! other terms does, and gets this share of the curvature. 1e-3 to 0.1.
   real(wp), parameter :: linear_variable = 1.0e-2_wp
   !> The share by which the first metric departs from a diagonal. 1e-3 to 0.1.
   real(wp), parameter :: asymmetry = 1.0e-2_wp
   !> The share of the Gauss-Newton matrix in the metric. 1e-8 to 1e-4.
   real(wp), parameter :: gauss_newton_share = 1.0e-6_wp
   !> A step lowers the curvature along it to no less than this share (Powell). 0.1 to 0.35.
   real(wp), parameter :: least_curvature = 0.3_wp
   !> The metric remembers a step for each variable, and so many more. Ill-conditioned smooth
   !! pieces need many, and a winding ridge few. 10 to 60.
   integer, parameter :: spare_steps = 30
   !> For the latest steps it follows the multipliers, since the early ones are poor. 2 to 8.
   integer, parameter :: reweighted_steps = 4

   !> The next step may be so many times as long as this one: 1.5 to 4...
   real(wp), parameter :: growth = 2
   !> ...or if this one needed a correction, so many: 1 to 3...
   real(wp), parameter :: corrected_growth = 1.5_wp
   !> ...or so long that the model would miss this share of its predicted decrease. 0.1 to 1.
   real(wp), parameter :: tolerable_miss = 0.3_wp
   !> Nonlinear constraints without a multiplier show no miss, so then it is this factor. 3 to 6.
   real(wp), parameter :: constrained_growth = 4
   !> A refused step shrinks to between these shares. 0.1 to 0.25, and 0.5.
   real(wp), parameter :: least_cut = 0.2_wp, most_cut = 0.5_wp
   !> Second-order corrections of one step. 4 to 8.
   integer, parameter :: most_corrections = 6
   !> Near a minimum each step gains digits, so it is cheap to ask for a slope that is so many times
   !! smaller than the test's limit. 1 to 100.
   real(wp), parameter :: strictness = 100
   !> A decrease of so many rounding errors is sure to show in the values. 2 to 20.
   real(wp), parameter :: clear_margin = 8
   !> A variable with this share of its greatest effect on the pieces may be on a plateau.
   !! 1e-6 to 1e-3.
   real(wp), parameter :: faded_share = 1.0e-5_wp
   !> Fresh metrics in a row that may bring no decrease. 1 to 3.
   integer, parameter :: most_restarts = 2

   !> With nonlinear constraints, it gives up after so many shortenings without a whole step
   !! between them. 4 to 10.
   integer, parameter :: most_shortenings = 6
   !> A penalty parameter is at least this many times its multiplier. 1.2 to 4.
   real(wp), parameter :: penalty_margin = 2
   !> The share of any more than that which it keeps from one QP to the next. 0.3 to 0.8.
   real(wp), parameter :: penalty_memory = 0.6_wp
   !> Steps in a row that may raise the penalty function, if they lower the Lagrangian. 1 to 5.
   integer, parameter :: most_relaxed_steps = 3
   !> They must not need a correction of more than this share of their length. 0.3 to 1.
   real(wp), parameter :: longest_correction = 0.5_wp
   !> A step that needs this many times the length of x to remove the violations is left to
   !! restoration. 3 to 100.
   real(wp), parameter :: longest_credible_step = 10
   !> Where f has no value beyond an inequality, a correction aims inside it by this share of what
   !! its linearization has missed. 0.03 to 0.3.
   real(wp), parameter :: inner_margin = 0.1_wp

   !> A step that can remove no more than this share of the violations is left to restoration.
   !! 1e-4 to 0.1.
   real(wp), parameter :: least_share = 1.0e-2_wp
   !> Dependent equalities may miss their targets by a share of their violations: the least that is
   !! tried, and the most. 1e-4 to 1e-2, and 0.3 to 0.7.
   real(wp), parameter :: disagreements(2) = [1.0e-3_wp, 0.5_wp]
   !> An inexact row is relaxed by this many times its error over the step. 3 to 30.
   real(wp), parameter :: error_relaxation = 10
   !> A cut that lies beyond its constraint at the centre is put this many times as far inside.
   !! 1 to 10.
   real(wp), parameter :: excess_weight = 4

   !> A trial hints at a kink if the trapezoid rule misses the change of the Lagrangian by
   !! this share of the change of its slope. 0.03 to 0.2.
   real(wp), parameter :: kink_defect = 0.1_wp
   !> When a step is shortened, that change falls like its square, but across a kink only like its
   !! length, and short of the kink to nothing. A lower power than the first of these counts as two
   !! hints, and a higher than the second as one. 1.1 to 1.6, and 3 to 6.
   real(wp), parameter :: smooth_powers(2) = [1.3_wp, 4.0_wp]
   !> So many hints are conclusive. 3 to 8.
   real(wp), parameter :: most_hints = 5
   !> A step that goes as predicted cancels this much of a hint. 0.2 to 1.
   real(wp), parameter :: hint_decay = 0.5_wp

end module nonsmooth_sqp_constants
