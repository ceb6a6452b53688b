!> The default method's tuning constants for many variables, each with its range.
module nonsmooth_metric_size_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   ! The control of the steps.

   !> The default tol beyond them. Each further digit costs about n evaluations.
   real(wp), parameter :: large_tol = 7.0e-7_wp  ! 1e-8 to 1e-6
   !> The steps after this share of the run are recent.
   real(wp), parameter :: recent_start = 0.9_wp  ! 0.7 to 0.95
   !> A step is to predict this share of what the recent steps have gained together.
   real(wp), parameter :: target_per_gain = 0.6_wp  ! 0.03 to 1
   !> The most growth in one step for that.
   real(wp), parameter :: most_catching_up = 1.2_wp  ! 1.05 to 2
   !> And the least restraint at which there is any.
   real(wp), parameter :: least_restraint = 0.2_wp  ! 0.01 to 0.5
   !> f has arrived if it has gained no more than the tolerance since this share of the run.
   real(wp), parameter :: arrival_start = 0.87_wp  ! 0.6 to 0.9
   !> The share of the tolerance below which a predicted decrease is too little.
   real(wp), parameter :: early_share = 0.03_wp  ! 0.01 to 0.3
   !> The factor by which the slope must be within its limit until then. With few variables that
   !! is nearly free, and always asked.
   real(wp), parameter :: full_strictness = 10  ! 1 to 100

   ! The metric.

   !> The strongest contraction in one step.
   real(wp), parameter :: large_least_factor = 0.46_wp  ! 0.38 to 0.9
   !> The steps between two dilations along all the axes.
   integer, parameter :: survey_steps = 20  ! 10 to 50
   !> The logarithm of such a dilation, for a variable that has no share in the changes.
   real(wp), parameter :: axis_rate = 0.4_wp  ! 0.2 to 0.7
   !> There is none at this discord, and a whole one up to half of it.
   real(wp), parameter :: most_discord = 0.015_wp  ! 0.005 to 0.02
   !> After one, a blocked metric with more terms than this falls back to its diagonal.
   integer, parameter :: most_stale_terms = 100  ! 30 to 250
   !> A metric is worn when it has shortened a squared length by this factor.
   real(wp), parameter :: most_wear = 1.0e9_wp  ! 1e5 to 1e10

   ! The final phase, once f has arrived.

   !> The decrease that the steps then predict, in tolerances. Shorter ones cross too few kinks.
   real(wp), parameter :: final_target = 0.84_wp  ! 0.3 to 1
   !> The power of the shortfall by which the proximal parameter follows that,
   real(wp), parameter :: steering_power = 0.3_wp  ! 0.1 to 0.5
   !> within this factor for one step.
   real(wp), parameter :: steering_limit = 1.45_wp  ! 1.1 to 2
   !> It is interrupted after this share of the run's steps,
   real(wp), parameter :: final_spell = 0.15_wp  ! 0.08 to 0.3
   !> but no sooner than this many for each variable,
   real(wp), parameter :: least_spell = 0.3_wp  ! 0.1 to 1
   !> for this share of the run's steps.
   real(wp), parameter :: respite = 0.1_wp  ! 0.05 to 0.2
   !> No arrival counts within the first steps.
   integer, parameter :: least_steps = 30  ! 10 to 100
   !> The fewest idle steps after which a run without a dense metric stalls.
   integer, parameter :: least_rest = 2000  ! 500 to 10000
   !> The share of the far cuts that one trial under a locality penalty counts as having tried.
   real(wp), parameter :: probe_share = 0.05_wp  ! 0.005 to 0.5
   !> A cut within this share of the radius's limit has no such penalty.
   real(wp), parameter :: near_share = 0.9_wp  ! 0.5 to 1

   ! The bundle's size.

   !> The slots in use at first, with many variables.
   integer, parameter :: first_slots = 70  ! 30 to 200
   !> The slots gained for each cut that comes back after it was dropped.
   real(wp), parameter :: slots_per_return = 4  ! 1 to 10
   !> The end is near when the recent steps have gained no more than so many tolerances.
   real(wp), parameter :: nearness = 10  ! 1 to 100
   !> Each step then adds this share of a slot, for the certificate, up to `final_slots`.
   real(wp), parameter :: final_growth = 0.5_wp  ! 0.1 to 1
   integer, parameter :: final_slots = 180  ! 100 to 500
   !> Beyond that, a step adds a slot if this share of them has weight.
   real(wp), parameter :: crowded_share = 0.6_wp  ! 0.5 to 0.9
   !> The most numbers in the cuts' subgradients, in the blocked form: beside a dense metric, and
   !! beyond, where a step's time goes mostly to them.
   integer, parameter :: bundle_words(2) = [9000000, 4000000]

   ! Bounds.

   !> A variable is frozen once its bound has held it for so many steps in a row.
   integer, parameter :: freezing_steps = 10  ! 3 to 100
   !> One that thaws adds at most this share to the cuts' squared lengths.
   real(wp), parameter :: thawing_share = 0.1_wp  ! 0.01 to 1

end module nonsmooth_metric_size_constants
