!> The data, the settings and the state of the QP solver. `nonsmooth_qp` states the problem.
!!
!! An *item* is a piece, a linear constraint or a variable; a *row* is one side of an item. A row
!! has a sign (+1 lower, -1 upper), the normal n = sign*(the item's vector), a flag e (1 for a
!! piece, else 0) and the slack e z + n'd + b. Inside, d, z and b are divided by the metric's scale.
module nonsmooth_qp_types
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_metric, only: metric
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_qp_images, only: image_store
   implicit none
   private
   public :: qp_problem, qp_settings, qp_solver, qp_row
   public :: no_side, lower_side, upper_side, both_sides
   public :: qp_solved, qp_inexact, qp_infeasible, qp_failed
   public :: column_unknown, column_known, column_stale

   !> Which of -l(d) <= z (lower) and l(d) <= z (upper) a piece asks for. The values are bits.
   integer, parameter :: no_side = 0, lower_side = 1, upper_side = 2, both_sides = 3

   integer, parameter :: qp_solved = 0
   integer, parameter :: qp_inexact = 1  !! out of steps or cycling; the weights are still valid
   integer, parameter :: qp_infeasible = 2  !! the bounds and constraints are inconsistent
   integer, parameter :: qp_failed = 3  !! data or results not finite, or a breakdown by rounding

   integer, parameter :: column_unknown = 0, column_known = 1, column_stale = 2

   !> Views of the caller's data.
   type :: qp_problem
      integer :: pieces = 0  !! the leading pieces are in use
      !> (n, pieces or more). If null, the caller fills the solver's `gram`, there are no
      !! constraints, and the solution has only `weights`, `slopes` and `level`.
      real(wp), pointer, contiguous :: gradients(:, :) => null()
      real(wp), pointer, contiguous :: values(:) => null()
      integer, pointer, contiguous :: sides(:) => null()  !! null: all are upper_side
      !> Published rules only: distinct numbers, of which the lowest starts and wins ties.
      !! Null: the pieces' own numbers.
      integer, pointer, contiguous :: order(:) => null()
      type(metric) :: metric
      type(polyhedron) :: region
      real(wp), pointer, contiguous :: x(:) => null()  !! needed with bounds or constraints
      real(wp), pointer, contiguous :: row_values(:) => null()  !! normals' x
   end type qp_problem

   type :: qp_settings
      !> The rules of PLQDF1, on which the published tables depend: a cold start, the most violated
      !! row first, and the absolute tolerances below. Otherwise the solver starts warm, is
      !! independent of units, and refines its answer.
      logical :: published = .false.
      real(wp) :: eta0 = 1.0e-15_wp, eta9 = 1.0e60_wp, eps7 = 1.0e-10_wp, eps9 = 1.0e-8_wp
      !> A piece may be violated by this share of the model's decrease.
      real(wp) :: tolerance = 1.0e-10_wp
      !> d = 0 is feasible, so an apparent inconsistency is rounding and is passed over.
      logical :: x_is_feasible = .true.
   end type qp_settings

   type :: qp_row
      integer :: item = 0  !! 0: none
      real(wp) :: sign = 0
      real(wp) :: slack = 0
   end type qp_row

   type :: qp_scalars
      integer :: status
      integer :: size  !! rows in the working set
      integer :: additions, removals  !! full and partial steps of the last solve
      integer :: pieces_seen
      integer :: sides  !! the union of the pieces' sides in this solve
      logical :: factor_is_current
      logical :: updated  !! the cached products have had rank-one changes
      real(wp) :: level  !! z of the solution
      real(wp) :: z  !! the level in internal units
      real(wp) :: shift  !! subtracted from the pieces' values
      real(wp) :: noise_of_d  !! the rounding error of the last refinement
      real(wp) :: eta  !! the factor is that of N'HN + eta e e'
   end type qp_scalars

   !> Zeroed memory is a solver with no history.
   type :: qp_solver
      type(qp_scalars), pointer :: s => null()
      integer :: n = 0, max_pieces = 0, max_rows = 0
      logical :: caches_gram = .false.

      ! The solution. Multipliers are positive on an upper side and negative on a lower one:
      ! aggregate = gradients weights + normals row_multipliers + bound_multipliers.
      real(wp), pointer, contiguous :: direction(:) => null()  !! d = -H aggregate
      real(wp), pointer, contiguous :: aggregate(:) => null()
      real(wp), pointer, contiguous :: slopes(:) => null()  !! gradients' d, for every piece
      real(wp), pointer, contiguous :: weights(:) => null()
      real(wp), pointer, contiguous :: row_multipliers(:) => null(), bound_multipliers(:) => null()

      ! The working set, in order of entry. Items are numbered: the pieces, then from max_pieces + 1
      ! the linear constraints, then from max_pieces + max_rows + 1 the variables.
      integer, pointer, contiguous :: items(:) => null()
      real(wp), pointer, contiguous :: signs(:) => null(), u(:) => null()
      real(wp), pointer, contiguous :: lengths(:) => null()  !! sqrt(n'Hn)
      real(wp), pointer, contiguous :: factor(:, :) => null()
      real(wp), pointer, contiguous :: y(:) => null()  !! inverse(factor) e
      integer, pointer, contiguous :: active(:) => null()  !! for each item, its sides in the set
      integer, pointer, contiguous :: entries(:) => null()  !! how often it came in this solve

      !> For each item a column: the gradients' products in H0 with its vector. Those of constraints
      !! and bounds are kept only while they are in the working set.
      real(wp), pointer, contiguous :: gram(:, :) => null()
      integer, pointer, contiguous :: columns(:) => null()  !! the state of each column of gram
      real(wp), pointer, contiguous :: changes(:, :) => null()  !! scratch: two for each column
      type(image_store) :: images  !! for a blocked metric; its owner lays them out

      ! Scratch: vectors of the working set's size, of the space's, and of the constraints'.
      real(wp), pointer, contiguous :: q(:) => null(), w(:) => null(), t(:) => null()
      real(wp), pointer, contiguous :: gathered(:) => null()
      integer, pointer, contiguous :: listed(:) => null()
      real(wp), pointer, contiguous :: vector(:) => null(), image(:) => null(), work(:) => null()
      real(wp), pointer, contiguous :: row_slopes(:) => null()
   contains
      procedure :: lay_out
      procedure, non_overridable :: row_item, bound_item
   end type qp_solver

contains

   subroutine lay_out(self, memory, n, pieces, rows, bounded, cache_gram, most_working)
      class(qp_solver), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n  !! for a problem without gradients, `pieces` will do
      integer, intent(in) :: pieces, rows  !! the most that a problem will have
      logical, intent(in) :: bounded
      logical, intent(in) :: cache_gram  !! pieces**2 reals; it pays unless pieces >> n
      integer, intent(in), optional :: most_working  !! beyond, violated rows are passed over
      integer :: bounds, most, cached

      bounds = merge(n, 0, bounded)
      most = min(n, pieces + rows + bounds) + 1
      if (present(most_working)) most = min(most, most_working)
      cached = merge(pieces + rows + bounds, 0, cache_gram)
      self%n = n
      self%max_pieces = pieces
      self%max_rows = rows
      self%caches_gram = cache_gram
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%direction, n)
      call memory%take(self%aggregate, n)
      call memory%take(self%slopes, pieces)
      call memory%take(self%weights, pieces)
      call memory%take(self%row_multipliers, rows)
      call memory%take(self%bound_multipliers, bounds)
      call memory%take(self%items, most)
      call memory%take(self%signs, most)
      call memory%take(self%u, most)
      call memory%take(self%lengths, most)
      call memory%take(self%factor, padded(most), most, unset=.true.)
      call memory%take(self%y, most)
      call memory%take(self%active, pieces + rows + bounds)
      call memory%take(self%entries, pieces + rows + bounds)
      call memory%take(self%gram, padded(pieces), cached, unset=.true.)
      call memory%take(self%columns, cached)
      call memory%take(self%changes, cached, 2)
      call memory%take(self%q, most)
      call memory%take(self%w, most)
      call memory%take(self%t, most)
      call memory%take(self%gathered, most)
      call memory%take(self%listed, most)
      call memory%take(self%vector, n)
      call memory%take(self%image, n)
      call memory%take(self%work, n)
      call memory%take(self%row_slopes, rows)
   end subroutine lay_out

   !> An odd number of cache lines: columns are aligned, and a row does not thrash one cache set.
   pure integer function padded(length)
      integer, intent(in) :: length

      padded = length
      if (length > 32) padded = 8*ior((length + 7)/8, 1)
   end function padded

   !> The item of linear constraint j.
   pure integer function row_item(self, j)
      class(qp_solver), intent(in) :: self
      integer, intent(in) :: j

      row_item = self%max_pieces + j
   end function row_item

   !> The item of variable i.
   pure integer function bound_item(self, i)
      class(qp_solver), intent(in) :: self
      integer, intent(in) :: i

      bound_item = self%max_pieces + self%max_rows + i
   end function bound_item

end module nonsmooth_qp_types
