!> The line search of PBUN and PNEW along F(t) = f(x + t d). It backtracks until the centre can move
!! by a useful step, or the trial point gives a cut that will change the direction.
module nonsmooth_line_search
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_proximal_constants, only: bracket_shares, infinite_f, least_serious_step, &
                                           most_failures, most_trials, null_share, &
                                           null_steps_before_search, serious_share
   implicit none
   private
   public :: search_rules, line_search, step_taken, begin_search, take_trial, end_search

   ! How a search ends. The numbers are those of ITERS.
   integer, parameter, public :: searching = 0
   integer, parameter, public :: serious_step = 5  !! to the last trial point
   integer, parameter, public :: step_to_floor = 7  !! likewise, and f is below `floor` there
   integer, parameter, public :: short_step = 9  !! to an earlier trial, or too short to count
   integer, parameter, public :: null_step = 10
   integer, parameter, public :: search_not_finite = -3

   type :: search_rules
      real(wp) :: decrease = serious_share  !! TOLS
      real(wp) :: ample_decrease = 1  !! a decrease that suffices in any case
      real(wp) :: cut_slope = null_share  !! TOLP
      real(wp) :: locality = 0  !! ETA
      real(wp) :: least_step = least_serious_step
      real(wp) :: floor = -infinite_f, ceiling = infinite_f
      logical :: bisects = .false.  !! MES = 1
   end type search_rules

   !> The centre moves by t_left d, and the last trial was at t_right d.
   type :: step_taken
      integer :: kind = searching
      real(wp) :: t_left = 0, t_right = 0
      real(wp) :: f = 0  !! at the new centre
      real(wp) :: trial_f = 0, trial_slope = 0
      integer :: null_steps = 0  !! in a row, this one included
   contains
      procedure, non_overridable :: is_centred, cut_value
   end type step_taken

   type :: line_search
      type(step_taken) :: step  !! while searching: the best trial so far, and the current one
      type(step_taken) :: previous  !! the step before this search
      real(wp) :: f, length  !! at the centre; of d
      real(wp) :: predicted  !! the model's slope
      real(wp) :: slope  !! that of the centre's subgradient if it is known, else the model's
      real(wp) :: low = 0, high, high_f = 0  !! the bracket
      real(wp) :: earlier_high = 0, earlier_high_f = 0  !! its upper end before the last trial
      integer :: trials = 0, failures = 0
      logical :: is_first  !! of the run
      logical :: first_trial_sufficed = .false.
   end type line_search

contains

   !> The last subgradient belongs to the centre.
   pure logical function is_centred(self)
      class(step_taken), intent(in) :: self

      is_centred = self%t_left == self%t_right
   end function is_centred

   !> The last trial's linearization at the new centre.
   pure real(wp) function cut_value(self)
      class(step_taken), intent(in) :: self

      cut_value = self%trial_f - (self%t_right - self%t_left)*self%trial_slope
   end function cut_value

   !> The first trial is then wanted at search%step%t_right.
   pure subroutine begin_search(search, previous, first_step, length, predicted, last_slope, &
                                is_first)
      type(line_search), intent(out) :: search
      type(step_taken), value :: previous
      real(wp), intent(in) :: first_step, length, predicted
      real(wp), intent(in) :: last_slope  !! of the last subgradient, along the new d
      logical, intent(in) :: is_first

      search%step%t_right = first_step
      search%step%f = previous%f
      search%previous = previous
      search%f = previous%f
      search%length = length
      search%predicted = predicted
      search%slope = merge(last_slope, predicted, previous%t_left == previous%t_right)
      search%high = first_step
      search%is_first = is_first
   end subroutine begin_search

   !> Take F and its slope at search%step%t_right; then end the search or choose the next trial.
   pure subroutine take_trial(search, rules, f, slope)
      type(line_search), intent(inout) :: search
      type(search_rules), intent(in) :: rules
      real(wp), intent(in) :: f, slope
      logical :: suffices

      search%trials = search%trials + 1
      search%earlier_high = search%high
      search%earlier_high_f = search%high_f
      if (.not. (is_finite(f) .and. is_finite(slope))) then
         call step_back(search, rules)
         return
      end if

      associate (step => search%step, t => search%step%t_right)
         step%trial_f = f
         step%trial_slope = slope
         if (f < step%f) then
            step%t_left = t
            step%f = f
         end if
         suffices = f - search%f <= max(rules%decrease*t*search%predicted, -rules%ample_decrease)
         if (search%trials == 1) search%first_trial_sufficed = suffices
         if (suffices) then
            search%low = t
         else
            search%high = t
            search%high_f = f
         end if

         if (f <= rules%floor .and. step%t_left == t) then
            step%kind = step_to_floor
         else if (suffices .and. step%t_left > rules%least_step) then
            step%kind = merge(serious_step, short_step, step%t_left == t)
         else if (cut_is_useful(search, rules) .or. bracket_is_spent(search, rules, suffices) &
                  .or. search%trials >= most_trials) then
            call end_search(search, t)
         else
            t = next_trial(search, rules)
         end if
      end associate
   end subroutine take_trial

   !> End a search that has found no serious step.
   pure subroutine end_search(search, last_trial)
      type(line_search), intent(inout) :: search
      real(wp), value :: last_trial

      associate (step => search%step)
         step%t_right = last_trial
         step%kind = merge(null_step, short_step, step%t_left == 0)
         if (step%kind == null_step) step%null_steps = search%previous%null_steps + 1
      end associate
   end subroutine end_search

   pure logical function cut_is_useful(search, rules) result(useful)
      type(line_search), intent(in) :: search
      type(search_rules), intent(in) :: rules
      real(wp) :: error

      associate (step => search%step)
         error = max(abs(step%f - step%cut_value()), &
                     rules%locality*((step%t_right - step%t_left)*search%length)**2)
         useful = step%trial_slope - error >= rules%cut_slope*search%predicted
         if (step%t_right == 1 .and. &
             (search%is_first .or. search%previous%null_steps >= null_steps_before_search)) then
            useful = .false.
         end if
      end associate
   end function cut_is_useful

   !> Or there is nothing to find in it, since an inexact subproblem has given an uphill direction.
   pure logical function bracket_is_spent(search, rules, sufficed) result(spent)
      type(line_search), intent(in) :: search
      type(search_rules), intent(in) :: rules
      logical, intent(in) :: sufficed

      spent = search%high - search%low < rules%least_step &
              .or. (search%slope >= 0 .and. search%low == 0 .and. .not. sufficed)
   end function bracket_is_spent

   !> Bisection, or while nothing has sufficed, the minimum of a parabola.
   pure real(wp) function next_trial(search, rules) result(t)
      type(line_search), intent(in) :: search
      type(search_rules), intent(in) :: rules
      real(wp) :: divisor

      t = (search%low + search%high)/2
      if (search%low > 0 .or. rules%bisects .or. search%high_f >= rules%ceiling) return
      divisor = 2*(1 - (search%high_f - search%f)/(search%slope*search%high))
      if (divisor > 1) t = min(max(search%high/divisor, bracket_shares(1)*search%high), &
                               bracket_shares(2)*search%high)
   end function next_trial

   !> A trial that is not finite gives no cut, so the search goes on even in a spent bracket.
   pure subroutine step_back(search, rules)
      type(line_search), intent(inout) :: search
      type(search_rules), intent(in) :: rules

      search%failures = search%failures + 1
      search%high = search%step%t_right
      search%high_f = rules%ceiling
      search%step%t_right = search%low + (search%high - search%low) &
                            /merge(10, 2, search%high - search%low < rules%least_step)
      if (search%failures >= most_failures) search%step%kind = search_not_finite
   end subroutine step_back

end module nonsmooth_line_search
