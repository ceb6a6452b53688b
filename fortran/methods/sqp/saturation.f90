!> Leaving a plateau on which a model has saturated, as a logistic curve does at its top.
!!
!! The early steps of a fit may push a variable to where it no longer changes any piece. Its column
!! of the Jacobian also vanishes at a smooth minimum, so a probe looks whether it stays so further
!! on. If it does, the method starts again with that variable where it had its greatest effect, and
!! the others as they are. The driver comes back if that ends no lower.
module nonsmooth_saturation
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_sqp_constants, only: faded_share
   use nonsmooth_status, only: success
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: saturation_check

   type :: saturation_scalars
      logical :: is_probing, has_checked
      logical :: has_converged  !! the method, before the probe
      logical :: resumes  !! it starts again only since the probe has interrupted it
      real(wp) :: checked_f
   end type saturation_scalars

   type :: saturation_check
      type(saturation_scalars), pointer :: s => null()
      !> For each variable: its greatest effect on the pieces, and its value there.
      real(wp), pointer, contiguous :: effects(:) => null(), places(:) => null()
      integer, pointer, contiguous :: has_faded(:) => null()  !! at the centre
      integer, pointer :: is_saturated => null()  !! 1: the best point lies on such a plateau
   contains
      procedure, non_overridable :: lay_out, note_centre, is_due, begin, take_probe
   end type saturation_check

contains

   subroutine lay_out(self, memory, n)
      class(saturation_check), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%effects, n)
      call memory%take(self%places, n)
      call memory%take(self%has_faded, n)
      call memory%take(self%is_saturated, "is_saturated")
   end subroutine lay_out

   pure function effects_at_trial(run) result(effects)
      type(tested_run), intent(in) :: run
      real(wp) :: effects(run%sizes%n)
      integer :: j

      effects = 0
      do j = 1, run%sizes%pieces
         effects = max(effects, abs(run%jacobian(:, j)))
      end do
   end function effects_at_trial

   !> The trial point, which has its Jacobian, becomes the centre.
   subroutine note_centre(self, run)
      class(saturation_check), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: effects(run%sizes%n)

      self%s%is_probing = .false.
      self%s%resumes = .false.
      effects = effects_at_trial(run)
      where (effects > self%effects) self%places = run%x
      self%effects = max(self%effects, effects)
      self%has_faded = merge(1, 0, effects < faded_share*self%effects .and. run%x /= self%places)
      if (self%s%checked_f - run%best_f > run%limits%error) self%is_saturated = 0
      if (run%kept_source == 0 .and. all(self%has_faded == 0)) self%is_saturated = 0
   end subroutine note_centre

   !> A minimum of 0 needs no second look.
   pure logical function is_due(self, run)
      class(saturation_check), intent(in) :: self
      type(tested_run), intent(in) :: run

      is_due = any(self%has_faded /= 0) .and. run%kept_source == 0 .and. run%best_violation == 0 &
               .and. abs(run%best_f) > run%limits%error
      if (self%s%has_checked) is_due = is_due .and. self%s%checked_f - run%best_f > run%limits%error
   end function is_due

   subroutine begin(self, run, has_converged)
      class(saturation_check), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: has_converged

      self%s = saturation_scalars(.true., .true., has_converged, .false., run%best_f)
      call move(self, run, 2*run%best_x - self%places)
      run%request = run%full_request()
   end subroutine begin

   subroutine take_probe(self, run, centre)
      class(saturation_check), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: centre(:)

      self%s%is_probing = .false.
      if (run%failures == 0) then
         where (effects_at_trial(run) >= faded_share*self%effects) self%has_faded = 0
         ! A variable that its bound holds has not moved, and lies on no plateau.
         if (any(self%has_faded /= 0 .and. run%x /= centre)) self%is_saturated = 1
      end if
      run%failures = 0
      if (any(self%has_faded /= 0)) then
         call move(self, run, self%places)
         call run%set_best_aside()
         call run%start_again(run%best_x)
      else if (self%s%has_converged .and. run%best_f == self%s%checked_f) then
         call run%finish(success)
      else
         self%s%resumes = .true.
         call run%start_again(run%best_x)
      end if
   end subroutine take_probe

   !> The trial point is the best one with these values for the faded variables.
   subroutine move(self, run, values)
      type(saturation_check), intent(in) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: values(:)
      logical :: is_feasible

      run%x = merge(values, run%best_x, self%has_faded /= 0)
      call move_to_nearest_point(run%region, run%x, is_feasible)
   end subroutine move

end module nonsmooth_saturation
