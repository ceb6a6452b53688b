!> The constants of the regression solver. Only the roundings bear on the answer.
module nonsmooth_regression_constants
   use nonsmooth_kinds, only: wp, eps
   implicit none
   private

   ! Roundings, as shares of the sum of the sizes of a quantity's terms.
   !> A smaller residual is a tie. 8 to 1000 eps.
   real(wp), parameter, public :: residual_rounding = 32*eps
   !> Where the rows' distances set a scale, a smaller residual does not count. 1e2 to 1e4 times.
   real(wp), parameter, public :: tie_rounding = 1000*residual_rounding
   !> A smaller slope along an edge is flat. 2 to 100 eps.
   real(wp), parameter, public :: slope_rounding = 4*eps
   !> A row that changes less along an edge is parallel to it. 4 to 1000 eps.
   real(wp), parameter, public :: pivot_rounding = 16*eps
   !> Constraints that contradict each other by less are consistent. 1e-14 to 1e-10.
   real(wp), parameter, public :: constraint_rounding = 1.0e-13_wp
   !> Iterative refinement ends with a correction this small. 1e-14 to 1e-11.
   real(wp), parameter, public :: refined_share = 1.0e-13_wp
   !> If it needs more rounds, the inverse is formed anew. 3 to 10.
   integer, parameter, public :: most_refinements = 5

   ! Ties are broken by perturbing the responses, by a share of a small residual.
   !> For the simplex method alone, any share well above rounding serves. 1e-9 to 1e-4.
   real(wp), parameter, public :: fine_perturbation = 1.0e-6_wp
   !> Smoothing must narrow its band to the perturbation, which takes steps. 1e-3 to 1e-1.
   real(wp), parameter, public :: coarse_perturbation = 1.0e-2_wp
   !> By this a perturbation shrinks if it has changed the optimal basis. 1e-6 to 1e-2.
   real(wp), parameter, public :: perturbation_shrink = 1.0e-4_wp
   !> After so many shrinkings it is dropped. 3 to 8.
   integer, parameter, public :: most_shrinkings = 5

   ! Numbers of rows: so many for each column, and `spare_rows` more.
   integer, parameter, public :: sample_rows = 4  !! of the first fit; 3 to 10
   integer, parameter, public :: working_rows = 10  !! of the first working set; 6 to 20
   integer, parameter, public :: hessian_rows = 20  !! from which curvature is estimated; 10 to 50
   integer, parameter, public :: spare_rows = 200  !! 50 to 1000

   !> The band of the smoothing narrows by at most this factor at a time. 2 to 8.
   real(wp), parameter, public :: narrowing = 4
   !> It narrows after a step that moved the residuals by less than this share of it. 0.2 to 1.
   real(wp), parameter, public :: settled_move = 0.5_wp
   !> Newton steps, after which the simplex method takes over in any case. 20 to 100.
   integer, parameter, public :: most_newton_steps = 40

end module nonsmooth_regression_constants
