!> What the variable metric method does with H: the direction, the aggregation, and the updates.
!!
!! The secant pair is (vm%move, vm%change), and vm%face_g is the aggregate; all are on the face.
module nonsmooth_vm_updates
   use nonsmooth_kinds, only: wp
   use nonsmooth_aggregation, only: aggregate_weights, edge_minimizer
   use nonsmooth_kernels, only: add_scaled, add_symmetric_outer, dot, measure_pair, &
                                multiply_symmetric, multiply_two_symmetric, negate, short, &
                                update_and_multiply
   use nonsmooth_vm_constants, only: descents_before_growth, first_corrections, &
                                     least_correction_share, least_cosine, least_curvature, &
                                     least_growth, least_sizing, tolerable_sizing, &
                                     trials_before_growth
   use nonsmooth_vm_state, only: vm_solver
   implicit none
   private
   public :: find_direction, learn_from_null_step, learn_from_descent, scale_if_due
   public :: first_correction, renew_correction, scale_metric

contains

   pure real(wp) function first_correction(vm)
      type(vm_solver), intent(in) :: vm

      first_correction = first_corrections(vm%column())
   end function first_correction

   !> After a descent step of a convex variant: corrections must tend to 0 for its convergence.
   subroutine renew_correction(vm)
      type(vm_solver), intent(inout) :: vm
      real(wp) :: square

      square = dot(vm%face_g(:vm%face%order), vm%face_g(:vm%face%order))
      vm%s%correction = first_correction(vm)/vm%s%evaluations
      if (square > 0) then
         vm%s%correction = vm%s%correction*min(square, max(1/square, least_correction_share))
      end if
      vm%s%guarded = .false.
   end subroutine renew_correction

   !> d = -H aggregate, and w. H restarts from I if d is no direction of descent.
   subroutine find_direction(vm, found)
      type(vm_solver), intent(inout) :: vm
      logical, intent(out) :: found
      real(wp) :: g_length
      integer :: attempt, i

      associate (s => vm%s, g => vm%face_g(:vm%face%order), d => vm%face_d(:vm%face%order), &
                 product => vm%face_work(:vm%face%order))
         do attempt = 1, 2
            if (.not. s%has_product) call multiply_symmetric(vm%face%metric, g, product)
            s%has_product = .false.
            call negate(size(g), product, d)
            call measure_pair(size(g), g, d, s%slope, g_length, s%length)
            found = s%slope <= -least_cosine*g_length*s%length .and. s%slope >= -huge(s%slope)
            if (found .or. attempt == 2) exit
            call vm%face%reset_metric()
            s%restarts = s%restarts + 1
         end do
         if (.not. found) return
         s%w = 2*s%aggregate_error - s%slope
         if (s%w < s%correction*g_length**2 .or. (s%guarded .and. s%updated)) then
            do i = 1, size(g)
               vm%face%metric(i, i) = vm%face%metric(i, i) + s%correction
            end do
            call add_scaled(-s%correction, g, d)
            s%w = s%w + s%correction*g_length**2
            s%guarded = .true.
         end if
         call vm%face%expand(d, vm%direction)
      end associate
   end subroutine find_direction

   !> Blend the centre's and the trial's subgradient into the aggregate; then shrink H by SR1.
   subroutine learn_from_null_step(vm, trial_g, locality)
      type(vm_solver), intent(inout) :: vm
      real(wp), contiguous, intent(in) :: trial_g(:)
      real(wp), intent(in) :: locality  !! of the trial point
      real(wp) :: weights(2), curvature, slope

      associate (s => vm%s, v => vm%image(:vm%face%order), u => vm%change(:vm%face%order), &
                 g => vm%face_g(:vm%face%order))
         weights = blend(vm, locality)
         call mix(size(trial_g), weights, vm%g, trial_g, vm%aggregate)
         s%aggregate_error = weights(2)*locality + (1 - sum(weights))*s%aggregate_error
         if (vm%s%convex) s%updated = .false.
         if (pair_curvature(vm) == 0) return

         call vm%face%reduce(vm%aggregate, g)
         call add_scaled(-1.0_wp, vm%move(:size(v)), v)
         curvature = dot(u, v)
         slope = dot(g, v)
         s%updated = slope < 0 .and. curvature /= 0
         ! The update must take away as much as the next correction puts back.
         if (s%updated .and. s%guarded) then
            s%updated = slope**2 >= s%correction*dot(g, g)*curvature &
                        .and. dot(v, v) >= size(v)*s%correction*curvature
         end if
         if (.not. s%updated) return
         call update_and_multiply(-0.5_wp/curvature, v, vm%face%metric, g, &
                                  vm%face_work(:size(v)))
         s%has_product = .true.
      end associate
   end subroutine learn_from_null_step

   pure subroutine mix(n, weights, g, trial_g, aggregate)
      integer, value :: n
      real(wp), intent(in) :: weights(2), g(n), trial_g(n)
      real(wp), intent(inout) :: aggregate(n)
      integer :: i

      !$omp simd
      do i = 1, n
         aggregate(i) = weights(1)*g(i) + weights(2)*trial_g(i) + (1 - sum(weights))*aggregate(i)
      end do
   end subroutine mix

   !> The weights of the centre's and the trial's subgradient that make the next w least.
   !! It leaves H times the change of subgradient in vm%image.
   function blend(vm, locality) result(weights)
      type(vm_solver), intent(inout) :: vm
      real(wp), intent(in) :: locality
      real(wp) :: weights(2)
      real(wp) :: gains(2), g11, mixed, uhu

      associate (k => vm%face%order)
         associate (u => vm%change(:k), hu => vm%image(:k), d => vm%face_d(:k), &
                    e => vm%face_work(:k), he => vm%work(:k))
            gains(1) = vm%s%aggregate_error
            if (vm%s%null_steps > 0) then
               call vm%face%reduce(vm%g, e)
               call add_scaled(-1.0_wp, vm%face_g(:k), e)
               gains(1) = gains(1) + dot(d, e)
            end if
            gains(2) = gains(1) + dot(d, u) - locality
            if (vm%s%null_steps == 0) then  ! the aggregate is the centre's subgradient
               call multiply_symmetric(vm%face%metric, u, hu)
               weights = [0.0_wp, edge_minimizer(dot(u, hu), gains(2))]
            else
               call multiply_two_symmetric(vm%face%metric, u, e, hu, he)
               uhu = dot(u, hu)
               g11 = dot(e, he)
               mixed = dot(e, hu)
               weights = aggregate_weights(g11, g11 + mixed, g11 + 2*mixed + uhu, gains)
            end if
         end associate
      end associate
   end function blend

   !> The BFGS update. In the first iteration H is sized before it.
   subroutine learn_from_descent(vm)
      type(vm_solver), intent(inout) :: vm
      real(wp) :: curvature, uhu, factor

      curvature = pair_curvature(vm)
      if (curvature == 0) return
      associate (s => vm%move(:vm%face%order), u => vm%change(:vm%face%order), &
                 hu => vm%image(:vm%face%order))
         call multiply_symmetric(vm%face%metric, u, hu)
         uhu = dot(u, hu)
         if (vm%s%iterations == 1 .and. uhu > 0) then
            factor = curvature/uhu
            if (factor < tolerable_sizing(1) .or. factor > tolerable_sizing(2)) then
               factor = min(max(factor, least_sizing), tolerable_sizing(2))
               call scale_metric(vm, factor)
               hu = factor*hu
               uhu = factor*uhu
            end if
         end if
         call add_scaled(-(1 + uhu/curvature)/2, s, hu)
         call add_symmetric_outer(-1/curvature, s, hu, vm%face%metric)
      end associate
      vm%s%updated = .true.
   end subroutine learn_from_descent

   !> SR1 updates only shrink H and steps are below 2, so at some descent steps H must grow.
   subroutine scale_if_due(vm, scaled)
      type(vm_solver), intent(inout) :: vm
      logical, intent(out) :: scaled

      associate (s => vm%s)
         if (s%growth > 1) s%descents_wanting_growth = s%descents_wanting_growth + 1
         scaled = s%growth > least_growth &
                  .and. s%descents_wanting_growth >= descents_before_growth &
                  .and. s%trials_since_scaling > trials_before_growth
         if (.not. scaled) return
         call scale_metric(vm, s%growth)
         s%growth = sqrt(s%growth)
         s%descents_wanting_growth = 0
         s%trials_since_scaling = 0
      end associate
   end subroutine scale_if_due

   subroutine scale_metric(vm, factor)
      type(vm_solver), intent(inout) :: vm
      real(wp), intent(in) :: factor
      integer :: j, first

      associate (h => vm%face%metric, k => vm%face%order)
         do j = 1, k
            first = merge(1, j, k <= short)
            h(first:k, j) = factor*h(first:k, j)
         end do
      end associate
   end subroutine scale_metric

   !> s'u, or 0 if it is too small for an update.
   pure real(wp) function pair_curvature(vm) result(curvature)
      type(vm_solver), intent(in) :: vm
      real(wp) :: least, s_length, u_length

      call measure_pair(vm%face%order, vm%move, vm%change, curvature, s_length, u_length)
      least = vm%s%t*merge(least_curvature*vm%s%length**2, vm%s%correction, vm%s%convex)
      if (.not. curvature > max(least, least_cosine*s_length*u_length)) curvature = 0
   end function pair_curvature

end module nonsmooth_vm_updates
