!> The BFGS approximation of the Lagrangian's Hessian, for the smooth phase.
!!
!! The early multipliers are poor, and so is the first guess at the curvature. So at first the
!! matrix is built anew from all steps: with the present multipliers, and on the latest curvature.
module nonsmooth_lagrangian_hessian
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_constrained_constants, only: asymmetry, damping, least_cosine, linear_share, &
                                              remembered_steps, reweighted_steps
   use nonsmooth_kernels, only: add_outer, add_product, dot, multiply, multiply_transposed, norm
   use nonsmooth_perturb, only: irregular
   implicit none
   private
   public :: lagrangian_hessian

   type :: hessian_scalars
      integer :: steps  !! since `begin`
      real(wp) :: curvature  !! of the first guess, on which the updates build, in the units
   end type hessian_scalars

   type :: lagrangian_hessian
      type(hessian_scalars), pointer :: s => null()
      !> The matrix is factor factor', and its inverse root root'.
      real(wp), pointer, contiguous :: factor(:, :) => null(), root(:, :) => null()
      ! Rings, with a column for each step: the step, and the change of the Lagrangian's gradient.
      real(wp), pointer, contiguous :: steps(:, :) => null(), changes(:, :) => null()
      ! Shorter rings: the changes of f's gradient, and side by side those of the Jacobian.
      real(wp), pointer, contiguous :: g_changes(:, :) => null(), jacobian_changes(:, :) => null()
   contains
      procedure, non_overridable :: lay_out, begin, add_step, renew, is_provisional
   end type lagrangian_hessian

contains

   subroutine lay_out(self, memory, n, constraints)
      class(lagrangian_hessian), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, constraints

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%factor, n, n)
      call memory%take(self%root, n, n)
      call memory%take(self%steps, n, remembered_steps)
      call memory%take(self%changes, n, remembered_steps)
      call memory%take(self%g_changes, n, reweighted_steps)
      call memory%take(self%jacobian_changes, n, constraints*reweighted_steps)
   end subroutine lay_out

   subroutine begin(self, curvature, units)
      class(lagrangian_hessian), intent(inout) :: self
      real(wp), intent(in) :: units(:)  !! of the variables
      real(wp), intent(in) :: curvature

      self%s = hessian_scalars(0, curvature)
      call make_first_guess(self, units)
   end subroutine begin

   !> Remember a step. The caller writes the change of the Jacobian to `room`, and calls `renew`.
   subroutine add_step(self, step, g_change, room)
      class(lagrangian_hessian), intent(inout) :: self
      real(wp), intent(in) :: step(:), g_change(:)
      real(wp), pointer, contiguous, intent(out) :: room(:, :)

      self%s%steps = self%s%steps + 1
      self%steps(:, place(self%s%steps, remembered_steps)) = step
      self%g_changes(:, place(self%s%steps, reweighted_steps)) = g_change
      room => jacobian_change(self, self%s%steps)
   end subroutine add_step

   !> All steps are still remembered, so `renew` may be repeated with better multipliers. Later it
   !! updates the matrix by the last step, and must be called once for each.
   pure logical function is_provisional(self)
      class(lagrangian_hessian), intent(in) :: self

      is_provisional = self%s%steps <= remembered_steps
   end function is_provisional

   subroutine renew(self, multipliers, units)
      class(lagrangian_hessian), intent(inout) :: self
      real(wp), contiguous, intent(in) :: multipliers(:), units(:)
      integer :: j, last

      last = self%s%steps
      do j = max(last - reweighted_steps + 1, 1), last
         associate (change => self%changes(:, place(j, remembered_steps)))
            change = self%g_changes(:, place(j, reweighted_steps))
            call add_product(jacobian_change(self, j), multipliers, change)
         end associate
      end do
      if (self%is_provisional()) then
         associate (step => self%steps(:, place(last, remembered_steps)), &
                    change => self%changes(:, place(last, remembered_steps)))
            if (dot(step, change) > least_cosine*norm(step/units)*norm(change*units)) then
               self%s%curvature = dot(step, change)/norm(step/units)**2
            end if
         end associate
         call make_first_guess(self, units*lengthening(self, units))
         do j = 1, last - 1
            call update(self, j)
         end do
      end if
      call update(self, place(last, remembered_steps))
   end subroutine renew

   !> For the units of variables that enter linearly, such as a bound on other terms. With the
   !! curvature of the rest they would hardly move, and the multipliers would grow instead.
   pure function lengthening(self, units)
      type(lagrangian_hessian), intent(in) :: self
      real(wp), intent(in) :: units(:)
      real(wp) :: lengthening(size(units))

      associate (moves => sum(abs(self%steps(:, :self%s%steps)), 2)/units, &
                 changes => sum(abs(self%changes(:, :self%s%steps)), 2)*units)
         lengthening = merge(1/sqrt(linear_share), 1.0_wp, &
                             changes < linear_share**2*self%s%curvature*moves)
      end associate
   end function lengthening

   pure integer function place(step, length)
      integer, intent(in) :: step, length

      place = modulo(step - 1, length) + 1
   end function place

   function jacobian_change(self, step) result(change)
      type(lagrangian_hessian), intent(in) :: self
      integer, intent(in) :: step
      real(wp), pointer, contiguous :: change(:, :)

      associate (m => size(self%jacobian_changes, 2)/reweighted_steps, &
                 j => place(step, reweighted_steps))
         change => self%jacobian_changes(:, (j - 1)*m + 1:j*m)
      end associate
   end function jacobian_change

   !> Nearly a diagonal. With an exact one, the steps would keep any symmetry that the start shares
   !! with the problem, and converge to a saddle point or a maximum.
   subroutine make_first_guess(self, units)
      type(lagrangian_hessian), intent(inout) :: self
      real(wp), intent(in) :: units(:)
      real(wp) :: axis(size(units))
      integer :: i

      self%factor = 0
      self%root = 0
      do i = 1, size(self%root, 1)
         self%factor(i, i) = sqrt(self%s%curvature)/units(i)
         self%root(i, i) = 1/self%factor(i, i)
         axis(i) = irregular(i + self%s%steps)
      end do
      axis = axis/norm(axis)
      associate (diagonal => sqrt(self%s%curvature)/units)
         call add_outer(asymmetry, diagonal*axis, axis, self%factor)
         call add_outer(-asymmetry/(1 + asymmetry), axis/diagonal, axis, self%root)
      end associate
   end subroutine make_first_guess

   !> Powell's damped update, in a product form that stays positive definite despite rounding.
   subroutine update(self, column)
      type(lagrangian_hessian), intent(inout) :: self
      integer, intent(in) :: column
      real(wp), dimension(size(self%root, 1)) :: change, axis, image, row
      real(wp) :: length, found, share

      associate (step => self%steps(:, column))
         call multiply_transposed(self%factor, step, axis)
         length = norm(axis)
         if (.not. (length > 0 .and. is_finite(length**2))) return
         axis = axis/length
         call multiply(self%factor, axis, image)
         change = self%changes(:, column)
         found = dot(step, change)
         call multiply_transposed(self%root, change, row)
         if (found < damping*length**2 .and. .not. found > least_cosine*length*norm(row)) then
            share = (1 - damping)*length**2/(length**2 - found)
            change = share*change + (1 - share)*length*image
            found = damping*length**2
         end if
         if (.not. (found > 0 .and. is_finite(found))) return
         call multiply_transposed(self%root, change, row)
         call add_outer(1.0_wp, change/sqrt(found) - image, axis, self%factor)
         call add_outer(1.0_wp, step, axis/sqrt(found) - row/found, self%root)
      end associate
   end subroutine update

end module nonsmooth_lagrangian_hessian
