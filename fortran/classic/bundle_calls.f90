!> What the Fortran 77 routines of PBUN, PNEW and PVAR share, in all editions.
module nonsmooth_classic_bundle_calls
   use nonsmooth_kinds, only: wp
   use nonsmooth_classic_bundle_solver, only: bundle_solver, default_capacity
   use nonsmooth_classic_linked_call, only: linked_call, stack_words, write_back
   use nonsmooth_classic_pvar, only: classic_pvar
   use nonsmooth_classic_solvers, only: pnew_id, pvar_id
   implicit none
   private
   public :: solve_easy, solve_general

contains

   !> The easy drivers, which also supply a default for NA.
   ! allow(assumed-size)
   subroutine solve_easy(id, nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, ipar, rpar, f, &
                         gmax, iterm, ihes, iprnt)
      integer, intent(in) :: id, nf, nb, nc
      integer, intent(inout) :: na, ix(*), ic(*), ipar(*)
      real(wp), intent(inout) :: x(*), cf(*), rpar(*)
      real(wp), intent(in) :: xl(*), xu(*), cl(*), cu(*), cg(*)
      real(wp), intent(out) :: f, gmax
      integer, intent(out) :: iterm
      integer, intent(in), optional :: ihes, iprnt
      type(linked_call), target :: job
      real(wp), target :: stack(stack_words)

      call write_back(na, default_capacity(nf, na))
      if (id == pvar_id) then
         block
            type(classic_pvar), target :: solver

            call job%solve(solver, stack, id, nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, &
                           ipar, rpar, f, gmax, iterm)
         end block
      else
         block
            type(bundle_solver), target :: solver

            solver%is_newton = id == pnew_id
            call job%solve(solver, stack, id, nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, &
                           ipar, rpar, f, gmax, iterm, ihes, iprnt)
         end block
      end if
   end subroutine solve_easy

   !> PBUN and PNEW of the reports and of Algorithm 811, which take their parameters one by one.
   ! allow(assumed-size)
   subroutine solve_general(id, nf, na, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, tolx, tolf, &
                            tolb, tolg, told, tols, tolp, eta, xmax, gmax, f, met, mes, mtesx, &
                            mtesf, mit, mfv, iprnt, iterm, ihes)
      integer, intent(in) :: id, nf, na, nb, nc, iprnt
      real(wp), intent(inout) :: x(*), cf(*), tolx, tolf, tolb, tolg, told, tols, tolp, xmax
      real(wp), intent(in) :: xl(*), xu(*), cl(*), cu(*), cg(*), eta
      real(wp), intent(out) :: gmax, f
      integer, intent(inout) :: ix(*), ic(*), met, mes, mtesx, mtesf, mit, mfv
      integer, intent(out) :: iterm
      integer, intent(in), optional :: ihes
      integer :: capacity, ipar(7)
      real(wp) :: rpar(9)

      ipar = [met, mes, mtesx, mtesf, mit, mfv, iprnt]
      rpar = [tolx, tolf, tolb, tolg, told, tols, tolp, eta, xmax]
      capacity = na
      call solve_easy(id, nf, capacity, nb, nc, x, ix, xl, xu, cf, ic, cl, cu, cg, ipar, rpar, f, &
                      gmax, iterm, ihes)
      call write_back(met, mes, mtesx, ipar(:3))
      call write_back(mtesf, mit, mfv, ipar(4:6))
      call write_back(tolx, tolf, tolb, tolg, rpar(:4))
      call write_back(told, tols, tolp, xmax, rpar([5, 6, 7, 9]))
   end subroutine solve_general

end module nonsmooth_classic_bundle_calls
