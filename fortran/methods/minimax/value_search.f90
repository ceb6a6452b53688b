!> A line search that uses only values. It stops at the first trial with a sufficient decrease.
module nonsmooth_value_search
   use nonsmooth_kinds, only: wp, is_finite
   implicit none
   private
   public :: value_search, search_rules, begin_search, judge_trial, has_succeeded
   public :: bisection, two_point_parabola, three_point_parabola, cubic
   public :: searching, sufficient, at_limit, too_short, out_of_trials, uphill, collapsed

   ! MES of the reports.
   integer, parameter :: bisection = 1, two_point_parabola = 2, three_point_parabola = 3, cubic = 4

   ! The states of a search. All but the first are ITERS of the reports.
   integer, parameter :: searching = 1, sufficient = 5, at_limit = 7
   integer, parameter :: too_short = 0, out_of_trials = -1, uphill = -2, collapsed = -3

   real(wp), parameter :: published_infinity = 1.0e60_wp
   real(wp), parameter :: no_proposal = -1

   type :: search_rules
      integer :: model = bisection
      real(wp) :: decrease = 1.0e-4_wp  !! the share of the slope's promise that suffices
      real(wp) :: floor = -published_infinity  !! no value is lower
      real(wp) :: ceiling = published_infinity  !! no model is fitted to a value this high
      integer :: most_trials = 20  !! of the expanding ones, and of the contracting ones
   end type search_rules

   type :: value_search
      integer :: state
      integer :: trials  !! the contracting ones; before there is a bracket, minus the expanding
      logical :: bracketed
      logical :: persists  !! go on below the shortest step
      real(wp) :: step  !! to be tried, or once the search has ended, the last one tried
      real(wp) :: shortest, longest
      real(wp) :: base, slope  !! at step 0
      real(wp) :: previous  !! the value of the trial before
      real(wp) :: steps(3), values(3)  !! left, centre and right
   end type value_search

   integer, parameter :: left = 1, centre = 2, right = 3

contains

   pure type(value_search) function begin_search(base, slope, shortest, longest, persists) &
      result(search)
      real(wp), intent(in) :: base, slope, shortest, longest
      logical, intent(in) :: persists

      search = value_search(searching, 0, .false., persists, 0, shortest, longest, base, slope, &
                            base, 0, base)
      if (.not. slope < 0) then
         search%state = uphill
      else if (.not. longest > 0) then
         search%state = too_short
      else
         search%step = min(max(1.0_wp, shortest), longest)
      end if
   end function begin_search

   pure logical function has_succeeded(search)
      type(value_search), intent(in) :: search

      has_succeeded = search%state == sufficient .or. search%state == at_limit
   end function has_succeeded

   !> End the search, or choose the next step. A value that is not finite counts as very high.
   pure subroutine judge_trial(search, rules, trial_value)
      type(value_search), intent(inout) :: search
      type(search_rules), intent(in) :: rules
      real(wp), intent(in) :: trial_value
      real(wp) :: value
      logical :: decreased

      value = merge(trial_value, huge(value), is_finite(trial_value))
      decreased = value - search%base <= rules%decrease*search%step*search%slope &
                  .or. value - rules%floor <= (search%base - rules%floor)/10
      if (value <= rules%floor) then
         search%state = at_limit
      else if (search%step <= search%shortest .and. .not. (decreased .or. search%persists)) then
         search%state = too_short
      else if (search%step >= search%longest .and. value < search%previous) then
         search%state = at_limit
      else if (decreased) then
         search%state = sufficient
      else if (abs(search%trials) >= rules%most_trials) then
         search%state = out_of_trials
      else
         search%previous = value
         call keep_trial(search, value)
         if (search%steps(right) <= search%steps(left)) then
            search%state = collapsed
         else
            search%trials = search%trials + merge(1, -1, search%bracketed)
            search%step = next_step(search, rules)
         end if
      end if
   end subroutine judge_trial

   pure subroutine keep_trial(search, value)
      type(value_search), intent(inout) :: search
      real(wp), intent(in) :: value
      integer :: place

      associate (steps => search%steps, values => search%values)
         if (.not. search%bracketed) then
            steps = [steps(centre:), search%step]
            values = [values(centre:), value]
            search%bracketed = value >= values(centre)
            if (search%bracketed) search%trials = 0
            return
         end if
         place = merge(right, left, search%step > steps(centre))
         if (value <= values(centre)) then
            steps(left + right - place) = steps(centre)
            values(left + right - place) = values(centre)
            place = centre
         end if
         steps(place) = search%step
         values(place) = value
      end associate
   end subroutine keep_trial

   !> The minimizer of the best model that gives a usable one, or else the plain rule.
   pure real(wp) function next_step(search, rules) result(step)
      type(value_search), intent(in) :: search
      type(search_rules), intent(in) :: rules

      associate (l => search%steps(left), c => search%steps(centre), r => search%steps(right))
         step = no_proposal
         if (rules%model > bisection .and. search%previous < rules%ceiling) then
            if (l == 0 .and. (c == 0 .or. rules%model == two_point_parabola)) then
               step = safeguarded(search, rules, parabola_from_slope(search))
            else
               if (l == 0 .and. rules%model >= cubic) then
                  step = safeguarded(search, rules, cubic_from_slope(search))
               end if
               if (step < 0) step = safeguarded(search, rules, parabola_from_values(search))
            end if
         end if
         if (step < 0 .and. search%bracketed) step = (c + merge(l, r, c - l > r - c))/2
         if (step < 0) step = 2*r
         if (.not. search%bracketed) step = min(step, search%longest)
      end associate
   end function next_step

   pure real(wp) function safeguarded(search, rules, proposal) result(step)
      type(value_search), intent(in) :: search
      type(search_rules), intent(in) :: rules
      real(wp), intent(in) :: proposal
      real(wp) :: margin

      step = no_proposal
      associate (l => search%steps(left), c => search%steps(centre), r => search%steps(right))
         if (.not. search%bracketed) then
            if (proposal > r) step = min(max(proposal, 1.1_wp*r), 1000*r)
         else if (proposal > l .and. proposal < r) then
            margin = merge(0.01_wp, 0.1_wp, c == 0 .and. rules%model < cubic)
            step = min(max(proposal, l + margin*(r - l)), l + 0.9_wp*(r - l))
            if (step == c) step = no_proposal
         end if
      end associate
   end function safeguarded

   !> The change at a kept step, as a share of what the slope promises there.
   pure real(wp) function share_kept(search, place)
      type(value_search), intent(in) :: search
      integer, intent(in) :: place

      share_kept = (search%values(place) - search%base)/(search%steps(place)*search%slope)
   end function share_kept

   pure real(wp) function parabola_from_slope(search) result(step)
      type(value_search), intent(in) :: search

      step = no_proposal
      if (share_kept(search, right) < 1) then
         step = search%steps(right)/(2*(1 - share_kept(search, right)))
      end if
   end function parabola_from_slope

   pure real(wp) function parabola_from_values(search) result(step)
      type(value_search), intent(in) :: search
      real(wp) :: widths(2), chords(2)

      widths = search%steps(centre:) - search%steps(:centre)
      chords = (search%values(centre:) - search%values(:centre))/widths
      step = no_proposal
      if (chords(2) > chords(1)) then
         step = search%steps(centre) &
                - (chords(2)*widths(1) + chords(1)*widths(2))/(2*(chords(2) - chords(1)))
      end if
   end function parabola_from_values

   !> The cubic is base + slope*(s + second*s**2 + third*s**3).
   pure real(wp) function cubic_from_slope(search) result(step)
      type(value_search), intent(in) :: search
      real(wp) :: at_centre, second, third, discriminant

      associate (c => search%steps(centre), r => search%steps(right))
         at_centre = (share_kept(search, centre) - 1)/c
         third = ((share_kept(search, right) - 1)/r - at_centre)/(r - c)
         second = at_centre - third*c
      end associate
      discriminant = second**2 - 3*third
      step = no_proposal
      if (discriminant < 0) return
      if (sqrt(discriminant) /= second) step = 1/(sqrt(discriminant) - second)
   end function cubic_from_slope

end module nonsmooth_value_search
