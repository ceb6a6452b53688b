!> The past points from which the variable metric method guesses a step length.
module nonsmooth_vm_bundle
   use nonsmooth_kinds, only: wp
   use nonsmooth_first_step, only: overtaking_step, step_after_null_step, step_at_fresh_centre
   use nonsmooth_kernels, only: multiply_transposed
   use nonsmooth_vm_state, only: vm_solver
   implicit none
   private
   public :: store_point, measure_bundle, guess_step

contains

   !> A full bundle drops its oldest point with the trial's subgradient, or else its oldest.
   subroutine store_point(vm, x, f, g, trial_g)
      type(vm_solver), intent(inout) :: vm
      real(wp), contiguous, intent(in) :: x(:), g(:), trial_g(:)
      real(wp), intent(in) :: f
      integer :: j, slot

      if (vm%s%stored < size(vm%values)) then
         vm%s%stored = vm%s%stored + 1
         slot = vm%s%stored
      else
         slot = 0
         do j = 1, vm%s%stored
            if (any(vm%subgradients(:, j) /= trial_g)) cycle
            if (slot == 0) slot = j
            if (vm%stamps(j) < vm%stamps(slot)) slot = j
         end do
         if (slot == 0) slot = minloc(vm%stamps, 1)
      end if
      vm%points(:, slot) = x
      vm%subgradients(:, slot) = g
      vm%values(slot) = f
      vm%stamps(slot) = vm%s%evaluations
      vm%errors(slot) = locality_at_centre(vm, x, f, g)
   end subroutine store_point

   !> The centre has moved.
   subroutine measure_bundle(vm)
      type(vm_solver), intent(inout) :: vm
      integer :: j

      do j = 1, vm%s%stored
         vm%errors(j) = locality_at_centre(vm, vm%points(:, j), vm%values(j), vm%subgradients(:, j))
      end do
   end subroutine measure_bundle

   pure real(wp) function locality_at_centre(vm, x, f, g) result(measure)
      type(vm_solver), intent(in) :: vm
      real(wp), contiguous, intent(in) :: x(:), g(:)
      real(wp), intent(in) :: f
      real(wp) :: offset, rise, square
      integer :: i

      rise = 0
      square = 0
      !$omp simd private(offset) reduction(+:rise, square)
      do i = 1, size(x)
         offset = vm%x(i) - x(i)
         rise = rise + g(i)*offset
         square = square + offset**2
      end do
      measure = vm%locality_of(vm%s%f - f - rise, sqrt(square))
   end function locality_at_centre

   !> Set the first step length along the direction, and the hint for the scaling of H.
   subroutine guess_step(vm)
      type(vm_solver), intent(inout) :: vm
      real(wp) :: least_slope

      associate (s => vm%s, slopes => vm%slopes(:vm%s%stored), errors => vm%errors(:vm%s%stored))
         call multiply_transposed(vm%subgradients, vm%direction, slopes)
         s%t = min(1.0_wp, s%longest_t)
         s%hint = -1
         if (s%slope == 0) return
         least_slope = 0
         if (s%null_steps == 0) then
            s%t = step_at_fresh_centre(slopes, errors, s%slope, s%t)
         else
            s%t = step_after_null_step(slopes, errors, s%slope, s%t, vm%is_convex())
            if (.not. vm%is_convex()) least_slope = s%slope/2
         end if
         s%hint = overtaking_step(slopes, errors, s%slope, least_slope)
      end associate
   end subroutine guess_step

end module nonsmooth_vm_bundle
