!> The update of a dense metric H = t L L', from the change of subgradient over a step.
module nonsmooth_dilation
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: add_two_outer, dot, multiply, multiply_two_transposed, norm
   implicit none
   private
   public :: dilation, find_dilations, dilations_in_plane, dilate, least_factor

   ! The constants, each with its range.

   !> The factor on the secant's inverse curvature, after a serious step.
   real(wp), parameter :: serious_secant = 0.45_wp  ! 0.2 to 2
   !> The same after a null step.
   real(wp), parameter :: null_secant = 1.8_wp  ! 0.5 to 4
   !> The power of the update's eigenvalues; 1/2 would be the whole update.
   real(wp), parameter :: serious_power = 0.24_wp  ! 0.1 to 0.5
   !> The same after a null step.
   real(wp), parameter :: null_power = 0.43_wp  ! 0.1 to 0.5
   !> The update's gain across the change of subgradient; 1 is BFGS.
   real(wp), parameter :: coupling = 0.4_wp  ! 0 to 1
   !> The strongest contraction in one step.
   real(wp), parameter :: least_factor = 0.38_wp  ! 0.2 to 0.8
   !> The strongest expansion in one step.
   real(wp), parameter :: most_factor = 1.19_wp  ! 1 to 2

   !> Lengths along the unit vector `of_change` w + `of_step` z are multiplied by `factor`.
   type :: dilation
      real(wp) :: of_change = 0, of_step = 0, factor = 1
   end type dilation

contains

   !> A damped BFGS update, as dilations along its two axes. At a kink the secant's curvature is
   !! unbounded; the limits on the factors then turn it into Shor's space dilation.
   pure subroutine find_dilations(root, change, aggregate, serious, w, z, image, axes)
      real(wp), contiguous, intent(in) :: root(:, :), change(:)
      real(wp), contiguous, intent(in) :: aggregate(:)  !! the step was -H times this
      logical, intent(in) :: serious
      !> The change of subgradient and the step, in the variables in which L is the identity.
      real(wp), contiguous, intent(out) :: w(:), z(:)
      real(wp), contiguous, intent(inout) :: image(:)  !! L w, if there is a dilation
      type(dilation), intent(out) :: axes(2)

      call multiply_two_transposed(root, change, aggregate, w, z)
      z = -z
      axes = dilations_in_plane(norm(z), norm(w), dot(z, w), serious)
      if (any(axes%factor /= 1)) call multiply(root, w, image)
   end subroutine find_dilations

   pure subroutine dilate(root, axes, w, z, images, work)
      real(wp), contiguous, intent(inout) :: root(:, :)
      type(dilation), intent(in) :: axes(2)
      real(wp), contiguous, intent(in) :: w(:), z(:)
      real(wp), contiguous, intent(in) :: images(:, :)  !! L times each axis
      real(wp), contiguous, intent(out) :: work(:, :)  !! of the same shape
      integer :: k

      do k = 1, 2
         work(:, k) = (axes(k)%factor - 1)*(axes(k)%of_change*w + axes(k)%of_step*z)
      end do
      call add_two_outer(size(w), size(w), images, work, root)
   end subroutine dilate

   !> The same, from the lengths of z and w and their product.
   pure function dilations_in_plane(z, w, product, serious) result(axes)
      real(wp), intent(in) :: z, w, product
      logical, intent(in) :: serious
      type(dilation) :: axes(2)
      real(wp), parameter :: least_cosine = 1.0e-4_wp, least_sine = 1.0e-3_wp
      real(wp) :: cosine, sine, secant, along, mixed, across, angle, c, s, first

      if (.not. (z > 0 .and. w > 1.0e-8_wp*z)) return
      cosine = min(product/z/w, 1.0_wp)
      if (.not. cosine > least_cosine) return
      sine = sqrt(1 - cosine**2)
      secant = merge(serious_secant, null_secant, serious)*z/w
      if (sine < least_sine) then
         axes(1) = dilation(1/w, 0, damped(secant, serious))
         return
      end if

      ! The new H in the plane of w and z, along w and across it, and its eigenvectors.
      along = secant*cosine
      mixed = secant*sine
      across = 1 + (coupling/cosine + secant)*sine**2/cosine
      angle = atan2(2*mixed, along - across)/2
      c = cos(angle)
      s = sin(angle)
      first = along*c**2 + 2*mixed*c*s + across*s**2
      axes(1) = dilation((c - s*cosine/sine)/w, s/sine/z, damped(first, serious))
      axes(2) = dilation(-(s + c*cosine/sine)/w, c/sine/z, damped(along + across - first, serious))
   end function dilations_in_plane

   pure real(wp) function damped(eigenvalue, serious) result(factor)
      real(wp), intent(in) :: eigenvalue
      logical, intent(in) :: serious

      factor = max(eigenvalue, tiny(factor))**merge(serious_power, null_power, serious)
      factor = max(least_factor, min(factor, most_factor))
   end function damped

end module nonsmooth_dilation
