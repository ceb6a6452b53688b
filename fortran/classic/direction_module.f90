!> PDDBQ1 and PDDBQ2: the upkeep of the bundle after a search, and the next direction.
!!
!! The bundle lives in `words`, which the caller keeps. The classic arrays show it after each call.
module nonsmooth_classic_direction_module
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_bundle, only: aggregate_slot
   use nonsmooth_classic_run, only: optimal, subproblem_failed
   use nonsmooth_classic_statistics, only: add_to_common, counters
   use nonsmooth_classic_subproblem, only: coded_region, idecf_diagonal, iterq_of, &
                                           report_working_set
   use nonsmooth_line_search, only: null_step, step_taken
   use nonsmooth_published_bundle, only: bundle_rules, published_bundle
   use nonsmooth_qp, only: no_side, qp_settings
   use nonsmooth_symmetric, only: pack_lower, packed_size
   use nonsmooth_weight, only: follow_secant
   implicit none
   private
   public :: direction_words, find_direction

   integer, parameter :: direction_found = 1  !! ITERD
   integer, parameter :: secant_rule = 2  !! MOS of PDDBQ1

contains

   subroutine attach(memory, model, null_steps, nf, na, nc, kbf, kbc, newton)
      type(arena), intent(inout) :: memory
      type(published_bundle), intent(inout) :: model
      integer, pointer, intent(out) :: null_steps
      integer, intent(in) :: nf, na, nc, kbf, kbc, newton

      call memory%take(null_steps, "null_steps")
      call model%lay_out(memory, nf, na, merge(max(nc, 0), 0, kbc > 0), kbf > 0, newton /= 0)
   end subroutine attach

   subroutine direction_words(nf, na, nc, kbf, kbc, newton, count) &
      bind(c, name="nonsmooth_classic_direction_words")
      integer(c_int), intent(in) :: nf, na, nc, kbf, kbc, newton
      integer(c_int64_t), intent(out) :: count
      type(arena) :: counter
      type(published_bundle) :: model
      integer, pointer :: null_steps

      call attach(counter, model, null_steps, nf, na, nc, kbf, kbc, newton)
      count = counter%used
   end subroutine direction_words

   !> The arguments are those of the two modules together. The words are zero for NIT <= 1.
   ! allow(assumed-size)
   subroutine find_direction(words, newton, nf, na, nc, x, ix, xl, xu, f, fo, fp, fub, af, afd, &
                             ia, iaa, ag, ar, az, ic, cl, cu, cg, g, h, hf, ah, s, xo, go, xs, gs, &
                             p, r, rp, to, kbf, kbc, idecf, eta0, eta2, eta9, eps7, eps9, tolf, &
                             tolg, eta, umax, gmax, gnorm, snorm, xnorm, n, mal, nit, mos, ntesf, &
                             ntesx, iterq, iterd, iters, iterm) &
      bind(c, name="nonsmooth_classic_pddbq")
      real(c_double), target, intent(inout) :: words(*)
      integer(c_int), intent(in) :: newton, nf, na, nc, kbf, kbc, mos, ntesx, iters
      real(c_double), target, intent(in) :: x(nf), cg(nf, nc)
      real(c_double), intent(in) :: xl(nf), xu(nf), cl(nc), cu(nc), g(nf), xo(nf), fo, p
      real(c_double), intent(in) :: eta0, eta2, eta9, eps7, eps9, tolf, tolg, eta
      real(c_double), intent(inout) :: f, fp, fub, r, rp, to, umax, gmax, gnorm, snorm, xnorm
      real(c_double), intent(inout) :: af(na, *), afd(na), ag(nf, na), ar(*), az(*), h(*), hf(*)
      real(c_double), intent(inout) :: ah(*), s(nf), go(nf), xs(nf), gs(nf)
      integer(c_int), intent(inout) :: ix(nf), ic(nc), ia(na), iaa(*), idecf, n, mal, nit, ntesf
      integer(c_int), intent(inout) :: iterq, iterd, iterm
      type(arena) :: memory
      type(published_bundle) :: model
      type(coded_region), target :: coded
      integer, pointer :: null_steps
      integer(c_int64_t) :: length
      integer, allocatable :: places(:)
      integer :: packed

      iterd = subproblem_failed
      if (nf < 1 .or. na < 2) return
      call direction_words(nf, na, nc, kbf, kbc, newton, length)
      call memory%lend(words(:length))
      call attach(memory, model, null_steps, nf, na, nc, kbf, kbc, newton)
      call coded%take(nf, nc, kbf, kbc, ix, xl, xu, ic, cl, cu, cg)
      packed = size(model%matrix)
      model%rules = bundle_rules(eta, merge(mos, 2, newton /= 0), &
                                 newton == 0 .and. mos /= secant_rule, tolf, tolg, eta2, &
                                 qp_settings(.true., eta0, eta9, eps7, eps9))
      if (nit <= 1) then
         call model%begin(f, g, hf(:packed))
         r = 0
         rp = 0
         fp = f
         if (newton == 0) xs = 0
      else if (idecf < 0) then
         call model%restart()
      else
         associate (weight => model%direction%s%weight)
            if (newton == 0) then
               if (mos /= secant_rule) weight = to
               if (mos == secant_rule) call follow_secant(weight, xs, gs, iters, nit - 1, xo, go)
            end if
         end associate
         null_steps = merge(null_steps + 1, 0, iters == null_step)
         call model%follow_step(step_taken(iters, rp, r, fp, f, p, null_steps), g, hf(:packed))
         if (ntesx > 0) ntesf = min(ntesf, ntesx)
      end if
      f = fp
      fub = fp
      iterd = direction_found
      if (nit > 1) then
         if (model%is_optimal()) then
            iterm = optimal
            nit = nit - 1
            return
         end if
      end if

      call model%find_direction(coded%region, x, fo)
      associate (found => model%direction%s, qp => model%cuts%qp)
         call add_to_common(counters(ndecf=min(newton, 1), nrem=found%removals, &
                                     nadd=found%additions))
         found%additions = 0
         found%removals = 0
         iterq = iterq_of(qp)
         if (.not. found%solved) iterd = subproblem_failed
         s = qp%direction
         go = qp%aggregate
         gmax = maxval(abs(go))
         umax = 0
         gnorm = found%aggregate_norm
         snorm = found%length
         xnorm = qp%s%level
         to = found%weight
      end associate
      if (newton == 0) then
         h(:nf) = to
         idecf = idecf_diagonal
      else
         h(:packed) = model%matrix
         call pack_lower(model%direction%factors, hf(:packed))
         idecf = 0
      end if
      call show_bundle(model, places, mal, af(:, :merge(5, 4, newton /= 0)), afd, ia, ag, ah)
      call report_working_set(model%cuts%qp, model%direction%problem, places, nc, ix, ic, ia, iaa, &
                              az, ar, n)
   end subroutine find_direction

   !> The cuts in the order of their ages. The first gradient is already the new aggregate's.
   ! allow(assumed-size)
   subroutine show_bundle(model, places, mal, af, afd, ia, ag, ah)
      type(published_bundle), intent(in) :: model
      integer, allocatable, intent(out) :: places(:)
      integer, intent(out) :: mal
      real(wp), intent(inout) :: af(:, :), afd(:), ag(:, :), ah(size(model%matrix), *)
      integer, intent(inout) :: ia(:)
      logical :: listed(model%cuts%s%used)
      integer :: i, j

      associate (cuts => model%cuts, m => model%cuts%s%used)
         listed = cuts%sides(:m) /= no_side
         listed(aggregate_slot) = .true.
         mal = count(listed)
         places = [(count(listed .and. cuts%ages(:m) <= cuts%ages(j)), j=1, m)]
         do j = 1, m
            if (.not. listed(j)) cycle
            i = places(j)
            af(i, :4) = [model%direction%problem%values(j), cuts%values(j), cuts%distances(j), &
                         cuts%norms(j)]
            af(i, 5:) = cuts%damping(j)
            afd(i) = cuts%qp%slopes(j)
            ia(i) = cuts%sides(j)
            ag(:, i) = cuts%gradients(:, j)
            if (cuts%is_quadratic) ah(:packed_size(size(ag, 1)), i) = cuts%matrices(:, j)
         end do
         ag(:, 1) = cuts%qp%aggregate
      end associate
   end subroutine show_bundle

end module nonsmooth_classic_direction_module
