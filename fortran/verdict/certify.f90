!> Looking for a certificate among the stored cuts, for a method whose own weights prove nothing.
module nonsmooth_certify
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: objective
   use nonsmooth_metric, only: diagonal_metric
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_solver, no_side, qp_failed, solve_qp, &
                           upper_side
   use nonsmooth_run, only: run_state
   use nonsmooth_verdict, only: choose_scales, cut_error, cut_radius, error_measure, judge, &
                                radius_measure, slope_measure
   implicit none
   private
   public :: certify

contains

   !> Choose the weights and multipliers that come nearest to passing, and judge them. It solves a
   !! QP from nothing, so call it only when the method's own test says that it may pass.
   subroutine certify(run, passed, step)
      type(run_state), intent(inout) :: run
      logical, intent(out) :: passed
      !> The QP's step from the best point: feasible, and downhill for all the cuts from nearby.
      real(wp), intent(out), optional :: step(:)
      real(wp), allocatable, target :: words(:), values(:), units(:), row_values(:)
      integer, allocatable, target :: sides(:)
      type(arena) :: counter, memory
      type(qp_solver) :: qp
      type(qp_problem) :: problem
      integer :: j, m

      m = run%cuts%count
      call choose_scales(run)
      call qp%lay_out(counter, run%sizes%n, m, run%region%rows, run%region%bounded, .true.)
      allocate (words(counter%used), values(m), row_values(run%region%rows), source=0.0_wp)
      allocate (units(run%sizes%n), sides(m))
      memory%memory => words
      call qp%lay_out(memory, run%sizes%n, m, run%region%rows, run%region%bounded, .true.)

      associate (limits => run%yardstick%limits)
         do j = 1, m
            sides(j) = merge(upper_side, no_side, run%cuts%owners(j) == objective)
            if (sides(j) == no_side) cycle
            values(j) = -max(cut_error(run, j), &
                             limits(error_measure)*cut_radius(run, j)/limits(radius_measure))
         end do
         units(:) = run%yardstick%x_scale**2
         problem%metric%scale = run%sizes%n*(limits(error_measure)/limits(slope_measure)) &
                                /limits(slope_measure)
      end associate
      call run%region%evaluate_rows(run%best_x, row_values)
      problem%pieces = m
      problem%gradients => run%cuts%subgradients
      problem%values => values
      problem%sides => sides
      problem%metric%form = diagonal_metric
      problem%metric%diagonal => units
      problem%region = run%region
      problem%x => run%best_x
      problem%row_values => row_values
      call solve_qp(qp, problem, qp_settings())

      if (present(step)) step = qp%direction
      if (qp%s%status /= qp_failed) then
         run%cuts%weights(:m) = qp%weights
         run%bound_multipliers = qp%bound_multipliers
         run%row_multipliers = qp%row_multipliers
         call run%cuts%stamp_weighted(run%evaluations)
      end if
      call judge(run, passed)
   end subroutine certify

end module nonsmooth_certify
