!> All that a test may change, so that a run can go on as if it had not been tested.
module nonsmooth_snapshot
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: copy
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: scales
   implicit none
   private
   public :: snapshot

   type :: snapshot
      real(wp), pointer, contiguous :: reals(:) => null()
      integer, pointer, contiguous :: integers(:) => null()
   contains
      procedure, non_overridable :: lay_out, take, restore
   end type snapshot

contains

   subroutine lay_out(self, memory, run)
      class(snapshot), intent(inout) :: self
      type(arena), intent(inout) :: memory
      class(run_state), intent(in) :: run

      associate (slots => run%cuts%capacity + run%constraint_cuts%capacity, sizes => run%sizes)
         call memory%take(self%reals, slots + sizes%rows + merge(2, 1, sizes%bounds /= 0)*sizes%n, &
                          "snapshot")
         call memory%take(self%integers, slots + 1)
      end associate
   end subroutine lay_out

   subroutine take(self, run, scale)
      class(snapshot), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale

      call exchange(self, run, scale, restores=.false.)
   end subroutine take

   subroutine restore(self, run, scale)
      class(snapshot), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale

      call exchange(self, run, scale, restores=.true.)
   end subroutine restore

   subroutine exchange(self, run, scale, restores)
      type(snapshot), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      logical, intent(in) :: restores
      integer :: last

      last = 0
      call move_reals(run%cuts%weights)
      call move_reals(run%constraint_cuts%weights)
      call move_reals(run%bound_multipliers)
      call move_reals(run%row_multipliers)
      call move_reals(scale%x_scale)
      last = 1
      if (restores) scale%nonconvex = self%integers(1)
      self%integers(1) = scale%nonconvex
      call move_integers(run%cuts%stamps)
      call move_integers(run%constraint_cuts%stamps)

   contains

      subroutine move_reals(part)
         real(wp), pointer, contiguous, intent(in) :: part(:)

         if (restores) then
            call copy(self%reals(last + 1:last + size(part)), part)
         else
            call copy(part, self%reals(last + 1:last + size(part)))
         end if
         last = last + size(part)
      end subroutine move_reals

      subroutine move_integers(part)
         integer, pointer, contiguous, intent(in) :: part(:)

         if (restores) part = self%integers(last + 1:last + size(part))
         self%integers(last + 1:last + size(part)) = part
         last = last + size(part)
      end subroutine move_integers

   end subroutine exchange

end module nonsmooth_snapshot
