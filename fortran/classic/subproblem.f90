!> PLQDF1: the QP in the classic routines' arguments. The other modules report their QP as it does.
module nonsmooth_classic_subproblem
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_codes, only: apply_code, marked_code, plain_code
   use nonsmooth_classic_statistics, only: add_to_common, counters
   use nonsmooth_metric, only: diagonal_metric, factored_metric, inverse_metric, metric
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_solver, both_sides, no_side, qp_failed, &
                           qp_infeasible, solve_qp
   use nonsmooth_qp_working_set, only: rebuild
   use nonsmooth_symmetric, only: factorize_modified, pack_lower, packed_size, unpack_symmetric
   implicit none
   private
   public :: solve_subproblem, coded_region, report_working_set, iterq_of

   ! IDECF: H holds B, its factors, its inverse or its diagonal.
   integer, parameter, public :: idecf_matrix = 0, idecf_factors = 1
   integer, parameter, public :: idecf_inverse = 9, idecf_diagonal = 10
   integer, parameter, public :: iterq_solved = 2, iterq_infeasible = -1, iterq_failed = -5
   integer, parameter :: iterq_refused = -10

   !> Holds the limits that the types in IX and IC leave in force, while `region` views them.
   type :: coded_region
      real(wp), allocatable :: lower(:), upper(:), row_lower(:), row_upper(:)
      type(polyhedron) :: region
   contains
      procedure, non_overridable :: take
   end type coded_region

contains

   !> The published rules find the working set. With polish = 1 the careful ones then check it, and
   !! go on where the absolute tolerances have stopped short. The solution is unique, so MFP has no
   !! effect.
   ! allow(assumed-size)
   subroutine solve_subproblem(polish, nf, na, nc, x, ix, xl, xu, af, afd, ia, iaa, ag, ar, az, &
                               cf, ic, cl, cu, cg, g, h, s, kbf, kbc, idecf, eta0, eta2, eta9, &
                               eps7, eps9, xnorm, umax, gmax, n, iterq) &
      bind(c, name="nonsmooth_classic_plqdf1")
      integer(c_int), intent(in) :: polish, nf, na, nc, kbf, kbc
      real(c_double), target, intent(in) :: x(nf), af(na), ag(nf, na), cf(nc), cg(nf, nc)
      real(c_double), intent(in) :: xl(nf), xu(nf), cl(nc), cu(nc), eta0, eta2, eta9, eps7, eps9
      integer(c_int), intent(inout) :: ix(nf), ia(na), ic(nc), iaa(nf + 1), idecf, n
      real(c_double), intent(inout) :: h(*), afd(na), ar(*), az(nf + 1), g(nf), s(nf)
      real(c_double), intent(inout) :: xnorm, umax, gmax
      integer(c_int), intent(out) :: iterq
      real(wp), allocatable, target :: words(:), matrix(:, :)
      integer, allocatable, target :: sides(:)
      type(coded_region), target :: coded
      type(arena) :: counter, memory
      type(qp_problem) :: problem
      type(qp_solver) :: qp
      type(counters) :: work
      logical :: cache_gram
      integer :: j

      iterq = iterq_refused
      if (nf < 1 .or. (idecf > idecf_factors .and. idecf < idecf_inverse)) return
      allocate (matrix(nf, merge(1, nf, idecf >= idecf_diagonal)))
      if (idecf == idecf_matrix) work%ndecf = 1
      call take_metric(h(:merge(nf, packed_size(nf), idecf >= idecf_diagonal)), idecf, eta2, &
                       matrix, problem%metric)
      call coded%take(nf, nc, kbf, kbc, ix, xl, xu, ic, cl, cu, cg)
      sides = min(plain_code(ia), both_sides)
      problem%pieces = na
      problem%gradients => ag
      problem%values => af
      problem%sides => sides
      problem%region = coded%region
      problem%x => x
      problem%row_values => cf

      cache_gram = na <= 4*nf
      call qp%lay_out(counter, nf, na, coded%region%rows, kbf > 0, cache_gram)
      allocate (words(counter%used), source=0.0_wp)
      call memory%lend(words)
      call qp%lay_out(memory, nf, na, coded%region%rows, kbf > 0, cache_gram)
      do j = 1, 1 + polish
         call solve_qp(qp, problem, qp_settings(j == 1, eta0, eta9, eps7, eps9, &
                                                x_is_feasible=.false.))
         work%nadd = work%nadd + qp%s%additions
         work%nrem = work%nrem + qp%s%removals
      end do
      call add_to_common(work, new_nred=work%nadd)

      iterq = iterq_of(qp)
      if (any(sides /= no_side .and. .not. is_finite(af))) iterq = iterq_failed
      g = qp%aggregate
      s = qp%direction
      afd = qp%slopes
      xnorm = qp%s%level
      umax = 0
      gmax = maxval(abs(g))
      ia = plain_code(ia)
      call report_working_set(qp, problem, [(j, j=1, na)], nc, ix, ic, ia, iaa, az, ar, n)
   end subroutine solve_subproblem

   pure integer function iterq_of(qp) result(iterq)
      type(qp_solver), intent(in) :: qp

      iterq = iterq_solved
      if (qp%s%status == qp_infeasible) iterq = iterq_infeasible
      if (qp%s%status == qp_failed) iterq = iterq_failed
   end function iterq_of

   subroutine take_metric(h, idecf, least_pivot, matrix, form)
      real(wp), intent(inout) :: h(:)
      integer, intent(inout) :: idecf
      real(wp), intent(in) :: least_pivot
      real(wp), contiguous, target, intent(inout) :: matrix(:, :)
      type(metric), intent(inout) :: form

      if (idecf >= idecf_diagonal) then
         matrix(:, 1) = 1/h
         form%form = diagonal_metric
         form%diagonal => matrix(:, 1)
         return
      end if
      call unpack_symmetric(h, matrix)
      if (idecf == idecf_matrix) then
         call factorize_modified(matrix, least_pivot)
         call pack_lower(matrix, h)
      end if
      if (idecf /= idecf_inverse) idecf = idecf_factors
      form%form = merge(inverse_metric, factored_metric, idecf == idecf_inverse)
      form%matrix => matrix
   end subroutine take_metric

   !> With KBF = 0 or KBC = 0 the arrays that go with it are not touched.
   subroutine take(self, nf, nc, kbf, kbc, ix, xl, xu, ic, cl, cu, cg)
      class(coded_region), target, intent(out) :: self
      integer, intent(in) :: nf, nc, kbf, kbc, ix(nf), ic(nc)
      real(wp), intent(in) :: xl(nf), xu(nf), cl(nc), cu(nc)
      real(wp), target, intent(in) :: cg(nf, nc)
      integer :: bounds, rows

      bounds = merge(nf, 0, kbf > 0)
      rows = merge(max(nc, 0), 0, kbc > 0)
      self%lower = xl(:bounds)
      self%upper = xu(:bounds)
      self%row_lower = cl(:rows)
      self%row_upper = cu(:rows)
      call apply_code(ix(:bounds), self%lower, self%upper)
      call apply_code(ic(:rows), self%row_lower, self%row_upper)
      self%region = polyhedron(kbf > 0, rows, self%lower, self%upper, cg, self%row_lower, &
                               self%row_upper)
   end subroutine take

   !> IAA, AZ, AR, N, and the marks in IX, IC and IA. The last must hold plain types.
   ! allow(assumed-size)
   subroutine report_working_set(qp, problem, places, nc, ix, ic, ia, iaa, az, ar, n)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: places(:)  !! the caller's number for each piece
      integer, intent(in) :: nc
      integer, intent(inout) :: ix(qp%n), ic(nc), ia(:), iaa(qp%n + 1)
      real(wp), intent(inout) :: az(qp%n + 1), ar(*)
      integer, intent(out) :: n
      integer :: r, j

      if (problem%region%bounded) ix = plain_code(ix)
      ic(:problem%region%rows) = plain_code(ic(:problem%region%rows))
      call rebuild(qp, problem, eta=1/problem%metric%scale)
      n = qp%n - qp%s%size
      do r = 1, qp%s%size
         associate (item => qp%items(r), upper => qp%signs(r) < 0)
            if (item <= qp%row_item(0)) then
               j = places(item)
               iaa(r) = nc + j
               ia(j) = marked_code(ia(j), upper)
            else if (item <= qp%bound_item(0)) then
               j = item - qp%row_item(0)
               iaa(r) = j
               ic(j) = marked_code(ic(j), upper)
            else
               j = item - qp%bound_item(0)
               iaa(r) = -j
               ix(j) = marked_code(ix(j), upper)
            end if
         end associate
         az(r) = qp%signs(r)*qp%u(r)
         ar(packed_size(r - 1) + 1:packed_size(r)) = &
            sqrt(problem%metric%scale)*qp%signs(r)*qp%signs(:r)*qp%factor(r, :r)
      end do
   end subroutine report_working_set

end module nonsmooth_classic_subproblem
