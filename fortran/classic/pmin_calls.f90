!> What the Fortran 77 routines of PMIN share, in both editions.
module nonsmooth_classic_pmin_calls
   use nonsmooth_kinds, only: wp
   use nonsmooth_classic_linked_call, only: linked_call, stack_words, write_back
   use nonsmooth_classic_pmin, only: classic_pmin, sides_for
   use nonsmooth_classic_run, only: classic_run
   use nonsmooth_classic_solvers, only: pmin_id
   use nonsmooth_classic_subproblem, only: report_working_set
   use nonsmooth_metric, only: factored_metric
   use nonsmooth_qp, only: qp_problem
   use nonsmooth_symmetric, only: pack_lower, packed_size
   implicit none
   private
   public :: solve_easy, solve_general

contains

   ! allow(assumed-size)
   subroutine solve_easy(nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, af, ipar, rpar, f, &
                         gmax, iext, iterm)
      integer, intent(in) :: nf, na, nb, nc, iext
      integer, intent(inout) :: ix(*), ic(*), ipar(*)
      real(wp), intent(inout) :: x(*), cf(*), af(na), rpar(*)
      real(wp), intent(in) :: xl(*), xu(*), cl(*), cu(*), cg(*)
      real(wp), intent(out) :: f, gmax
      integer, intent(out) :: iterm
      type(linked_call), target :: job
      type(classic_pmin), target :: solver
      real(wp), target :: stack(stack_words)

      call job%solve(solver, stack, pmin_id, nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, &
                     ipar, rpar, f, gmax, iterm, iext)
      if (job%has_state) af = job%run%pieces
   end subroutine solve_easy

   !> PMIN itself, which also returns the gradients, the metric and the last working set.
   ! allow(assumed-size)
   subroutine solve_general(nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, af, ia, ag, iaa, &
                            ar, az, g, h, tolx, tolf, tolb, tolg, told, tols, xmax, gmax, f, iext, &
                            met, mes, mit, mfv, iprnt, iterm, mec, mer)
      integer, intent(in) :: nf, na, nb, nc, iext, iprnt
      integer, intent(inout) :: ix(*), ic(*), ia(na), iaa(*), met, mes, mit, mfv
      real(wp), intent(inout) :: x(*), cf(*), af(na), ag(nf, na), ar(*), az(*), g(nf), h(*)
      real(wp), intent(inout) :: tolx, tolf, tolb, tolg, told, tols, xmax
      real(wp), intent(in) :: xl(*), xu(*), cl(*), cu(*), cg(*)
      real(wp), intent(out) :: gmax, f
      integer, intent(out) :: iterm
      integer, intent(inout), optional :: mec
      integer, intent(in), optional :: mer
      type(linked_call), target :: job
      type(classic_pmin), target :: solver
      real(wp), target :: stack(stack_words)
      integer :: ipar(7), last
      real(wp) :: rpar(7)

      ipar = [met, mes, mit, mfv, iprnt, 0, 0]
      if (present(mec)) ipar = [met, mec, mer, mes, mit, mfv, iprnt]
      last = merge(7, 5, present(mec))
      rpar = [tolx, tolf, tolb, tolg, told, tols, xmax]
      call job%solve(solver, stack, pmin_id, nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, &
                     ipar, rpar, f, gmax, iterm, iext)
      call write_back(met, ipar(1))
      if (present(mec)) call write_back(mec, ipar(2))
      call write_back(mes, mit, mfv, ipar(last - 3:last - 1))
      call write_back(tolx, tolf, tolb, tolg, rpar(:4))
      call write_back(told, rpar(5))
      call write_back(tols, rpar(6))
      call write_back(xmax, rpar(7))
      if (.not. job%has_state) return

      af = job%run%pieces
      ag = job%run%jacobian
      ia = sides_for(iext)
      call pack_lower(solver%method%factors, h(:packed_size(nf)))
      call report_subproblem(solver, job%run, ix, ic, ia, iaa, az, ar, g)
   end subroutine solve_general

   ! allow(assumed-size)
   subroutine report_subproblem(solver, run, ix, ic, ia, iaa, az, ar, g)
      type(classic_pmin), intent(inout) :: solver
      type(classic_run), intent(in) :: run
      integer, intent(inout) :: ix(*), ic(*), ia(:), iaa(*)
      real(wp), intent(inout) :: az(*), ar(*)
      real(wp), intent(out) :: g(:)  !! the Lagrangian's gradient at x
      type(qp_problem) :: problem
      integer :: j, free

      associate (qp => solver%method%qp)
         g = matmul(run%jacobian, qp%weights)
         call run%region%add_rows(qp%row_multipliers, g)
         if (run%region%bounded) g = g + qp%bound_multipliers
         problem%pieces = size(ia)
         problem%gradients => run%jacobian
         problem%metric%form = factored_metric
         problem%metric%matrix => solver%method%factors
         problem%region = run%region
         call report_working_set(qp, problem, [(j, j=1, size(ia))], run%sizes%rows, ix, ic, ia, &
                                 iaa, az, ar, free)
      end associate
   end subroutine report_subproblem

end module nonsmooth_classic_pmin_calls
