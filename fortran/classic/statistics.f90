!> COMMON /STAT/. A run counts for itself, and only copies its counters out.
module nonsmooth_classic_statistics
   implicit none
   private
   public :: counters, counter_count, publish, common_counters, add_to_common

   integer, parameter :: counter_count = 9

   type :: counters
      sequence
      integer :: ndecf = 0, nres = 0, nred = 0, nrem = 0, nadd = 0
      integer :: nit = 0, nfv = 0, nfg = 0, nfh = 0
   end type counters

   integer :: ndecf, nres, nred, nrem, nadd, nit, nfv, nfg, nfh
   ! allow(common-block)
   common /stat/ ndecf, nres, nred, nrem, nadd, nit, nfv, nfg, nfh

contains

   !> As in the original, NRES, NREM and NADD add up over calls, and only PNEW writes NFH.
   subroutine publish(own, published, with_nfh)
      type(counters), intent(in) :: own
      type(counters), intent(inout) :: published  !! `own` at the last call
      logical, intent(in) :: with_nfh

      call add_to_common(counters(nres=own%nres - published%nres, nrem=own%nrem - published%nrem, &
                                  nadd=own%nadd - published%nadd), own%nred)
      ndecf = own%ndecf
      nit = own%nit
      nfv = own%nfv
      nfg = own%nfg
      if (with_nfh) nfh = own%nfh
      published = own
   end subroutine publish

   !> For the modules, which add to whatever their caller has counted.
   subroutine add_to_common(more, new_nred)
      type(counters), intent(in) :: more
      integer, intent(in), optional :: new_nred  !! NRED is no total

      ndecf = ndecf + more%ndecf
      nres = nres + more%nres
      nrem = nrem + more%nrem
      nadd = nadd + more%nadd
      nfv = nfv + more%nfv
      nfg = nfg + more%nfg
      if (present(new_nred)) nred = new_nred
   end subroutine add_to_common

   type(counters) function common_counters()
      common_counters = counters(ndecf, nres, nred, nrem, nadd, nit, nfv, nfg, nfh)
   end function common_counters

end module nonsmooth_classic_statistics
