!> What the subgradients say about the shape of the metric.
module nonsmooth_metric_shape
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: dot, norm
   use nonsmooth_metric_constants, only: least_factor, most_factor, null_coupling, null_power, &
                                         null_secant, serious_coupling, serious_power, &
                                         serious_secant
   implicit none
   private
   public :: stretch, secant_stretches, stretches_in_plane

   !> Lengths along the unit vector `of_change` w + `of_step` z are multiplied by `factor`.
   type :: stretch
      real(wp) :: of_change = 0, of_step = 0, factor = 1
   end type stretch

contains

   !> A damped BFGS update, as stretches along its two axes. At a kink the secant's curvature is
   !! unbounded; the limits on the factors then turn it into Shor's space dilation.
   pure function secant_stretches(step, change, serious) result(axes)
      !> z and w: the step and the change of subgradient, where the metric is the identity.
      real(wp), contiguous, intent(in) :: step(:), change(:)
      logical, intent(in) :: serious
      type(stretch) :: axes(2)

      axes = stretches_in_plane(norm(step), norm(change), dot(step, change), serious)
   end function secant_stretches

   !> The same, from the lengths of z and w and their product.
   pure function stretches_in_plane(z, w, product, serious) result(axes)
      real(wp), intent(in) :: z, w, product
      logical, intent(in) :: serious
      type(stretch) :: axes(2)
      real(wp), parameter :: least_cosine = 1.0e-4_wp, least_sine = 1.0e-3_wp
      real(wp) :: cosine, sine, secant, along, mixed, across, angle, c, s, first

      if (.not. (z > 0 .and. w > 1.0e-8_wp*z)) return
      cosine = min(product/z/w, 1.0_wp)
      if (.not. cosine > least_cosine) return
      sine = sqrt(1 - cosine**2)
      secant = merge(serious_secant, null_secant, serious)*z/w
      if (sine < least_sine) then
         axes(1) = stretch(1/w, 0, damped(secant, serious))
         return
      end if

      ! The new H in the plane of w and z, along w and across it, and its eigenvectors.
      along = secant*cosine
      mixed = secant*sine
      across = 1 + (merge(serious_coupling, null_coupling, serious)/cosine + secant)*sine**2/cosine
      angle = atan2(2*mixed, along - across)/2
      c = cos(angle)
      s = sin(angle)
      first = along*c**2 + 2*mixed*c*s + across*s**2
      axes(1) = stretch((c - s*cosine/sine)/w, s/sine/z, damped(first, serious))
      axes(2) = stretch(-(s + c*cosine/sine)/w, c/sine/z, damped(along + across - first, serious))
   end function stretches_in_plane

   pure real(wp) function damped(eigenvalue, serious) result(factor)
      real(wp), intent(in) :: eigenvalue
      logical, intent(in) :: serious

      factor = max(eigenvalue, tiny(factor))**merge(serious_power, null_power, serious)
      factor = max(least_factor, min(factor, most_factor))
   end function damped

end module nonsmooth_metric_shape
