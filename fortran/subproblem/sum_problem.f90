!> The subproblem of a sum, which has a level z(i) for each term:
!!
!!     minimize  sum(z) + d'Bd/2  over (d, z),
!!     subject to  slopes(j)'d - errors(j) <= z(owners(j))  for every cut, and x + d in the region.
!!
!! A cut without an owner limits the domain: its level is 0. In the dual, the weights of each term's
!! cuts lie in a simplex of their own.
module nonsmooth_sum_problem
   use nonsmooth_kinds, only: wp
   use nonsmooth_metric, only: metric
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_sparse, only: sparse_rows
   implicit none
   private
   public :: sum_problem, sum_solution, no_owner, form_aggregate, model_change

   integer, parameter :: no_owner = 0

   !> Views of the caller's data. Either every term has a cut, or none has.
   type :: sum_problem
      integer :: terms = 0, cuts = 0
      type(sparse_rows) :: slopes
      integer, pointer, contiguous :: owners(:) => null()
      real(wp), pointer, contiguous :: errors(:) => null()
      type(metric) :: metric
      !> The diagonal of H, up to a factor; a rough guess will do.
      real(wp), pointer, contiguous :: units(:) => null()
      type(polyhedron) :: region
      real(wp), pointer, contiguous :: x(:) => null()
      real(wp) :: tolerance = 0  !! the cuts may be violated by this share of the decrease in all
      integer :: most_working = huge(1)  !! rows in the factor, beyond which the solver gives up
   end type sum_problem

   !> Views of the caller's memory. The weights and multipliers that it holds are the warm start.
   type :: sum_solution
      real(wp), pointer, contiguous :: direction(:) => null()  !! -H times the aggregate
      real(wp), pointer, contiguous :: weights(:) => null()
      !> Positive on an upper limit and negative on a lower one.
      real(wp), pointer, contiguous :: row_multipliers(:) => null(), bound_multipliers(:) => null()
      integer :: status = 0
   end type sum_solution

contains

   !> The weighted slopes and normals.
   pure subroutine form_aggregate(problem, solution, aggregate)
      type(sum_problem), intent(in) :: problem
      type(sum_solution), intent(in) :: solution
      real(wp), contiguous, intent(out) :: aggregate(:)
      integer :: j

      aggregate = 0
      do j = 1, problem%cuts
         if (solution%weights(j) /= 0) call problem%slopes%add_to(j, solution%weights(j), aggregate)
      end do
      call problem%region%add_rows(solution%row_multipliers, aggregate)
      if (problem%region%bounded) aggregate = aggregate + solution%bound_multipliers
   end subroutine form_aggregate

   !> The least sum(z) that the cuts allow at d.
   pure real(wp) function model_change(problem, d) result(change)
      type(sum_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: d(:)
      real(wp), allocatable :: levels(:)
      integer :: i, j

      allocate (levels(problem%terms), source=-huge(change))
      do j = 1, problem%cuts
         i = problem%owners(j)
         if (i == no_owner) cycle
         levels(i) = max(levels(i), problem%slopes%times(j, d) - problem%errors(j))
      end do
      change = sum(levels)
   end function model_change

end module nonsmooth_sum_problem
