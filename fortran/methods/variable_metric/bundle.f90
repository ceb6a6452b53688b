!> The past points from which the variable metric method guesses a step length.
module nonsmooth_vm_bundle
   use nonsmooth_kinds, only: wp
   use nonsmooth_first_step, only: overtaking_step, step_after_null_step, step_at_fresh_centre
   use nonsmooth_kernels, only: multiply_transposed, offset_products
   use nonsmooth_vm_state, only: vm_solver
   implicit none
   private
   public :: store_point, copy_point, guess_step

contains

   !> A full bundle drops its oldest point with the trial's subgradient, or else its oldest.
   subroutine store_point(vm, x, f, g, trial_g, centre_has_moved)
      type(vm_solver), intent(inout) :: vm
      real(wp), contiguous, intent(in) :: x(:), g(:), trial_g(:)
      real(wp), intent(in) :: f
      logical, intent(in) :: centre_has_moved
      integer :: slot

      if (vm%s%stored < size(vm%values)) then
         vm%s%stored = vm%s%stored + 1
         slot = vm%s%stored
      else
         slot = leaving(size(x), vm%s%stored, vm%subgradients, vm%stamps, trial_g)
      end if
      call copy_point(size(x), x, g, vm%points(:, slot), vm%subgradients(:, slot))
      vm%values(slot) = f
      vm%stamps(slot) = vm%s%evaluations
      call measure(vm, merge(1, slot, centre_has_moved), merge(vm%s%stored, slot, centre_has_moved))
   end subroutine store_point

   pure subroutine copy_point(n, x, g, to_x, to_g)
      integer, value :: n
      real(wp), intent(in) :: x(n), g(n)
      real(wp), intent(out) :: to_x(n), to_g(n)

      to_x = x
      to_g = g
   end subroutine copy_point

   pure integer function leaving(n, m, subgradients, stamps, trial_g) result(slot)
      integer, intent(in) :: n, m, stamps(m)
      real(wp), intent(in) :: subgradients(n, m), trial_g(n)
      integer :: j, oldest, least

      slot = 0
      oldest = 1
      least = stamps(1)
      do j = 1, m
         if (stamps(j) < least) oldest = j
         least = min(least, stamps(j))
         if (subgradients(1, j) /= trial_g(1)) cycle
         if (any(subgradients(:, j) /= trial_g)) cycle
         if (slot == 0) slot = j
         if (stamps(j) < stamps(slot)) slot = j
      end do
      if (slot == 0) slot = oldest
   end function leaving

   !> The locality measures of some points. Their slopes serve as scratch.
   subroutine measure(vm, first, last)
      type(vm_solver), intent(inout) :: vm
      integer, intent(in) :: first, last

      call fill(size(vm%x), size(vm%values), vm%x, vm%s%f, vm%points, vm%subgradients, vm%values, &
                vm%errors, vm%slopes)

   contains

      subroutine fill(n, m, x, f, points, subgradients, values, errors, squares)
         integer, value :: n, m
         real(wp), intent(in) :: x(n), f, points(n, m), subgradients(n, m), values(m)
         real(wp), intent(inout) :: errors(m), squares(m)
         integer :: j

         if (vm%s%convex .or. vm%settings%locality == 0) then
            call offset_products(n, last - first + 1, subgradients(1, first), points(1, first), x, &
                                 errors(first))
            errors(first:last) = abs(f - values(first:last) - errors(first:last))
            return
         end if
         call offset_products(n, last - first + 1, subgradients(1, first), points(1, first), x, &
                              errors(first), squares(first))
         do j = first, last
            errors(j) = vm%locality_of(f - values(j) - errors(j), sqrt(squares(j)))
         end do
      end subroutine fill

   end subroutine measure

   !> Set the first step length along the direction, and the hint for the scaling of H.
   subroutine guess_step(vm)
      type(vm_solver), intent(inout) :: vm
      real(wp) :: least_slope

      associate (s => vm%s, m => vm%s%stored)
         s%t = min(1.0_wp, s%longest_t)
         s%hint = -1
         if (s%slope == 0 .or. m == 0) return
         call multiply_transposed(vm%subgradients, vm%direction, vm%slopes(:m))
         least_slope = 0
         if (s%null_steps == 0) then
            call step_at_fresh_centre(m, vm%slopes, vm%errors, s%slope, vm%lines, s%t)
         else
            call step_after_null_step(m, vm%slopes, vm%errors, s%slope, vm%s%convex, vm%lines, &
                                      s%t)
            if (.not. vm%s%convex) least_slope = s%slope/2
         end if
         s%hint = overtaking_step(m, vm%slopes, vm%errors, s%slope, least_slope)
      end associate
   end subroutine guess_step

end module nonsmooth_vm_bundle
