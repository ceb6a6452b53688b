!> Bringing in many bounds for the price of one direction.
!!
!! A direction takes a pass over the metric. Where the metric's columns are at hand, the slack of a
!! single bound takes none.
module nonsmooth_qp_bound_sweep
   use nonsmooth_kinds, only: wp
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: dot
   use nonsmooth_qp_entering, only: examine, most_entries
   use nonsmooth_qp_products, only: constant_term, entering_products, know_constraint_columns
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver
   use nonsmooth_qp_working_set, only: bring_in, row_added, row_inconsistent
   implicit none
   private
   public :: sweep_bounds

contains

   !> Each bound that the last direction violated comes in, if it still is nearly as violated.
   subroutine sweep_bounds(qp, problem, settings, is_consistent)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      logical, intent(out) :: is_consistent  !! if not, the multipliers must be found again
      real(wp), parameter :: still = 0.1_wp
      type(qp_row) :: row
      real(wp) :: limit, square, slack
      integer :: item, k, outcome

      is_consistent = .true.
      if (qp%images%is_kept()) call know_constraint_columns(qp, problem)
      do item = qp%bound_item(1), size(qp%active)
         call examine(qp, problem, item, row, limit)
         if (row%item == 0 .or. .not. -row%slack > qp%s%noise_of_d) cycle
         if (2*qp%entries(item) >= most_entries) cycle  ! the last entries are for the worst row
         if (is_interrupted(qp%n)) return
         k = qp%s%size
         call entering_products(qp, problem, item, row%sign, qp%q(:k), square)
         slack = dot(qp%q(:k), qp%u(:k)) + constant_term(qp, problem, item, row%sign)
         if (.not. slack < still*row%slack) cycle
         row%slack = slack
         call bring_in(qp, problem, settings, row, outcome)
         if (outcome == row_added) qp%entries(item) = qp%entries(item) + 1
         is_consistent = outcome /= row_inconsistent
         if (.not. is_consistent) return
         if (qp%images%is_kept()) call know_constraint_columns(qp, problem)
      end do
   end subroutine sweep_bounds

end module nonsmooth_qp_bound_sweep
