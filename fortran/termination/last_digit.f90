!> The last binary digit of f's values.
!!
!! Where f is a difference of much larger numbers, or has passed through single precision, all its
!! values are multiples of one power of 2. That shows an error which neither f nor its slopes do.
module nonsmooth_last_digit
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp, eps
   implicit none
   private
   public :: last_digit

   ! Chance leaves so many values with so many digits unused once in 2**32 times.
   integer, parameter :: telling_values = 8
   real(wp), parameter :: unused = 2.0_wp**4

   !> Zeroed, it has seen no value.
   type :: last_digit
      real(wp) :: finest = 0  !! the largest power of 2 that divides every value
      real(wp) :: previous = 0  !! value
      integer :: witnesses = 0  !! values that had room for finer digits, since that last fell far
   contains
      procedure, non_overridable :: note, error
   end type last_digit

contains

   pure subroutine note(self, f)
      class(last_digit), intent(inout) :: self
      real(wp), intent(in) :: f  !! finite
      integer(int64) :: bits
      real(wp) :: digit

      if (f == 0 .or. f == self%previous) return
      self%previous = f
      digit = abs(f)
      bits = transfer(digit, bits)
      if (trailz(bits) < digits(f) - 1) digit = digit - transfer(ibclr(bits, trailz(bits)), f)
      if (digit < self%finest/4) self%witnesses = 0
      if (digit < self%finest .or. self%finest == 0) self%finest = digit
      if (unused*eps*abs(f) <= self%finest) self%witnesses = min(self%witnesses + 1, telling_values)
   end subroutine note

   !> Of the values; 0 while they may be exact.
   pure real(wp) function error(self)
      class(last_digit), intent(in) :: self

      error = merge(self%finest, 0.0_wp, self%witnesses == telling_values)
   end function error

end module nonsmooth_last_digit
