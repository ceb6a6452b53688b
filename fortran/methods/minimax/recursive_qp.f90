!> One iteration of the recursive QP variable metric method for minimax (Luksan, Kybernetika 21,
!! 1985): a direction from the linearized pieces, a point along it, and the update of the metric.
!!
!! The caller poses the problem at the centre, searches along the direction, and says when to stop.
module nonsmooth_recursive_qp
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_factored_bfgs, only: update_metric, update_rules
   use nonsmooth_kernels, only: add_scaled, copy
   use nonsmooth_metric, only: factored_metric
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_solver, lower_side, metric_changed, &
                           solve_qp, upper_side
   implicit none
   private
   public :: recursive_qp, largest_piece

   type :: recursive_qp
      type(qp_solver) :: qp
      real(wp), pointer, contiguous :: factors(:, :) => null()  !! of B, the Lagrangian's Hessian
      real(wp), pointer, contiguous :: centre(:) => null()

      ! The subproblem's solution at the centre. It outlasts further solves with `qp`.
      real(wp), pointer, contiguous :: direction(:) => null()
      real(wp), pointer, contiguous :: weights(:) => null(), row_multipliers(:) => null()
      real(wp), pointer, contiguous :: old_gradient(:) => null()  !! of the Lagrangian, less bounds

      real(wp), pointer, contiguous :: s(:) => null(), y(:) => null(), b_times_s(:) => null()
   contains
      procedure, non_overridable :: lay_out, pose, find_direction, measure_step, learn
   end type recursive_qp

contains

   subroutine lay_out(self, memory, n, pieces, rows, bounded, cache_gram)
      class(recursive_qp), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, pieces, rows
      logical, intent(in) :: bounded
      !> Every gradient changes from one solve to the next, so only a cold QP gains by it.
      logical, intent(in), optional :: cache_gram
      logical :: caches

      caches = .false.
      if (present(cache_gram)) caches = cache_gram
      call self%qp%lay_out(memory, n, pieces, rows, bounded, caches)
      call memory%take(self%factors, n, n)
      call memory%take(self%centre, n, "centre")
      call memory%take(self%direction, n)
      call memory%take(self%weights, pieces)
      call memory%take(self%row_multipliers, rows)
      call memory%take(self%old_gradient, n)
      call memory%take(self%s, n)
      call memory%take(self%y, n)
      call memory%take(self%b_times_s, n)
   end subroutine lay_out

   !> Give a problem the metric and the centre.
   subroutine pose(self, problem)
      class(recursive_qp), intent(in) :: self
      type(qp_problem), intent(inout) :: problem

      problem%metric%form = factored_metric
      problem%metric%matrix => self%factors
      problem%x => self%centre
   end subroutine pose

   !> Solve the subproblem at the centre. Its status is self%qp%s%status.
   subroutine find_direction(self, problem, settings)
      class(recursive_qp), intent(inout) :: self
      type(qp_problem), intent(inout) :: problem
      type(qp_settings), intent(in) :: settings

      call self%pose(problem)
      call metric_changed(self%qp)
      call solve_qp(self%qp, problem, settings)
      call copy(self%qp%direction, self%direction)
      call copy(self%qp%weights, self%weights)
      call copy(self%qp%row_multipliers, self%row_multipliers)
      call combine(problem, self%weights, self%row_multipliers, self%old_gradient)
   end subroutine find_direction

   !> s and y for the step from the centre to x, at which `problem` now has its gradients.
   subroutine measure_step(self, problem, x)
      class(recursive_qp), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: x(:)

      call copy(x, self%s)
      call add_scaled(-1.0_wp, self%centre, self%s)
      call combine(problem, self%weights, self%row_multipliers, self%y)
      call add_scaled(-1.0_wp, self%old_gradient, self%y)
   end subroutine measure_step

   !> Update the metric by the step that has been measured, and make x the centre.
   !! The caller has put Bs into self%b_times_s.
   subroutine learn(self, rules, fresh, x, curvature, outcome)
      class(recursive_qp), intent(inout) :: self
      type(update_rules), intent(in) :: rules
      logical, intent(in) :: fresh
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), intent(in) :: curvature  !! s'Bs
      integer, intent(out) :: outcome  !! that of `update_metric`

      call update_metric(self%factors, rules, fresh, self%s, self%y, self%b_times_s, curvature, &
                         outcome)
      call copy(x, self%centre)
   end subroutine learn

   !> The objective: the largest of f (upper side), -f (lower side) or both. If a piece is not
   !! finite, neither is the result.
   pure real(wp) function largest_piece(pieces, sides) result(f)
      real(wp), contiguous, intent(in) :: pieces(:)
      integer, intent(in) :: sides

      if (.not. all(is_finite(pieces))) then  ! the square of a wild trial's value would overflow
         f = sum(abs(pieces))
      else if (sides == upper_side) then
         f = maxval(pieces)
      else if (sides == lower_side) then
         f = -minval(pieces)
      else
         f = maxval(abs(pieces))
      end if
   end function largest_piece

   pure subroutine combine(problem, weights, row_multipliers, gradient)
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: weights(:), row_multipliers(:)
      real(wp), contiguous, intent(out) :: gradient(:)
      integer :: j

      gradient = 0
      do j = 1, problem%pieces
         if (weights(j) /= 0) call add_scaled(weights(j), problem%gradients(:, j), gradient)
      end do
      do j = 1, problem%region%rows
         if (row_multipliers(j) == 0) cycle
         call problem%region%add_row(j, row_multipliers(j), gradient)
      end do
   end subroutine combine

end module nonsmooth_recursive_qp
