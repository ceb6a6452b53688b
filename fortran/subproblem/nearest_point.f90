!> The feasible start of `minimize` and `minimax`: the nearest point of the polyhedron.
module nonsmooth_nearest_point
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_metric, only: diagonal_metric
   use nonsmooth_polyhedron, only: polyhedron, row_tolerance
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_solver, qp_failed, solve_qp
   implicit none
   private
   public :: move_to_nearest_point

contains

   !> Distances are taken in units that give the columns of the constraint matrix equal sizes.
   subroutine move_to_nearest_point(region, x, feasible)
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, target, intent(inout) :: x(:)
      logical, intent(out) :: feasible  !! if not, x is only clipped to its bounds
      integer, parameter :: most_rounds = 4  !! a far start leaves rounding errors behind
      real(wp), allocatable, target :: words(:), no_slope(:, :), values(:), row_values(:), units(:)
      real(wp), allocatable :: start(:)
      type(arena) :: counter, memory
      type(qp_solver) :: qp
      type(qp_problem) :: problem
      integer :: round, n

      n = size(x)
      call region%clip(x)
      feasible = region%contains_point(x, 4*epsilon(x))
      if (feasible) return
      if (region%is_sparse) then  ! the caller's sparse solver has moved x
         feasible = region%contains_point(x, row_tolerance)
         return
      end if

      call qp%lay_out(counter, n, 1, region%rows, region%bounded, cache_gram=.false.)
      allocate (words(counter%used), no_slope(n, 1), values(1), source=0.0_wp)
      allocate (row_values(region%rows), units(n), start(n))
      call memory%lend(words)
      call qp%lay_out(memory, n, 1, region%rows, region%bounded, cache_gram=.false.)
      call balance_columns(region, units)
      problem%pieces = 1
      problem%gradients => no_slope
      problem%values => values
      problem%metric%form = diagonal_metric
      problem%metric%diagonal => units
      problem%region = region
      problem%x => x
      problem%row_values => row_values

      start(:) = x
      do round = 1, most_rounds
         call region%evaluate_rows(x, row_values)
         ! The point reached decides whether the constraints are consistent, not the solver.
         call solve_qp(qp, problem, qp_settings(x_is_feasible=.true.))
         if (qp%s%status == qp_failed) exit
         call step_and_clean(qp%direction, x)
         call region%clip(x)
         if (region%contains_point(x, 4*epsilon(x))) exit
      end do
      feasible = region%contains_point(x, row_tolerance)
      if (.not. feasible) x = start
   end subroutine move_to_nearest_point

   !> x = x + d, with what cancels to rounding level made exactly zero.
   pure subroutine step_and_clean(d, x)
      real(wp), intent(in) :: d(:)
      real(wp), intent(inout) :: x(:)

      x = merge(0.0_wp, x + d, abs(x + d) <= 16*epsilon(x)*abs(d))
   end subroutine step_and_clean

   !> The squared unit of each variable: 1 over its largest coefficient in the normalized rows.
   pure subroutine balance_columns(region, units)
      type(polyhedron), intent(in) :: region
      real(wp), intent(out) :: units(:)
      real(wp), parameter :: least_share = 1.0e-8_wp
      real(wp) :: normal(size(units))
      integer :: j

      units = least_share
      do j = 1, region%rows
         call region%get_row(j, normal)
         units = max(units, abs(normal)/max(maxval(abs(normal)), tiny(units)))
      end do
      units = 1/units**2
   end subroutine balance_columns

end module nonsmooth_nearest_point
