!> The types in IX, IC and IA, which say which limits of an item count.
module nonsmooth_classic_codes
   use nonsmooth_kinds, only: wp
   use nonsmooth_polyhedron, only: no_limit
   implicit none
   private
   public :: plain_code, is_code, apply_code, tidy_code, marked_code

   integer, parameter, public :: lower_only = 1, upper_only = 2, two_sided = 3, equality = 5

contains

   !> A type without the marks of an earlier call: 0, 1, 2, 3 or 5.
   elemental integer function plain_code(code)
      integer, intent(in) :: code

      plain_code = abs(code)
      if (plain_code > 10) plain_code = plain_code - 10
      if (plain_code == two_sided + 1 .or. plain_code == equality + 1) plain_code = plain_code - 1
   end function plain_code

   elemental logical function is_code(code)
      integer, intent(in) :: code

      is_code = plain_code(code) <= equality
   end function is_code

   !> Remove the limits that a type does not use. Crossed limits meet at the lower one.
   elemental subroutine apply_code(code, lower, upper)
      integer, intent(in) :: code
      real(wp), intent(inout) :: lower, upper

      select case (plain_code(code))
      case (lower_only)
         upper = no_limit
      case (upper_only)
         lower = -no_limit
      case (two_sided)
         if (upper < lower) upper = lower
      case (equality)
         upper = lower
      case default
         lower = -no_limit
         upper = no_limit
      end select
   end subroutine apply_code

   !> The plain type of an item with these limits: two sides that meet are an equality.
   elemental integer function tidy_code(code, lower, upper)
      integer, intent(in) :: code
      real(wp), intent(in) :: lower, upper

      tidy_code = plain_code(code)
      if (tidy_code == two_sided .and. upper <= lower) tidy_code = equality
   end function tidy_code

   !> The type of an item whose side is in the working set: negative, and even for an upper side.
   elemental integer function marked_code(code, upper)
      integer, intent(in) :: code
      logical, intent(in) :: upper

      marked_code = -plain_code(code)
      if (upper .and. marked_code <= -two_sided) marked_code = marked_code - 1
   end function marked_code

end module nonsmooth_classic_codes
