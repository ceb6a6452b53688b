!> The first step length of an iteration, from the lines  slopes(j) t - errors(j)  that the stored
!! points give along the direction, whose predicted slope is p < 0.
!!
!! The step minimizes a convex model, roughly, by an exchange method: a falling and a rising piece
!! are held, the highest line replaces one of them, and t moves to where the two meet.
module nonsmooth_first_step
   use nonsmooth_kinds, only: wp
   use nonsmooth_vm_constants, only: coincidence, least_discriminant, longest_first_t, &
                                     settled_after_null, settled_fresh
   implicit none
   private
   public :: step_at_fresh_centre, step_after_null_step, overtaking_step

   type :: line
      real(wp) :: slope = 0, error = 0
   end type line

contains

   !> The model is the greatest of the lines and the parabola p (t - t**2/2).
   pure subroutine step_at_fresh_centre(m, slopes, errors, p, unused, t)
      integer, intent(in) :: m
      real(wp), intent(in) :: slopes(m), errors(m), p
      real(wp), intent(out) :: unused(2, m)  !! scratch for the lines that may still come in
      real(wp), intent(inout) :: t  !! from the first guess to the step
      logical :: has_falling, has_rising
      type(line) :: falling, rising, latest
      real(wp) :: level, next, start, per_p
      integer :: round, admitted, j
      logical :: found

      start = t
      if (all(slopes - errors <= p/2)) return
      per_p = 1/p
      admitted = 0
      do j = 1, m
         if (.not. (1 - slopes(j)*per_p)**2 + 2*errors(j)*per_p > least_discriminant) cycle
         admitted = admitted + 1
         unused(:, admitted) = [slopes(j), errors(j)]
      end do
      has_falling = .false.
      has_rising = .false.
      level = p*(t - t**2/2)
      do round = 1, m
         call take_highest(admitted, unused, t, level, latest, found)
         if (.not. found .or. latest%slope == 0) exit
         if (round == 1 .and. latest%slope < 0 .and. start < 1) exit
         if (latest%slope < 0) then
            falling = latest
            has_falling = .true.
         else
            rising = latest
            has_rising = .true.
         end if
         if (has_falling .and. has_rising) then
            if (coincide(falling, rising, p)) exit
            next = crossing(falling, rising)
         else
            next = meeting_with_parabola(latest, p)
         end if
         next = min(max(next, 0.0_wp), longest_first_t)
         if (abs(next - t) < settled_fresh) exit
         t = next
         level = latest%slope*t - latest%error
      end do
   end subroutine step_at_fresh_centre

   !> The model is the greatest of the lines and p t, less p t**2/2 unless f is convex.
   pure subroutine step_after_null_step(m, slopes, errors, p, convex, unused, t)
      integer, intent(in) :: m
      real(wp), intent(in) :: slopes(m), errors(m), p
      logical, intent(in) :: convex
      real(wp), intent(out) :: unused(2, m)
      real(wp), intent(inout) :: t
      logical :: found, falls
      type(line) :: falling, rising, latest
      real(wp) :: level, next, previous, start
      integer :: round, admitted, j

      start = t
      next = merge(start, 1.0_wp, convex)
      admitted = 0
      do j = 1, m
         if (.not. slopes(j)*next - errors(j) > p*next) cycle
         admitted = admitted + 1
         unused(:, admitted) = [slopes(j), errors(j)]
      end do
      falling = line(p, 0)
      rising = falling
      level = p*t
      do round = 1, m
         call take_highest(admitted, unused, t, level, latest, found)
         if (.not. found) exit
         if (convex) then
            falls = latest%slope <= 0
            if (falls .and. round == 1) exit
         else
            if (round > 1 .and. latest%slope == p*t) exit
            falls = round > 1 .and. latest%slope < p*t
         end if
         if (falls) falling = latest
         if (.not. falls) rising = latest
         if (coincide(falling, rising, p)) exit
         next = crossing(falling, rising)
         if (convex) then
            next = min(next, start)
         else if (abs(latest%slope/p - t) < abs(next - t)) then
            next = latest%slope/p
         end if
         previous = t
         t = next
         if (abs(t - previous) < settled_after_null) exit
         level = latest%slope*t - latest%error
      end do
   end subroutine step_after_null_step

   !> Where the first of the lines steeper than `least_slope` overtakes p t; -1 if there is none.
   pure real(wp) function overtaking_step(m, slopes, errors, p, least_slope) result(t)
      integer, intent(in) :: m
      real(wp), intent(in) :: slopes(m), errors(m), p, least_slope
      integer :: j

      t = -1
      do j = 1, m
         if (.not. slopes(j) > least_slope) cycle
         if (t < 0 .or. errors(j) < t*(slopes(j) - p)) t = errors(j)/(slopes(j) - p)
      end do
   end function overtaking_step

   !> Use up the unused line that is highest at t, if it lies above `level` there.
   pure subroutine take_highest(admitted, unused, t, level, highest, found)
      integer, intent(in) :: admitted
      real(wp), intent(inout) :: unused(2, admitted)  !! slopes and errors
      real(wp), intent(in) :: t, level
      type(line), intent(out) :: highest
      logical, intent(out) :: found
      real(wp) :: top
      integer :: j, place

      top = level
      place = 0
      do j = 1, admitted
         if (.not. unused(1, j)*t - unused(2, j) > top) cycle
         top = unused(1, j)*t - unused(2, j)
         place = j
      end do
      found = place > 0
      if (.not. found) return
      highest = line(unused(1, place), unused(2, place))
      unused(:, place) = [0.0_wp, huge(t)]
   end subroutine take_highest

   pure logical function coincide(falling, rising, p)
      type(line), intent(in) :: falling, rising
      real(wp), intent(in) :: p

      coincide = abs(falling%error - rising%error) + abs(falling%slope - rising%slope) &
                 < coincidence*abs(p) .or. falling%slope == rising%slope
   end function coincide

   pure real(wp) function crossing(falling, rising)
      type(line), intent(in) :: falling, rising

      crossing = (rising%error - falling%error)/(rising%slope - falling%slope)
   end function crossing

   !> The far meeting point for a falling line, the near one for a rising line.
   pure real(wp) function meeting_with_parabola(piece, p) result(t)
      type(line), intent(in) :: piece
      real(wp), intent(in) :: p
      real(wp) :: q

      q = 1 - piece%slope/p
      t = q + sqrt(q**2 + 2*piece%error/p)
      if (piece%slope > 0) t = -2*piece%error/(p*t)
   end function meeting_with_parabola

end module nonsmooth_first_step
