!> The kernels and the warm QP by themselves, for the tests and the benchmark.
module nonsmooth_probe_entry
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: multiply, multiply_transposed
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_solver, add_to_metric, metric_changed, &
                           piece_changed, solve_qp
   implicit none
   private
   public :: probe_product, probe_qp_words, probe_qp

contains

   !> y = A x, or if `transposed` is not 0, x = A' y.
   subroutine probe_product(m, n, a, x, y, transposed) bind(c, name="nonsmooth_probe_product")
      integer(c_int), intent(in) :: m, n, transposed
      real(c_double), intent(in) :: a(m, n)
      real(c_double), intent(inout) :: x(n), y(m)

      if (transposed /= 0) then
         call multiply_transposed(a, y, x)
      else
         call multiply(a, x, y)
      end if
   end subroutine probe_product

   subroutine probe_qp_words(n, m, rows, words) bind(c, name="nonsmooth_probe_qp_words")
      integer(c_int), intent(in) :: n, m, rows
      integer(c_int), intent(out) :: words
      type(arena) :: counter
      type(qp_solver) :: qp

      call qp%lay_out(counter, n, m, rows, bounded=.true., cache_gram=.true.)
      words = int(counter%used)
   end subroutine probe_qp_words

   !> One solve at x = 0, going on from `state`, after telling the solver what has changed.
   subroutine probe_qp(n, m, rows, words, state, cache_gram, form, scale, matrix, gradients, &
                       values, sides, bounds, normals, limits, changed, factor, p, &
                       direction, multipliers, level, status, steps) &
      bind(c, name="nonsmooth_probe_qp")
      integer(c_int), intent(in) :: n, m, rows, words, cache_gram, form
      real(c_double), target, intent(inout) :: state(words)
      real(c_double), intent(in) :: scale
      real(c_double), target, intent(in) :: matrix(n, n)  !! a diagonal is in its first column
      real(c_double), target, intent(in) :: gradients(n, m), values(m)
      integer(c_int), target, intent(in) :: sides(m)
      real(c_double), target, intent(in) :: bounds(n, 2), normals(n, rows), limits(rows, 2)
      integer(c_int), intent(in) :: changed  !! a piece, 0 for none, or -1 for everything
      real(c_double), intent(in) :: factor, p(n)  !! the metric has gained factor*p p'
      real(c_double), intent(out) :: direction(n), level
      real(c_double), intent(out) :: multipliers(m + rows + n)  !! pieces, constraints, bounds
      integer(c_int), intent(out) :: status, steps
      real(c_double), target :: origin(n), row_values(rows)
      type(arena) :: memory
      type(qp_solver) :: qp
      type(qp_problem) :: problem

      call memory%lend(state)
      call qp%lay_out(memory, n, m, rows, bounded=.true., cache_gram=cache_gram /= 0)
      origin = 0
      row_values = 0
      problem%pieces = m
      problem%gradients => gradients
      problem%values => values
      problem%sides => sides
      problem%metric%form = form
      problem%metric%scale = scale
      problem%metric%diagonal => matrix(:, 1)
      problem%metric%matrix => matrix
      problem%region = polyhedron(any(abs(bounds) < huge(scale)), rows, bounds(:, 1), &
                                  bounds(:, 2), normals, limits(:, 1), limits(:, 2))
      problem%x => origin
      problem%row_values => row_values

      if (changed > 0) call piece_changed(qp, changed)
      if (changed < 0) call metric_changed(qp)
      if (factor /= 0) then
         call add_to_metric(qp, problem, [factor, factor]/2, spread(p, 2, 2), &
                            spread(matmul(p, gradients), 2, 2))
      end if
      call solve_qp(qp, problem, qp_settings())
      direction = qp%direction
      multipliers(:m) = qp%weights
      multipliers(m + 1:m + rows) = qp%row_multipliers
      multipliers(m + rows + 1:) = qp%bound_multipliers
      level = qp%s%level
      status = qp%s%status
      steps = qp%s%additions + qp%s%removals
   end subroutine probe_qp

end module nonsmooth_probe_entry
