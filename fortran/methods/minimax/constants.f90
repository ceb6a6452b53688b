!> The tuning constants of `minimax` and `least_absolute`. Over each range, the evaluations of the
!! test problems change by little more than chance.
module nonsmooth_minimax_constants
   use nonsmooth_kinds, only: wp
   implicit none
   private

   !> A variable's unit is this power of its size at the start, times the rest of one from its
   !! slopes. 0.5 to 1.
   real(wp), parameter, public :: weight_of_size = 0.7_wp
   !> A start that changes no piece by so many errors of f is as good as 0. 1e2 to 1e4.
   real(wp), parameter, public :: faint_start = 1.0e4_wp
   !> The first curvature, over that which makes the subgradient a plausible step. 0.01 to 0.3.
   real(wp), parameter, public :: first_curvature = 0.03_wp
   !> The most by which one step raises and lowers the curvature of untried directions. 2 to 30.
   real(wp), parameter, public :: most_stiffening = 10, most_softening = 20
   !> A step that changes the gradients by less than this share of what that curvature would is
   !! along a linear problem, and lowers it by `linear_softening`. 1e-8 to 1e-4, and 1e2 to 1e6.
   real(wp), parameter, public :: linear_share = 1.0e-6_wp, linear_softening = 1.0e4_wp
   !> The share of the Gauss-Newton matrix in the metric. 1e-8 to 1e-4.
   real(wp), parameter, public :: gauss_newton_share = 1.0e-6_wp
   !> A step lowers the curvature along it to no less than this share (Powell). 0.1 to 0.35.
   real(wp), parameter, public :: least_curvature = 0.3_wp
   !> The metric remembers a step for each variable, and so many more. Ill-conditioned smooth
   !! pieces need many, and a winding ridge few. 10 to 60.
   integer, parameter, public :: spare_steps = 30

   !> The next step may be so many times as long as this one: 1.5 to 4...
   real(wp), parameter, public :: growth = 2
   !> ...or if this one needed a correction, so many: 1 to 3...
   real(wp), parameter, public :: corrected_growth = 1.5_wp
   !> ...or so long that the model would miss this share of its predicted decrease. 0.1 to 1.
   real(wp), parameter, public :: tolerable_miss = 0.3_wp
   !> A refused step shrinks to between these shares. 0.1 to 0.25, and 0.5.
   real(wp), parameter, public :: least_cut = 0.2_wp, most_cut = 0.5_wp
   !> Second-order corrections of one step. 4 to 8.
   integer, parameter, public :: most_corrections = 6
   !> Near a minimum each step gains digits, so it is cheap to ask for a slope that is so many times
   !! smaller than the test's limit. 1 to 100.
   real(wp), parameter, public :: strictness = 100
   !> A decrease of so many rounding errors is sure to show in the values. 2 to 20.
   real(wp), parameter, public :: clear_margin = 8

   !> With nonlinear constraints, the bundle method takes over after so many setbacks: steps across
   !! a constraint's kink, and new starts. 2 to 5...
   integer, parameter, public :: most_setbacks = 3
   !> ...or after so many shortenings without a whole step between them. 4 to 10.
   integer, parameter, public :: most_shortenings = 6
   !> The constraints' curvature counts for a force of at most so many times the others. 1.5 to 10.
   real(wp), parameter, public :: most_force = 3
   !> Where f has no value beyond an inequality, a correction aims inside it by this share of what
   !! its linearization has missed. 0.03 to 0.3.
   real(wp), parameter, public :: inner_margin = 0.1_wp

end module nonsmooth_minimax_constants
