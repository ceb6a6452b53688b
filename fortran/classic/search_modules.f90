!> The modules that call the user's routines: PS1L05, PS0LA2 and the difference Hessian.
!!
!! Each returns whenever it needs values at X, with `wanted` not 0, and is then called again. The
!! first call has wanted = 0. Its state lies in `words`, which the caller keeps.
module nonsmooth_classic_search_modules
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_int, c_loc
   use nonsmooth_classic_pmin, only: sides_for
   use nonsmooth_classic_statistics, only: add_to_common, counters
   use nonsmooth_difference_hessian, only: add_column, shifted
   use nonsmooth_kernels, only: add_scaled, dot
   use nonsmooth_line_search, only: line_search, search_rules, step_taken, begin_search, &
                                    search_not_finite, searching, take_trial
   use nonsmooth_recursive_qp, only: largest_piece
   use nonsmooth_symmetric, only: packed_size
   use nonsmooth_value_search, only: value_rules => search_rules, value_search, &
                                     begin_value_search => begin_search, judge_trial, &
                                     value_searching => searching
   use nonsmooth_weight, only: weight_history, by_localization, follow_curvature
   implicit none
   private
   public :: search_words, search_with_slopes, search_with_values, difference_hessian

   type :: slope_search
      type(line_search) :: search
      type(weight_history) :: history
   end type slope_search

   integer, parameter :: search_words = 64  !! room for the state of any of them

contains

   !> PS1L05.
   subroutine search_with_slopes(words, wanted, nit, nf, x, xo, s, r, rp, f, fo, fp, p, po, pp, &
                                 to, g, snorm, rmin, rmax, fmin, fmax, tols, tolp, eta, mes, mes2, &
                                 iters) bind(c, name="nonsmooth_classic_ps1l05")
      real(c_double), target, intent(inout) :: words(search_words)
      integer(c_int), intent(inout) :: wanted, iters
      integer(c_int), intent(in) :: nit, nf, mes, mes2
      real(c_double), intent(in) :: xo(nf), s(nf), g(nf), f, fo, po, snorm, rmin, rmax, fmin, fmax
      real(c_double), intent(in) :: tols, tolp, eta
      real(c_double), intent(inout) :: x(nf), r, rp, fp, p, pp, to
      type(slope_search), pointer :: state

      call c_f_pointer(c_loc(words), state)
      associate (search => state%search, step => state%search%step)
         if (wanted == 0) then
            iters = 0
            if (.not. rmax > 0) return
            if (nit <= 1) state%history = weight_history()
            call begin_search(search, step_taken(t_left=rp, t_right=r, f=fo, &
                                                 null_steps=merge(step%null_steps, 0, nit > 1)), &
                              min(max(1.0_c_double, rmin), rmax), snorm, po, pp, nit == 1)
            if (r /= rp) search%slope = p
            pp = search%slope
         else
            call take_trial(search, search_rules(tols, 1, tolp, eta, rmin, fmin, fmax, mes == 1), &
                            f, dot(g, s))
            call add_to_common(counters(nfv=1, nfg=1), new_nred=search%trials - 1)
         end if
         wanted = merge(1, 0, step%kind == searching)
         r = step%t_right
         if (wanted /= 0) then
            x = xo
            call add_scaled(r, s, x)
            return
         end if
         iters = step%kind
         rp = step%t_left
         fp = step%f
         p = step%trial_slope
         if (iters == search_not_finite) return
         call follow_curvature(to, state%history, search, nit, mes2 == by_localization, &
                               unit=1.0_c_double)
      end associate
   end subroutine search_with_slopes

   !> PS0LA2.
   subroutine search_with_values(words, wanted, nf, na, x, xo, s, r, f, fo, po, rmin, rmax, fmin, &
                                 fmax, af, kd, ld, iext, nit, kit, tols, mes, nred, mred, iters) &
      bind(c, name="nonsmooth_classic_ps0la2")
      real(c_double), target, intent(inout) :: words(search_words)
      integer(c_int), intent(inout) :: wanted, kd, ld, nred, iters
      integer(c_int), intent(in) :: nf, na, iext, nit, kit, mes, mred
      real(c_double), intent(in) :: xo(nf), s(nf), af(na), fo, po, rmin, rmax, fmin, fmax, tols
      real(c_double), intent(inout) :: x(nf), r, f
      type(value_search), pointer :: search
      type(value_rules) :: rules

      call c_f_pointer(c_loc(words), search)
      rules = value_rules(abs(mes), tols, fmin, fmax, mred)
      if (wanted == 0) then
         search = begin_value_search(fo, po, rmin, rmax, nit == kit)
      else
         f = largest_piece(af, sides_for(iext))
         call judge_trial(search, rules, f)
         call add_to_common(counters(nfv=1))
         kd = 1
         ld = 0
         nred = search%trials
      end if
      wanted = merge(1, 0, search%state == value_searching)
      r = search%step
      iters = search%state
      if (wanted == 0) return
      x = xo
      call add_scaled(r, s, x)
   end subroutine search_with_values

   !> UF1HS1 and PF1HS1. `wanted` counts the columns, and the gradient comes in GF.
   subroutine difference_hessian(words, wanted, nf, x, hf, gf, go, eta1) &
      bind(c, name="nonsmooth_classic_pf1hs1")
      real(c_double), intent(inout) :: words(search_words)
      integer(c_int), intent(inout) :: wanted
      integer(c_int), intent(in) :: nf
      real(c_double), intent(inout) :: x(nf), hf(packed_size(nf)), gf(nf), go(nf)
      real(c_double), intent(in) :: eta1

      associate (unshifted => words(1))
         if (wanted == 0) then
            go = gf
         else
            call add_column(hf, wanted, gf, go, x(wanted) - unshifted)
            call add_to_common(counters(nfg=1))
            x(wanted) = unshifted
            gf = go
         end if
         wanted = merge(wanted + 1, 0, wanted < nf)
         if (wanted == 0) return
         unshifted = x(wanted)
         x(wanted) = shifted(unshifted, 1.0_c_double, eta1)
      end associate
   end subroutine difference_hessian

end module nonsmooth_classic_search_modules
