!> The weight u of the proximal term u |d|**2/2, which stands in for the curvature of f.
module nonsmooth_weight
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: dot, norm
   use nonsmooth_line_search, only: line_search, serious_step, short_step
   use nonsmooth_proximal_constants, only: credible_curvature, extrapolated_steps, &
                                           largest_secant_weights, largest_weight, &
                                           least_secant_cosine, least_secant_weight, &
                                           least_weights, most_weight_change, &
                                           null_steps_before_change, review_fall, review_period, &
                                           review_rise, usable_curvature
   implicit none
   private
   public :: weight_history, follow_curvature, follow_secant

   ! MET.
   integer, parameter, public :: by_interpolation = 1, by_localization = 2, by_secant = 3

   !> What localization remembers of the searches since its last review.
   type :: weight_history
      real(wp) :: factor = 1
      integer :: easy_steps = 0  !! serious at their first trial
      real(wp) :: excess = 0  !! the most by which a last trial lay above the new centre
   end type weight_history

contains

   !> MET = 1 and 2, after search number k.
   pure subroutine follow_curvature(weight, history, search, k, localizes, unit)
      real(wp), intent(inout) :: weight
      type(weight_history), intent(inout) :: history
      type(line_search), intent(in) :: search
      integer, intent(in) :: k
      logical, intent(in) :: localizes
      real(wp), intent(in) :: unit  !! of the limits on the weight: 1 as published
      real(wp) :: estimate, least

      estimate = curvature(search, unit)
      if (localizes) then
         if (search%trials == 1 .and. search%slope < 0) then
            estimate = min(estimate, weight/guessed_minimizer(search))
         end if
         call review(history, search, k)
         estimate = history%factor*estimate
      end if
      if (.not. (search%previous%is_centred() .or. search%first_trial_sufficed &
                 .or. search%previous%null_steps >= null_steps_before_change)) return
      if (.not. (estimate >= usable_curvature(1)*unit &
                 .and. estimate <= usable_curvature(2)*unit)) return
      least = least_weights(merge(2, 1, localizes))*unit
      weight = min(max(estimate, least, weight/most_weight_change), largest_weight*unit, &
                   most_weight_change*weight)
   end subroutine follow_curvature

   !> The lesser credible one of two second derivatives along d: between the centre and the last
   !! trial with the slope at the trial, and with the slope at the centre or beyond the trial.
   pure real(wp) function curvature(search, unit)
      type(line_search), intent(in) :: search
      real(wp), intent(in) :: unit
      real(wp) :: first, second

      associate (t => search%step%t_right, f => search%step%trial_f, &
                 slope => search%step%trial_slope, high => search%earlier_high)
         first = 2*(search%f - f + t*slope)/(t*search%length)**2
         second = -unit
         if (search%trials > 1 .and. high > t) then
            second = 2*(search%earlier_high_f - f - (high - t)*slope)/((high - t)*search%length)**2
         else if (search%trials == 1 .and. search%previous%is_centred()) then
            second = 2*(f - search%f - t*search%slope)/(t*search%length)**2
         end if
      end associate
      curvature = second
      if (first >= credible_curvature*unit) then
         curvature = first
         if (second >= credible_curvature*unit) curvature = min(first, second)
      end if
   end function curvature

   pure real(wp) function guessed_minimizer(search) result(t)
      type(line_search), intent(in) :: search
      real(wp) :: ratio

      ratio = search%step%trial_slope/search%slope
      t = 1 + extrapolated_steps*ratio
      if (search%step%trial_slope >= 0) t = search%step%t_right/(1 - ratio)
   end function guessed_minimizer

   !> Every few searches: lengthen the steps if nearly all were easy, shorten them if none was.
   pure subroutine review(history, search, k)
      type(weight_history), intent(inout) :: history
      type(line_search), intent(in) :: search
      integer, intent(in) :: k

      associate (step => search%step)
         if (step%kind == serious_step .and. search%trials == 1) then
            history%easy_steps = history%easy_steps + 1
         end if
         history%excess = max(history%excess, step%trial_f - step%f)
         if (mod(k, review_period) /= 0) return
         if (history%easy_steps >= review_period - 1) then
            history%factor = max(history%factor/review_fall, -credible_curvature)
         else if (history%easy_steps == 0 .and. k > 2*review_period &
                  .and. history%excess >= -step%t_right*search%predicted) then
            history%factor = min(review_rise*history%factor, largest_weight)
         end if
      end associate
      history = weight_history(history%factor)
   end subroutine review

   !> MET = 3, after search number k. The pair is a serious step and the subgradient before it; a
   !! zero step means that there is none yet.
   pure subroutine follow_secant(weight, pair_step, pair_gradient, kind, k, step, gradient)
      real(wp), intent(inout) :: weight
      real(wp), contiguous, intent(inout) :: pair_step(:), pair_gradient(:)
      integer, intent(in) :: kind, k
      real(wp), contiguous, intent(in) :: step(:)  !! of the centre
      real(wp), contiguous, intent(in) :: gradient(:)  !! the last one before the search
      real(wp) :: along, across, length

      length = norm(pair_step)
      if (length > 0 .and. k >= 3 .and. kind /= short_step) then
         along = dot(gradient - pair_gradient, pair_step)/length**2
         across = norm(gradient - pair_gradient)/length
         if (along >= least_secant_cosine*across) then
            weight = min(max(along, least_secant_weight), largest_secant_weights(1))
         else
            weight = min(max(across, least_secant_weight), largest_secant_weights(2))
         end if
      end if
      if (kind /= serious_step) return
      pair_step = step
      pair_gradient = gradient
   end subroutine follow_secant

end module nonsmooth_weight
