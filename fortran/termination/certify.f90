!> Looking for a certificate among the stored cuts, for a method whose own weights prove nothing.
module nonsmooth_certify
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_feasibility, only: nearer_side
   use nonsmooth_metric, only: diagonal_metric
   use nonsmooth_polyhedron, only: no_limit, polyhedron
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_solver, qp_failed, solve_qp
   use nonsmooth_run, only: run_state
   use nonsmooth_verdict, only: choose_scales, constraint_error, cut_error, cut_radius, judge, &
                                radius_error
   use nonsmooth_yardstick, only: error_measure, radius_measure, slope_measure
   implicit none
   private
   public :: certify

contains

   !> Choose the weights and multipliers that come nearest to passing, and judge them. It solves a
   !! QP from nothing, so call it only when the method's own test says that it may pass.
   subroutine certify(run, passed, step, promise)
      type(run_state), intent(inout) :: run
      logical, intent(out) :: passed
      !> The QP's step from the best point: feasible, and downhill for all the cuts from nearby.
      real(wp), intent(out), optional :: step(:)
      real(wp), intent(out), optional :: promise  !! the decrease of those cuts over that step
      real(wp), allocatable, target :: words(:), values(:), units(:), normals(:, :), rows(:, :)
      type(arena) :: counter, memory
      type(qp_solver) :: qp
      type(qp_problem) :: problem
      integer :: j, m, k

      m = run%cuts%count
      k = run%region%rows + run%constraint_cuts%count
      call choose_scales(run)
      call qp%lay_out(counter, run%sizes%n, m, k, run%region%bounded, .true.)
      allocate (words(counter%used), source=0.0_wp)
      allocate (normals(run%sizes%n, k), rows(k, 3))
      memory%memory => words
      call qp%lay_out(memory, run%sizes%n, m, k, run%region%bounded, .true.)

      values = [(-max(cut_error(run, j), radius_error(run, j)), j=1, m)]
      units = run%yardstick%x_scale**2
      call gather_rows(run, normals, rows(:, 1), rows(:, 2), rows(:, 3))
      associate (limits => run%yardstick%limits)
         problem%metric%scale = run%sizes%n*(limits(error_measure)/limits(slope_measure)) &
                                /limits(slope_measure)
      end associate
      problem%pieces = m
      problem%gradients => run%cuts%subgradients
      problem%values => values
      problem%metric%form = diagonal_metric
      problem%metric%diagonal => units
      problem%region = polyhedron(run%region%bounded, k, run%region%lower, run%region%upper, &
                                  normals, rows(:, 1), rows(:, 3))
      problem%x => run%best_x
      problem%row_values => rows(:, 2)
      call solve_qp(qp, problem, qp_settings())

      if (present(step)) step = qp%direction
      if (present(promise)) promise = -qp%s%level
      if (qp%s%status /= qp_failed) then
         run%cuts%weights(:m) = qp%weights
         run%bound_multipliers = qp%bound_multipliers
         run%row_multipliers = qp%row_multipliers(:run%region%rows)
         run%constraint_cuts%weights(:k - run%region%rows) = &
            qp%row_multipliers(run%region%rows + 1:)
         call run%cuts%stamp_weighted(run%evaluations)
      end if
      call judge(run, passed)
   end subroutine certify

   !> The linear constraints, and then the nonlinear constraints' cuts from nearby.
   subroutine gather_rows(run, normals, lower, values, upper)
      type(run_state), intent(in) :: run
      real(wp), contiguous, intent(out) :: normals(:, :), lower(:), values(:), upper(:)
      integer :: j, k

      values = 0
      lower = -no_limit
      upper = no_limit
      associate (region => run%region, rows => run%region%rows, cuts => run%constraint_cuts)
         normals(:, :rows) = region%normals
         normals(:, rows + 1:) = cuts%subgradients(:, :cuts%count)
         lower(:rows) = region%row_lower
         upper(:rows) = region%row_upper
         call region%evaluate_rows(run%best_x, values)
         do j = 1, cuts%count
            if (cut_radius(run, cuts, j) > run%yardstick%limits(radius_measure)/2) cycle
            k = cuts%owners(j)
            if (nearer_side(run, k, run%best_constraints(k)) > 0) then
               upper(rows + j) = constraint_error(run, j, 1)
            else
               lower(rows + j) = -constraint_error(run, j, -1)
            end if
         end do
      end associate
   end subroutine gather_rows

end module nonsmooth_certify
