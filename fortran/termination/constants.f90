!> The numbers in the test behind `success`. None is fitted: each follows from the contract, which
!! allows 100 tol, or from the precision of the arithmetic.
module nonsmooth_termination_constants
   use nonsmooth_kinds, only: wp, eps
   implicit none
   public
   private :: wp, eps

   !> The cuts' error over tol times the size of f. Cuts from all around cannot be as near as the
   !! best point is to the minimum. From 1 to 100.
   real(wp), parameter :: error_allowance = 50
   !> But from this relative accuracy on, tol means what it says.
   real(wp), parameter :: loose_accuracy = 1.0e-4_wp
   !> The same over the rounding errors or the noise of f, each of which enters an error twice.
   real(wp), parameter :: noise_allowance = 3
   !> The rounding error of f over its value and its terms.
   real(wp), parameter :: rounding_share = 4*eps
   !> A unit of f spans at least this many rounding errors, or no slope could be measured in it.
   real(wp), parameter :: least_resolution = 1.0e8_wp

   !> A decrease of so many error limits shows that the end was not at hand.
   real(wp), parameter :: real_gain = 30

   !> f counts as 0 below this share of its variation, or of 1, so that no start loosens it more.
   real(wp), parameter :: zero_share = 1.0e-12_wp
   !> Its unit is then this share of its variation.
   real(wp), parameter :: zero_unit_share = 1.0e-2_wp
   !> A run that has come to rest at 0, to so many digits, has not done so by chance. Its cuts may
   !! be this many times less exact.
   real(wp), parameter :: zero_credit = 1.0e3_wp
   !> Within that accuracy f counts as 0 once it has not fallen tenfold in at least so many trials.
   integer, parameter :: zero_patience = 200

   !> The subgradients cancel if this share of them is left. It allows for the QP's rounding.
   real(wp), parameter :: least_imbalance = 1.0e-12_wp
   !> The constraints' terms in the residual count by this share, which covers only their rounding.
   real(wp), parameter :: force_share = 1.0e-2_wp

   !> A variable is in a valley if the others' slopes explain all but this share of its own's
   !! square.
   real(wp), parameter :: flat_pivot = 1.0e-4_wp
   !> The residual along valleys may be this share of the subgradients' usual size along them.
   real(wp), parameter :: most_valley_slope = 1.0e-2_wp
   !> The search by probes ends when this share of the usual slopes is left of the residual.
   real(wp), parameter :: hidden_slope = 1.0e-8_wp
   !> Directions in which the slopes differ by less than this share cancel nothing in it.
   real(wp), parameter :: search_ridge = 3.0e-5_wp

   !> In the search for a certificate, this share of the slope's limit weighs as much as the errors:
   !! usually, and where only rough weights are wanted.
   real(wp), parameter :: slope_margin(2) = [0.1_wp, 2.0_wp]
   real(wp), parameter :: rough_tolerance = 1.0e-2_wp  !! of its QP, with many variables

   !> Noise may be this many times as large as was proved. A cut further above f shows concavity.
   real(wp), parameter :: noise_spread = 10
   !> The most noise, over the size of f, that is taken for such when there are subgradients: if f
   !! is otherwise convex, and if not. More is a discontinuity, or a point where f is not Lipschitz.
   real(wp), parameter :: most_noise(2) = [1.0e-1_wp, 1.0e-4_wp]

   !> A cut lies above f if it does so by the error limit, and by this share of the values.
   real(wp), parameter :: concavity_share = 1.0e-10_wp

end module nonsmooth_termination_constants
