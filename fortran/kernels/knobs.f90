module knobs
   use nonsmooth_kinds, only: wp
   use, intrinsic :: iso_c_binding, only: c_double
   implicit none
   private :: wp, c_double
   real(c_double), bind(c, name="knobs_values") :: kv(100) = -999
contains
   pure real(wp) function knob(i, default)
      integer, intent(in) :: i
      real, intent(in) :: default
      knob = merge(real(default, wp), kv(i), kv(i) == -999)
   end function
end module
