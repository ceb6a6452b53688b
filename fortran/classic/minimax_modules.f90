!> PDDXQ1 and PUDBG1: the direction and the update of the recursive QP method.
module nonsmooth_classic_minimax_modules
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   use nonsmooth_classic_subproblem, only: iterq_solved, solve_subproblem
   use nonsmooth_factored_bfgs, only: update_metric, update_rules
   use nonsmooth_kernels, only: norm
   use nonsmooth_published_minimax, only: is_stationary, small_gradient
   use nonsmooth_symmetric, only: pack_lower, packed_size, unpack_symmetric
   implicit none
   private
   public :: find_direction, update_factors

contains

   ! allow(assumed-size)
   subroutine find_direction(nf, na, nc, x, ix, xl, xu, af, afd, ia, iaa, ag, ar, az, cf, ic, cl, &
                             cu, cg, g, h, s, f, kbf, kbc, idecf, eta0, eta2, eta9, eps7, eps9, &
                             tolg, umax, gmax, gnorm, snorm, xnorm, n, iterq, iterd, iterm) &
      bind(c, name="nonsmooth_classic_pddxq1")
      integer(c_int), intent(in) :: nf, na, nc, kbf, kbc
      real(c_double), intent(in) :: x(*), xl(*), xu(*), af(*), ag(*), cf(*), cl(*), cu(*), cg(*)
      real(c_double), intent(in) :: f, eta0, eta2, eta9, eps7, eps9, tolg
      integer(c_int), intent(inout) :: ix(*), ia(*), iaa(*), ic(*), idecf, n, iterm
      real(c_double), intent(inout) :: afd(*), ar(*), az(*), g(nf), h(*), s(nf)
      real(c_double), intent(inout) :: umax, gmax, gnorm, snorm, xnorm
      integer(c_int), intent(out) :: iterq, iterd

      call solve_subproblem(0, nf, na, nc, x, ix, xl, xu, af, afd, ia, iaa, ag, ar, az, cf, ic, &
                            cl, cu, cg, g, h, s, kbf, kbc, idecf, eta0, eta2, eta9, eps7, eps9, &
                            xnorm, umax, gmax, n, iterq)
      iterd = merge(1, iterq - 10, iterq == iterq_solved)
      if (iterq /= iterq_solved) return
      gnorm = norm(g)
      snorm = norm(s)
      if (is_stationary(gmax, f, tolg)) iterm = small_gradient
   end subroutine find_direction

   subroutine update_factors(n, h, g, s, xo, go, r, po, nit, kit, iterh, met, mec) &
      bind(c, name="nonsmooth_classic_pudbg1")
      integer(c_int), intent(in) :: n, nit, kit, met, mec
      real(c_double), intent(inout) :: h(packed_size(n)), s(n), xo(n), go(n)
      real(c_double), intent(in) :: g(n), r, po
      integer(c_int), intent(out) :: iterh
      real(c_double), allocatable :: factors(:, :)

      allocate (factors(n, n))
      call unpack_symmetric(h, factors)
      s = r*(go - g)
      call update_metric(factors, update_rules(met, corrects=mec > 1), nit == kit, xo, go, s, &
                         -r*po, iterh)
      call pack_lower(factors, h)
   end subroutine update_factors

end module nonsmooth_classic_minimax_modules
