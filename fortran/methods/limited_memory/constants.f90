!> The limited-memory method's tuning constants, each with its range.
module nonsmooth_limited_constants
   use nonsmooth_kinds, only: wp
   use nonsmooth_proximal, only: proximal_rule
   implicit none
   public
   private :: wp, proximal_rule

   ! The schedule.

   real(wp), parameter :: default_tol = 1.0e-6_wp
   !> Of the bundle. Each costs two vectors.
   integer, parameter :: default_slots = 24  ! 8 to 50
   !> The null steps after which a descent gives way to a glide,
   real(wp), parameter :: descent_effort = 40  ! 10 to 200
   !> and the share of the run's steps that is added to them.
   real(wp), parameter :: effort_share = 0.05_wp  ! 0 to 0.2
   !> A glide has at most so many steps more than the run before it.
   integer, parameter :: glide_steps = 1500  ! 500 to 5000
   !> It ends after so many steps at its least target,
   real(wp), parameter :: floor_patience = 200  ! 50 to 1000
   !> plus this share of the run's,
   real(wp), parameter :: floor_share = 0.3_wp  ! 0.1 to 1
   !> or this one, where longer means may yet pass the test:
   real(wp), parameter :: hopeful_share = 0.8_wp  ! 0.3 to 2
   !> that is, where it was missed by no more than this factor.
   real(wp), parameter :: near_miss = 10  ! 2 to 100
   !> f has settled if it has gained no more than the tolerance since this share of the run.
   real(wp), parameter :: settling_start = 0.7_wp  ! 0.5 to 0.9
   !> A run that takes more steps than this to gain one tolerance has stalled.
   real(wp), parameter :: slowest = 1000  ! 100 to 10000

   ! The descent, whose proximal parameter is t.

   !> A cut's error is at least this share of its squared distance over t.
   real(wp), parameter :: convex_locality = 0.01_wp  ! 0 to 0.1
   !> The same, once f has been seen not to be convex.
   real(wp), parameter :: nonconvex_locality = 0.1_wp  ! 0.01 to 1
   ! `proximal_rule` says what these mean. With so few cuts, a null step hardly shortens the next.
   real(wp), parameter :: neutral_miss = 0.9_wp  ! 0.5 to 1
   real(wp), parameter :: growth_power = 1.3_wp  ! 0.5 to 2
   real(wp), parameter :: most_growth = 4.0_wp  ! 2 to 10
   real(wp), parameter :: null_factor = 0.95_wp  ! 0.5 to 1
   real(wp), parameter :: concave_factor = 0.5_wp  ! 0.1 to 0.8
   real(wp), parameter :: least_restraint = 0.05_wp  ! 0.01 to 0.3
   type(proximal_rule), parameter :: step_rule = proximal_rule( &
      opening_growth=most_growth, neutral_miss=neutral_miss, growth_power=growth_power, &
      least_growth=1, most_growth=most_growth, null_factor=null_factor, &
      concave_factor=concave_factor, least_restraint=least_restraint)
   !> The effort of a null step that found room in the bundle; any other counts 1.
   real(wp), parameter :: roomy_effort = 0.25_wp  ! 0 to 1
   !> A subgradient is sparse if at most one variable in so many has a slope.
   integer, parameter :: sparse_share = 4  ! 2 to 20

   ! The glide.

   !> The steps after this share of the run are recent.
   real(wp), parameter :: recent = 0.6_wp  ! 0.3 to 0.9
   !> The target predicted decrease of a step, over what the recent steps have gained together.
   real(wp), parameter :: target_share = 0.03_wp  ! 0.003 to 0.3
   !> The greatest factor on it in one step.
   real(wp), parameter :: most_rise = 1.05_wp  ! 1.01 to 1.5
   !> The greatest share of it that one step loses.
   real(wp), parameter :: most_fall = 0.03_wp  ! 0.003 to 0.1
   !> Nor does it fall faster than this power of the steps, or the point would stop.
   real(wp), parameter :: fall_power = 10  ! 3 to 30
   !> The momentum fades over so many steps,
   real(wp), parameter :: least_inertia = 10  ! 3 to 30
   !> plus this share of the run's.
   real(wp), parameter :: inertia_share = 0.1_wp  ! 0.02 to 0.5
   !> The glide has run away if f rises in one step by so many times target*inertia,
   real(wp), parameter :: most_jump = 30  ! 3 to 300
   !> or by so many in all.
   real(wp), parameter :: most_height = 1000  ! 100 to 10000
   !> The pushes by which the point is ahead; Nesterov has 1.
   real(wp), parameter :: lead = 2  ! 1 to 4

   ! The glide's metric.

   !> The principal components of the subgradients' jumps that are followed. Each costs a vector.
   integer, parameter :: rank = 3  ! 1 to 8
   !> The share by which one jump shortens a variable's unit, on average,
   real(wp), parameter :: unit_rate = 0.005_wp  ! 0.001 to 0.02
   !> and at most.
   real(wp), parameter :: most_unit_change = 0.05_wp  ! 0.01 to 0.2
   !> The weight of one jump in the running covariance.
   real(wp), parameter :: component_rate = 0.04_wp  ! 0.01 to 0.1
   !> A component is damped by this share of the excess of its variance over the average,
   real(wp), parameter :: damping_strength = 0.1_wp  ! 0.01 to 1
   !> but by no more than this factor.
   real(wp), parameter :: most_excess = 1000  ! 10 to 10000
   !> A component with a smaller share of the variance may be chance, and is damped less.
   real(wp), parameter :: clear_share = 0.06_wp  ! 0.01 to 0.2

end module nonsmooth_limited_constants
