!> In an ordinary build the invariants of the methods are not checked: see invariants_checked.f90.
module nonsmooth_invariants
   implicit none
   private
   public :: checks_invariants, require

   logical, parameter :: checks_invariants = .false.

contains

   subroutine require(holds, what)
      logical, intent(in) :: holds
      character(*), intent(in) :: what

      if (holds .or. len(what) == 0) return
   end subroutine require

end module nonsmooth_invariants
