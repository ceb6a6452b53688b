!> What the phases of the default method under nonlinear constraints share.
module nonsmooth_constrained_state
   use nonsmooth_kinds, only: wp
   use nonsmooth_constrained_constants, only: unit_growth, unit_spread
   use nonsmooth_constraint_rows, only: constraint_rows
   use nonsmooth_feasibility, only: violation_at_trial
   use nonsmooth_metric_bundle, only: metric_bundle
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_units, only: estimate_units
   implicit none
   private
   public :: constrained_state, move_rows, renew_units
   public :: smooth_phase, bundle_phase, polishing_phase, restoration_phase, fresh_start, last_look

   ! What the open request is for.
   integer, parameter :: smooth_phase = 0, bundle_phase = 1, restoration_phase = 2
   integer, parameter :: polishing_phase = 3  !! the last digits of feasibility, in the bundle phase
   integer, parameter :: fresh_start = 4  !! a new centre, without any model
   integer, parameter :: last_look = 5  !! f at a minimum of the violation, for the result

   type :: shared_scalars
      integer :: phase
      integer :: centre_slot  !! of the centre's cut of f
      logical :: centre_is_feasible
      real(wp) :: share  !! of the violations that a step is to remove
      real(wp) :: length  !! of the first step that f alone would take
      real(wp) :: merit  !! the sum of the penalty function's changes over the serious steps
      integer :: settled_at  !! the evaluation at which cuts were first found too far away
      logical :: is_concave  !! a constraint has curved away from its multiplier's side
   end type shared_scalars

   type, extends(metric_bundle) :: constrained_state
      type(shared_scalars), pointer :: p => null()
      type(constraint_rows) :: rows
      real(wp), pointer, contiguous :: penalties(:) => null()  !! a parameter for each constraint
      real(wp), pointer, contiguous :: former_jacobian(:, :) => null()  !! for the axis survey
   end type constrained_state

contains

   !> The trial point is to become the centre. This is the constraints' part in that.
   subroutine move_rows(self, run, gain)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: gain  !! the decrease of the penalty function

      call self%rows%recentre(run, self%model%qp, self%model%centre)
      self%p%centre_slot = run%cuts%newest
      self%p%centre_is_feasible = violation_at_trial(run) == 0
      self%p%merit = self%p%merit - gain
   end subroutine move_rows

   !> The variables' units, from the slopes of f and of the constraints at the trial point.
   subroutine renew_units(self, run)
      class(constrained_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), allocatable :: slopes(:, :)
      real(wp) :: most(run%sizes%n)
      integer :: round

      ! A slope that has only now become small shows just that its variable is near its best.
      most = merge(unit_growth*self%units, huge(most), run%iterations > 0)
      associate (m => run%sizes%nonlinear, cuts => run%cuts%count)
         allocate (slopes(run%sizes%n, m + cuts))
         slopes(:, :m) = run%constraint_jacobian
         slopes(:, m + 1:) = run%cuts%subgradients(:, :cuts)
      end associate
      do round = 1, 2  ! the first shows the units in which the gradients count equally
         call estimate_units(slopes, self%units)
      end do
      self%units = min(self%units, most)
      if (maxval(self%units) < unit_spread*minval(self%units)) self%units = 1
   end subroutine renew_units

end module nonsmooth_constrained_state
