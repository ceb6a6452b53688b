!> The tuning constants of the default method under nonlinear constraints.
!!
!! All are pure numbers. Each comment ends with the range within which the method works alike.
module nonsmooth_constrained_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   !> The variables keep their units unless their slopes differ by this factor. 10 to 1e3.
   real(wp), parameter :: unit_spread = 100
   !> A later estimate may raise a unit by this factor. 2 to 10.
   real(wp), parameter :: unit_growth = 3

   ! The penalty function.
   !> A penalty parameter is at least this many times its multiplier. 1.2 to 4.
   real(wp), parameter :: penalty_margin = 2
   !> The share of any more than that which it keeps from one QP to the next. 0.3 to 0.8.
   real(wp), parameter :: penalty_memory = 0.6_wp
   !> A step is serious if it gains this share of the predicted decrease. 1e-4 to 0.1.
   real(wp), parameter :: sufficient_decrease = 1.0e-3_wp

   ! The subproblem.
   !> A step that can remove no more than this share of the violations is left to restoration.
   !! 1e-4 to 0.1.
   real(wp), parameter :: least_share = 1.0e-2_wp
   !> So is one that needs this many times the length of x to remove them. 3 to 100.
   real(wp), parameter :: longest_credible_step = 10
   !> Dependent equalities may miss their targets by a share of their violations: the least that is
   !! tried, and the most. 1e-4 to 1e-2, and 0.3 to 0.7.
   real(wp), parameter :: disagreements(2) = [1.0e-3_wp, 0.5_wp]
   !> An inexact row is relaxed by this many times its error over the step. 3 to 30.
   real(wp), parameter :: error_relaxation = 10
   !> A cut that lies beyond its constraint at the centre is put this many times as far inside.
   !! 1 to 10.
   real(wp), parameter :: excess_weight = 4

   ! The smooth phase.
   !> The first step's length over that of x. 0.2 to 1.
   real(wp), parameter :: first_step_share = 0.5_wp
   !> The longest first step, where the constraints call for it. 1 to 10.
   real(wp), parameter :: first_radius = 2
   !> A step is at most this many times as long as the last one that was cut short. 2 to 10.
   real(wp), parameter :: step_growth = 4
   !> The least and the most that backtracking keeps of a step. 0.05 to 0.2, and 0.3 to 0.7.
   real(wp), parameter :: backtracking(2) = [0.1_wp, 0.5_wp]
   !> Steps in a row that may raise the penalty function, if they lower the Lagrangian. 1 to 5.
   integer, parameter :: most_relaxed_steps = 3
   !> They must not need a correction of more than this share of their length. 0.3 to 1.
   real(wp), parameter :: longest_correction = 0.5_wp
   !> Where f is undefined outside, a correction removes this many times the excess. 1.05 to 2.
   real(wp), parameter :: overcorrection = 1.2_wp
   !> Corrections of one step. 2 to 5.
   integer, parameter :: most_corrections = 3
   !> Trials of one line search. 5 to 12.
   integer, parameter :: most_trials = 8
   !> Steps without a decrease that matters. 5 to 20.
   integer, parameter :: most_idle_steps = 10
   !> A rejected trial hints at a kink if the trapezoid rule misses the change of the Lagrangian by
   !! this share of the change of its slope. 0.03 to 0.2.
   real(wp), parameter :: kink_defect = 0.1_wp
   !> When a step is shortened, that change falls like its square, but across a kink only like its
   !! length, and short of the kink to nothing. A lower power than the first of these counts as two
   !! hints, and a higher than the second as one. 1.1 to 1.6, and 3 to 6.
   real(wp), parameter :: smooth_powers(2) = [1.3_wp, 4.0_wp]
   !> So many hints end the phase. 3 to 8.
   real(wp), parameter :: most_hints = 5
   !> A step that is taken at once cancels this much of a hint. 0.2 to 1.
   real(wp), parameter :: hint_decay = 0.5_wp
   !> The phase is taken up again after so many trials in a row without a hint. 8 to 30.
   integer, parameter :: smooth_streak = 12
   !> Restoration takes over after so many steps in a row with less than `least_share`. 2 to 5.
   integer, parameter :: most_short_steps = 3
   !> The steps over which the variables' units are estimated. 1 to 8.
   integer, parameter :: unit_steps = 4

   ! Its Hessian.
   !> For so many steps it is built anew at every centre. 8 to 30.
   integer, parameter :: remembered_steps = 16
   !> The latest of them, which keep the change of the whole Jacobian. 2 to 8.
   integer, parameter :: reweighted_steps = 4
   !> The share by which its first guess departs from a diagonal. 1e-3 to 0.1.
   real(wp), parameter :: asymmetry = 1.0e-2_wp
   !> The share of that guess for a variable that seems to enter linearly. 1e-3 to 0.1.
   real(wp), parameter :: linear_share = 1.0e-2_wp
   !> Powell's damping: the share of its curvature that is left where a step finds none. 0.1 to 0.3.
   real(wp), parameter :: damping = 0.2_wp
   !> Below this cosine between a step and the change of the gradient, it has found none.
   !! 1e-4 to 0.1.
   real(wp), parameter :: least_cosine = 1.0e-2_wp

   ! The bundle phase.
   !> Within this many tolerances of the end, cuts take the place of corrections. 3 to 100.
   real(wp), parameter :: ending_tolerances = 10
   !> The metric of a step that is only to reach feasibility, over the usual one. 1e-8 to 1e-4.
   real(wp), parameter :: polishing_scale = 1.0e-6_wp
   !> Where f is undefined outside, later steps aim inside by this share of the excess. 0.1 to 0.5.
   real(wp), parameter :: margin_share = 0.2_wp
   !> The factor for the metric after such a trial. 0.4 to 0.9.
   real(wp), parameter :: outside_factor = 0.7_wp

   ! Restoration.
   !> The first one ends when this share of the violation is left. 0.01 to 0.5.
   real(wp), parameter :: restoration_goal = 0.1_wp
   !> Where it must end strictly inside, it aims there by this share of the excess. 0.01 to 0.5.
   real(wp), parameter :: restoration_margin = 0.1_wp
   !> Starts around a stationary point of the violation, before that counts as a minimum. 1 to 5.
   integer, parameter :: most_perturbations = 2
   !> Their distance, as a share of each variable's size. 0.01 to 0.5.
   real(wp), parameter :: perturbation = 0.1_wp
   !> Errors of the gradients may explain a violation of this share of its unit. 1e-8 to 1e-5.
   real(wp), parameter :: slight_violation = 1.0e-6_wp
   !> Fresh starts in a row that may bring no better point. 2 to 8.
   integer, parameter :: most_setbacks = 4

end module nonsmooth_constrained_constants
