!> The subproblem of all the methods, by Luksan's dual range-space method (Kybernetika 20, 1984):
!!
!!     minimize  z + d'Bd/2  over (d, z),
!!     subject to  values(j) + gradients(:, j)'d <= z  for every piece, and x + d in the region.
!!
!! The solver keeps its working set, its factor and the Gram matrix from one solve to the next.
!! Values, sides, limits, x and the metric's scale may change freely in between. Of any other change
!! it must be told: `piece_changed`, `row_changed`, `metric_changed`, `add_to_metric`.
module nonsmooth_qp
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_kernels, only: set_to_zero
   use nonsmooth_qp_changes, only: piece_changed, row_changed, metric_changed, give_column, &
                                   add_to_metric, merge_pieces, withdraw, give_image, known_column
   use nonsmooth_qp_entering, only: first_piece, highest_piece, sides_in_use
   use nonsmooth_qp_products, only: is_equality, renew_stale_columns
   use nonsmooth_qp_published_solve, only: solve_as_published
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver, both_sides, &
                                 lower_side, no_side, qp_failed, qp_inexact, qp_infeasible, &
                                 qp_solved, upper_side
   use nonsmooth_qp_warm_solve, only: solve_warm
   use nonsmooth_qp_working_set, only: clear
   implicit none
   private
   public :: qp_problem, qp_settings, qp_solver, solve_qp
   public :: piece_changed, row_changed, metric_changed, add_to_metric, give_column
   public :: merge_pieces, withdraw, give_image, known_column
   public :: no_side, lower_side, upper_side, both_sides
   public :: qp_solved, qp_inexact, qp_infeasible, qp_failed

contains

   !> The solution and its status are left in `qp`.
   subroutine solve_qp(qp, problem, settings)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_settings) :: careful
      type(qp_row) :: first
      logical :: finished

      qp%s%additions = 0
      qp%s%removals = 0
      qp%s%status = qp_solved
      call set_to_zero(size(qp%entries), qp%entries)
      qp%s%sides = sides_in_use(problem)
      if (settings%published) then
         first = first_piece(problem)
      else
         first = highest_piece(problem)
      end if
      if (first%item == 0) then
         call clear(qp)
         qp%direction = 0
         qp%aggregate = 0
         qp%slopes = 0
         call report(qp, problem)
         qp%s%level = -settings%eta9
         return
      end if

      call renew_stale_columns(qp, problem)
      finished = .false.
      if (settings%published) call solve_as_published(qp, problem, settings, first, finished)
      if (.not. finished) then
         careful = settings
         careful%published = .false.
         careful%x_is_feasible = settings%x_is_feasible .and. .not. settings%published
         if (settings%published) first = highest_piece(problem)
         call solve_warm(qp, problem, careful, first)
      end if
      call report(qp, problem)
   end subroutine solve_qp

   !> The solution in the caller's units.
   subroutine report(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      logical :: finite(2)

      qp%row_multipliers = 0
      qp%bound_multipliers = 0
      call spread_multipliers(qp%s%size, qp%items, qp%signs, qp%u, qp%weights)
      call rescale(qp%n, qp%direction, finite(1))
      call rescale(problem%pieces, qp%slopes, finite(2))
      qp%s%level = problem%metric%scale*qp%s%z + qp%s%shift
      if (qp%s%status == qp_infeasible) return
      if (is_finite(qp%s%level) .and. all(finite)) return
      qp%s%status = qp_failed
      qp%direction = 0
      call metric_changed(qp)

   contains

      subroutine spread_multipliers(k, items, signs, u, weights)
         integer, intent(in) :: k, items(k)
         real(wp), intent(in) :: signs(k)
         real(wp), intent(inout) :: u(k)
         real(wp), intent(out) :: weights(qp%max_pieces)
         integer :: r, j

         weights = 0
         do r = 1, k
            j = items(r)
            if (u(r) < 0) then
               if (.not. is_equality(qp, problem, j)) u(r) = 0
            end if
            if (j <= qp%max_pieces) then
               weights(j) = weights(j) - signs(r)*u(r)
            else if (j <= qp%bound_item(0)) then
               qp%row_multipliers(j - qp%max_pieces) = -signs(r)*u(r)
            else
               qp%bound_multipliers(j - qp%bound_item(0)) = -signs(r)*u(r)
            end if
         end do
      end subroutine spread_multipliers

      subroutine rescale(n, v, finite)
         integer, intent(in) :: n
         real(wp), intent(inout) :: v(n)
         logical, intent(out) :: finite
         real(wp) :: scale, zero  ! which a product with NaN or infinity spoils
         integer :: i

         scale = problem%metric%scale
         zero = 0
         !GCC$ unroll 2
         do i = 1, n
            v(i) = scale*v(i)
            zero = zero + 0*v(i)
         end do
         finite = zero == 0
      end subroutine rescale

   end subroutine report

end module nonsmooth_qp
