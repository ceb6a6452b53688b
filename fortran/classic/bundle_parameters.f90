!> IPAR and RPAR of PBUN and PNEW, with each edition's order and defaults.
module nonsmooth_classic_bundle_parameters
   use nonsmooth_kinds, only: wp
   use nonsmooth_classic_editions, only: guide, toms811
   use nonsmooth_classic_run, only: classic_run, default_to
   use nonsmooth_line_search, only: search_rules
   use nonsmooth_published_bundle, only: bundle_rules
   use nonsmooth_qp, only: qp_settings
   use nonsmooth_weight, only: by_secant
   implicit none
   private
   public :: bundle_parameters, parameter_counts, read_parameters, subproblem_settings

   type :: bundle_parameters
      integer :: met, mtesx, mtesf, mit, mfv
      real(wp) :: tolx, tolb, told, xmax
      type(search_rules) :: search
   end type bundle_parameters

   type(search_rules), parameter :: usual = search_rules()

   ! The places in IPAR and RPAR, as in the reports. MET is MOS in PNEW.
   integer, parameter :: met = 1, mes = 2, mtesx = 3, mtesf = 4, mit = 5, mfv = 6, iprnt = 7
   integer, parameter :: tolx = 1, tolf = 2, tolb = 3, tolg = 4, told = 5, tols = 6, tolp = 7
   integer, parameter :: eta = 8, xmax = 9
   ! What the guide's shorter arrays hold. Its IPAR(3) is not used.
   integer, parameter :: guide_integers(4) = [mit, mfv, mtesx, mtesf], in_use(4) = [1, 2, 4, 5]
   integer, parameter :: guide_reals(6) = [xmax, tolx, tolf, tolb, tolg, eta]

contains

   !> The lengths of IPAR and RPAR.
   pure function parameter_counts(edition) result(counts)
      integer, intent(in) :: edition
      integer :: counts(2)

      counts = [iprnt, xmax]
      if (edition == guide) counts = [maxval(in_use), size(guide_reals)]
   end function parameter_counts

   !> The guide's tables need tighter tolerances than those that it recommends.
   pure type(qp_settings) function subproblem_settings(edition) result(settings)
      integer, intent(in) :: edition

      settings = qp_settings(published=.true.)
      if (edition /= guide) return
      settings = qp_settings(published=.true., eps7=1.0e-12_wp, eps9=1.0e-10_wp)
   end function subproblem_settings

   !> The defaults are written back into the run's arrays.
   subroutine read_parameters(run, is_newton, given, rules)
      type(classic_run), intent(inout) :: run
      logical, intent(in) :: is_newton
      type(bundle_parameters), intent(out) :: given
      type(bundle_rules), intent(out) :: rules
      integer :: ipar(iprnt)
      real(wp) :: rpar(xmax)

      if (run%sizes%edition == guide) then
         ipar = 0
         rpar = 0
         ipar(met) = 2
         ipar(guide_integers) = run%ipar(in_use)
         rpar(guide_reals) = run%rpar
         call take_defaults(guide, ipar, rpar)
         run%ipar(in_use) = ipar(guide_integers)
         run%rpar = rpar(guide_reals)
      else
         call take_defaults(run%sizes%edition, run%ipar, run%rpar)
         ipar = run%ipar
         rpar = run%rpar
         run%output%level = ipar(iprnt)
      end if

      given = bundle_parameters(ipar(met), ipar(mtesx), ipar(mtesf), ipar(mit), ipar(mfv), &
                                rpar(tolx), rpar(tolb), rpar(told), rpar(xmax), &
                                search_rules(decrease=rpar(tols), cut_slope=rpar(tolp), &
                                             locality=rpar(eta), bisects=ipar(mes) == 1))
      rules = bundle_rules(locality=rpar(eta), exponent=merge(ipar(met), 2, is_newton), &
                           tests_by_weight=.not. (is_newton .or. ipar(met) == by_secant), &
                           tolf=rpar(tolf), tolg=rpar(tolg), &
                           qp=subproblem_settings(run%sizes%edition))
   end subroutine read_parameters

   pure subroutine take_defaults(edition, ipar, rpar)
      integer, intent(in) :: edition
      integer, intent(inout) :: ipar(:)
      real(wp), intent(inout) :: rpar(:)

      call default_to(ipar(met), 1)
      call default_to(ipar(mes), merge(4, 2, edition == toms811))
      call default_to(ipar(mtesx), 20)
      call default_to(ipar(mtesf), 2)
      call default_to(ipar(mit), merge(1000, 200, edition == toms811))
      call default_to(ipar(mfv), merge(2000, 500, edition == toms811))
      call default_to(rpar(tolx), merge(1.0e-8_wp, 1.0e-16_wp, edition == toms811))
      call default_to(rpar(tolf), 1.0e-8_wp)
      if (rpar(tolb) == 0) rpar(tolb) = usual%floor
      call default_to(rpar(tolg), 1.0e-6_wp)
      call default_to(rpar(told), 1.0e-4_wp)
      call default_to(rpar(tols), usual%decrease)
      call default_to(rpar(tolp), usual%cut_slope)
      call default_to(rpar(xmax), 1.0e3_wp)
   end subroutine take_defaults

end module nonsmooth_classic_bundle_parameters
