!> Giving up a long step, when the caller wants control back.
!!
!! The loops that can take long ask `is_interrupted`, and fail at once if so. The answer stays until
!! the next step, so that the driver can throw the results away.
module nonsmooth_interruption
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   implicit none
   private
   public :: is_interrupted, was_interrupted, forget_interruption, interrupt_after

   integer, parameter :: quick_size = 256  !! no step with fewer variables takes long

   interface
      integer(c_int) function asked() bind(c, name="nonsmooth_is_interrupted")
         import :: c_int
         implicit none
      end function asked

      integer(c_int) function last_answer() bind(c, name="nonsmooth_was_interrupted")
         import :: c_int
         implicit none
      end function last_answer

      subroutine forget_interruption() bind(c, name="nonsmooth_forget_interruption")
         implicit none
      end subroutine forget_interruption

      !> Until `forget_interruption`, the end of this time counts as an interruption too.
      subroutine interrupt_after(seconds) bind(c, name="nonsmooth_interrupt_after")
         import :: c_double
         implicit none
         real(c_double), value :: seconds
      end subroutine interrupt_after
   end interface

contains

   logical function is_interrupted(n)
      integer, intent(in), optional :: n  !! variables, if they alone decide the time

      is_interrupted = .false.
      if (present(n)) then
         if (n < quick_size) return
      end if
      is_interrupted = asked() /= 0
   end function is_interrupted

   !> The same, without asking anew.
   logical function was_interrupted()
      was_interrupted = last_answer() /= 0
   end function was_interrupted

end module nonsmooth_interruption
