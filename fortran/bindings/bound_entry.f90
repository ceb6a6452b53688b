!> The proximal subproblem of any cuts in a box, from which Python proves a lower bound.
module nonsmooth_bound_entry
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   use nonsmooth_interruption, only: forget_interruption
   use nonsmooth_key_solve, only: solve_by_key_cuts
   use nonsmooth_metric, only: diagonal_metric
   use nonsmooth_sum_problem, only: sum_problem, sum_solution
   implicit none
   private
   public :: proximal_step

contains

   !> The arguments are those of `sum_problem` and `sum_solution`, with H = diag(diagonal).
   subroutine proximal_step(n, m, size_of_slopes, terms, starts, columns, entries, owners, errors, &
                            diagonal, x, lower, upper, weights, multipliers, direction, status) &
      bind(c, name="nonsmooth_proximal_step")
      integer(c_int), intent(in) :: n, m, size_of_slopes, terms
      integer(c_int), target, intent(in) :: starts(m + 1), columns(size_of_slopes), owners(m)
      real(c_double), target, intent(in) :: entries(size_of_slopes), errors(m)
      real(c_double), target, intent(in) :: diagonal(n), x(n), lower(n), upper(n)
      real(c_double), target, intent(inout) :: weights(m), multipliers(n)
      real(c_double), target, intent(out) :: direction(n)
      integer(c_int), intent(out) :: status
      real(c_double), target :: no_rows(0)
      type(sum_problem) :: problem
      type(sum_solution) :: solution

      problem%terms = terms
      problem%cuts = m
      problem%slopes%starts => starts
      problem%slopes%columns => columns
      problem%slopes%entries => entries
      problem%owners => owners
      problem%errors => errors
      problem%metric%form = diagonal_metric
      problem%metric%diagonal => diagonal
      problem%units => diagonal
      problem%x => x
      problem%region%bounded = .true.
      problem%region%lower => lower
      problem%region%upper => upper
      problem%region%row_lower => no_rows
      problem%region%row_upper => no_rows
      solution = sum_solution(direction, weights, no_rows, multipliers)
      call forget_interruption()
      call solve_by_key_cuts(problem, solution)
      status = solution%status
   end subroutine proximal_step

end module nonsmooth_bound_entry
