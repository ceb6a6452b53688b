!> The line search of the method of centres. It looks for two steps, left <= right: the left one
!! descends, the right one's cut is news to the model, and the two are close together.
module nonsmooth_centres_search
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_centres_constants, only: drift, most_trials
   use nonsmooth_centres_improvement, only: improvement, sample
   use nonsmooth_centres_options, only: centres_options
   use nonsmooth_polyhedron, only: is_limit, polyhedron
   use nonsmooth_run, only: run_state
   implicit none
   private
   public :: line_search, longest_step, searching, found, failed

   integer, parameter :: searching = 0, found = 1, failed = 2

   !> Steps are multiples of the direction.
   type :: line_search
      real(wp) :: predicted  !! the model's change per unit step
      real(wp) :: length  !! of the direction
      real(wp) :: curvature  !! a cut's least error per squared step
      real(wp) :: bracket  !! kappa: the right step may exceed the left one by this share
      real(wp) :: null_reach  !! the longest right step if the left one is 0
      real(wp) :: longest  !! that the bounds and linear constraints allow
      real(wp) :: step, left_step, right_step  !! right_step is 0 while there is none
      type(sample) :: left, right
      integer :: trials
   contains
      procedure, non_overridable :: begin, take
      procedure, private, non_overridable :: descends, is_news, is_close
   end type line_search

contains

   subroutine begin(self, centre, first_step)
      class(line_search), intent(inout) :: self
      type(sample), intent(in) :: centre
      real(wp), intent(in) :: first_step

      self%step = min(first_step, self%longest)
      self%left_step = 0
      self%right_step = 0
      self%left = centre
      self%right = centre
      self%trials = 0
   end subroutine begin

   !> Take in the trial point, and end or choose the next step.
   subroutine take(self, run, phi, options, direction, point, left_x, outcome)
      class(line_search), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(improvement), intent(in) :: phi
      type(centres_options), intent(in) :: options
      real(wp), contiguous, intent(in) :: direction(:)
      type(sample), intent(in) :: point
      real(wp), contiguous, intent(inout) :: left_x(:)
      integer, intent(out) :: outcome
      logical :: descended, exhausted

      self%trials = self%trials + 1
      descended = self%descends(phi, options, point)
      if (descended) then
         self%left = point
         self%left_step = self%step
         left_x = run%x
      else
         self%right = point
         self%right_step = self%step
      end if

      outcome = found
      exhausted = self%trials >= most_trials
      if (self%right_step > 0 .and. self%is_close()) then
         if (self%is_news(run, phi, options, direction, self%right, self%right_step, left_x)) return
         ! Past the edge of f's domain there is no cut to wait for.
         if (self%right%slot == 0) exhausted = exhausted .or. self%left_step > 0
      end if
      if (descended) then
         exhausted = exhausted .or. self%step >= self%longest &
                     .or. (point%h <= 0 .and. phi%s%centre%h > 0)
         if (self%is_news(run, phi, options, direction, point, self%step, left_x)) then
            exhausted = .true.
         end if
      end if
      if (self%left_step > 0 .and. self%right_step > 0) then
         exhausted = exhausted .or. self%right_step < (1 + sqrt(eps))*self%left_step
      end if
      if (exhausted) then
         self%right = self%left
         self%right_step = self%left_step
         if (self%left_step == 0) outcome = failed
         return
      end if

      outcome = searching
      if (self%right_step == 0) then
         self%step = min(2*self%left_step, self%longest)
      else if (self%left_step > 0) then
         self%step = sqrt(self%left_step)*sqrt(self%right_step)
      else
         self%step = min(self%right_step/2, self%null_reach)
      end if
   end subroutine take

   pure logical function descends(self, phi, options, point)
      class(line_search), intent(in) :: self
      type(improvement), intent(in) :: phi
      type(centres_options), intent(in) :: options
      type(sample), intent(in) :: point
      real(wp) :: level

      descends = point%slot > 0
      if (.not. descends) return
      level = phi%excess() + options%descent*self%step*self%predicted
      associate (centre => phi%s%centre)
         if (centre%f < huge(level)) descends = point%f - centre%f <= level
         ! Remark 5.3 of the paper: once inside, it is enough to stay inside.
         if (options%published == 0) level = max(level, 0.0_wp)
         if (point%h > -huge(level)) descends = descends .and. phi%s%weight*point%h <= level
      end associate
   end function descends

   pure logical function is_close(self)
      class(line_search), intent(in) :: self

      if (self%left_step > 0) then
         is_close = self%right_step <= (1 + self%bracket + sqrt(eps))*self%left_step
      else
         is_close = self%right_step <= self%null_reach
      end if
   end function is_close

   !> The point's cut, seen from the left step, would change the direction.
   logical function is_news(self, run, phi, options, direction, point, step, left_x)
      class(line_search), intent(in) :: self
      class(run_state), intent(in) :: run
      type(improvement), intent(in) :: phi
      type(centres_options), intent(in) :: options
      real(wp), contiguous, intent(in) :: direction(:), left_x(:)
      type(sample), intent(in) :: point
      real(wp), intent(in) :: step
      real(wp) :: error

      is_news = point%slot > 0
      if (.not. is_news) return
      if (options%simplified /= 0) then
         error = 0
      else if (self%left_step > 0) then
         ! The paper's error includes the slack of h, which does not vanish as the bracket closes.
         error = phi%own_error(run, point, self%left, left_x)
      else
         error = phi%error_of(run, point%slot, point%side)
      end if
      error = max(error, self%curvature*(step - self%left_step)**2)
      is_news = phi%slope_of(run, point, direction) - error >= options%null_descent*self%predicted
   end function is_news

   !> The longest step that stays in the region. The subproblem has made sure that 1 does.
   pure real(wp) function longest_step(region, x, direction) result(step)
      type(polyhedron), intent(in) :: region
      real(wp), intent(in) :: x(:), direction(:)
      real(wp) :: negligible
      integer :: j

      step = huge(step)
      if (region%bounded) then
         negligible = drift*maxval(abs(direction))
         do j = 1, size(x)
            ! Bounds are kept by clipping, so a rounding error in the direction need not stop it.
            if (abs(direction(j)) <= negligible) cycle
            step = min(step, room(region%lower(j), x(j), region%upper(j), direction(j), 0.0_wp))
         end do
      end if
      do j = 1, region%rows
         step = min(step, room(region%row_lower(j), region%row_product(j, x), &
                               region%row_upper(j), region%row_product(j, direction), &
                               drift*region%row_terms(j, x)))
      end do
      step = max(step, 1.0_wp)
   end function longest_step

   pure real(wp) function room(lower, value, upper, slope, slack)
      real(wp), intent(in) :: lower, value, upper, slope, slack
      real(wp) :: limit

      room = huge(room)
      limit = merge(upper, lower, slope > 0)
      if (slope /= 0 .and. is_limit(limit)) room = (limit - value + sign(slack, slope))/slope
   end function room

end module nonsmooth_centres_search
