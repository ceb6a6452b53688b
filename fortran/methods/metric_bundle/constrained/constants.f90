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

   !> A step is serious if it gains this share of the predicted decrease. 1e-4 to 0.1.
   real(wp), parameter :: sufficient_decrease = 1.0e-3_wp

   ! The bundle phase.
   !> SQP takes over again after so many trials in a row without a hint of a kink. 8 to 30.
   integer, parameter :: smooth_streak = 12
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
