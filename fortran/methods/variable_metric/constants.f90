!> The constants of PVAR and VMC. The ranges follow from the rules, and were not measured.
!!
!! The published tables depend on the values in the first part. Of a pair, the first value is for
!! the convex variants, and the second for the nonconvex one.
module nonsmooth_vm_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   ! As published: the line search.

   !> A descent step lowers f by this share of t w.
   real(wp), parameter :: descent_share = 1.0e-4_wp  ! 1e-6 to 0.1
   !> A null step's cut keeps at most this share of w.
   real(wp), parameter :: null_share = 0.25_wp  ! 0.1 to 0.5
   !> The shortest step, and the narrowest bracket.
   real(wp), parameter :: shortest_t = 1.0e-10_wp, narrowest_bracket = 1.0e-11_wp  ! 1e-14 to 1e-6
   !> Interpolation keeps between these shares of the bracket.
   real(wp), parameter :: bracket_shares(2) = [0.01_wp, 0.9_wp]  ! 0 to 0.5, and 0.5 to 1
   !> Doublings of the step across one linear piece.
   integer, parameter :: most_doublings(2) = [10, 7]  ! 3 to 30

   ! As published: the first step, from the stored points.

   !> The model's parabola is back at 0 for t = 2.
   real(wp), parameter :: longest_first_t = 1.95_wp  ! 1 to 2
   !> A line with a smaller discriminant hardly meets that parabola.
   real(wp), parameter :: least_discriminant = 1.0e-6_wp  ! 1e-12 to 1e-3
   !> A smaller change of t ends the exchange: at a fresh centre, and after a null step.
   real(wp), parameter :: settled_fresh = 1.0e-4_wp, settled_after_null = 1.0e-3_wp  ! 1e-6 to 0.01
   !> Two lines are one if they differ by this share of the predicted slope.
   real(wp), parameter :: coincidence = 1.0e-4_wp  ! 1e-8 to 0.01

   ! As published: the metric H.

   !> rho, the multiple of I that keeps H from becoming singular.
   real(wp), parameter :: first_corrections(2) = [1.0e-8_wp, 1.0e-12_wp]  ! 1e-14 to 1e-6
   !> A steep aggregate lowers a convex variant's rho by no more than this factor.
   real(wp), parameter :: least_correction_share = 1.0e-3_wp  ! 1e-6 to 1
   !> The least cosine of a direction with minus the aggregate, and within a secant pair.
   real(wp), parameter :: least_cosine = 1.0e-6_wp  ! 1e-10 to 1e-3
   !> The least curvature along d for a convex variant's update.
   real(wp), parameter :: least_curvature = 1.0e-5_wp  ! 1e-10 to 1e-3
   !> The first secant resizes H if it asks for a factor outside these limits...
   real(wp), parameter :: tolerable_sizing(2) = [0.25_wp, 3.0_wp]  ! 0.1 to 1, and 1 to 10
   !> ...but by no less than this factor.
   real(wp), parameter :: least_sizing = 0.02_wp  ! 1e-3 to 0.25
   !> The limits on one step's hint of the factor by which H is too small.
   real(wp), parameter :: least_hints(2) = [1.0_wp, 0.1_wp]  ! 0.01 to 1
   real(wp), parameter :: greatest_hint = 100  ! 20 to 1000
   !> The mean of the hints counts so many times as much as the next one.
   real(wp), parameter :: hint_memory = 2  ! 1 to 5
   !> H grows when that mean exceeds this...
   real(wp), parameter :: least_growth = 10  ! 2 to 50
   !> ...after so many descent steps that wanted it, and more than so many trials.
   integer, parameter :: descents_before_growth = 2, trials_before_growth = 3  ! 1 to 10

   ! As published: the working set.

   !> A normal joins it if this share of it lies outside the span of the others.
   real(wp), parameter :: least_independence = 1.0e-4_wp  ! 1e-8 to 0.01

   ! As published: the stopping tests.

   !> A change of f is not significant below this share of the last one that was.
   real(wp), parameter :: significant_share = 1.0e-5_wp  ! 1e-8 to 0.01
   !> With a small w, the last decrease may be so many times TOLF.
   real(wp), parameter :: decrease_slacks(2) = [2, 100]  ! 1 to 1000

   ! Under `minimize`. In the method's units, the first step of a start has the length 1.

   !> `tol` with too many variables for the test's probes. Three-term aggregates converge slowly at
   !! the very end, and the last digit would cost most.
   real(wp), parameter :: unaided_tol = 1.0e-7_wp  ! 1e-8 to 1e-6
   !> The test gets n cuts, twice as many again up to the first number, and the second number more.
   integer, parameter :: spare_cuts(2) = [200, 20]  ! 100 to 1000, and 10 to 50
   !> The stored points, which only guess step lengths.
   integer, parameter :: most_points = 60  ! 10 to 200
   !> A limit b is reached within this times max(1, abs(b)).
   real(wp), parameter :: limit_tightness = 1.0e-12_wp  ! 1e-14 to 1e-8
   !> EPS: a limit is released if its multiplier exceeds this share of the slope on the face.
   real(wp), parameter :: release_threshold = 0.5_wp  ! 0.1 to 1
   !> XMAX over the way that has been come.
   real(wp), parameter :: step_reach = 2  ! 1 to 10
   !> ETA over the mean curvature on that way: while f seems convex, and once it does not.
   real(wp), parameter :: convex_locality = 1.0e-3_wp, nonconvex_locality = 0.1_wp  ! 0 to 1
   !> H grows too slowly for a longer way than this. It is also the factor between two starts.
   real(wp), parameter :: outgrown = 30  ! 10 to 100
   !> The test is asked when w is within so many tolerances.
   real(wp), parameter :: small_w = 3  ! 1 to 30
   !> Idle steps before a new start: for each variable, and beyond those.
   integer, parameter :: patience(2) = [2, 20]  ! 1 to 5, and 10 to 100
   !> New starts in a row that gain nothing.
   integer, parameter :: most_restarts = 12  ! 4 to 20
   !> The least of their first steps predicts so many tolerances...
   real(wp), parameter :: restart_decrease = 10  ! 1 to 100
   !> ...and they go through so many lengths in turn.
   integer, parameter :: restart_lengths = 4  ! 2 to 6

end module nonsmooth_vm_constants
