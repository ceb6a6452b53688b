!> The first step length of an iteration, from the lines  slopes(j) t - errors(j)  that the stored
!! points give along the direction, whose predicted slope is p < 0.
!!
!! The step minimizes a convex model, roughly, by an exchange method: a falling and a rising piece
!! are held, the highest line replaces one of them, and t moves to where the two meet.
module nonsmooth_first_step
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: step_at_fresh_centre, step_after_null_step, overtaking_step

   real(wp), parameter :: longest = 1.95_wp  !! the parabola is back at 0 for t = 2

   type :: line
      real(wp) :: slope = 0, error = 0
   end type line

contains

   !> The model is the greatest of the lines and the parabola p (t - t**2/2).
   pure real(wp) function step_at_fresh_centre(slopes, errors, p, start) result(t)
      real(wp), intent(in) :: slopes(:), errors(:), p, start
      real(wp), parameter :: least_discriminant = 1.0e-6_wp, short_move = 1.0e-4_wp
      logical :: unused(size(slopes)), held(2)
      type(line) :: pieces(2), latest
      real(wp) :: level, next
      integer :: round, side
      logical :: found

      t = start
      if (all(slopes - errors <= p/2)) return
      unused = (1 - slopes/p)**2 + 2*errors/p > least_discriminant
      held = .false.
      level = p*(t - t**2/2)
      do round = 1, size(slopes)
         call take_highest(slopes, errors, t, level, unused, latest, found)
         if (.not. found .or. latest%slope == 0) exit
         if (round == 1 .and. latest%slope < 0 .and. start < 1) exit
         side = merge(1, 2, latest%slope < 0)
         pieces(side) = latest
         held(side) = .true.
         if (all(held)) then
            if (coincide(pieces, p)) exit
            next = crossing(pieces)
         else
            next = meeting_with_parabola(latest, p)
         end if
         next = min(max(next, 0.0_wp), longest)
         if (abs(next - t) < short_move) exit
         t = next
         level = latest%slope*t - latest%error
      end do
   end function step_at_fresh_centre

   !> The model is the greatest of the lines and p t, less p t**2/2 unless f is convex.
   pure real(wp) function step_after_null_step(slopes, errors, p, start, convex) result(t)
      real(wp), intent(in) :: slopes(:), errors(:), p, start
      logical, intent(in) :: convex
      real(wp), parameter :: short_move = 1.0e-3_wp
      logical :: unused(size(slopes)), found, falling
      type(line) :: pieces(2), latest
      real(wp) :: level, next, previous
      integer :: round

      t = start
      next = merge(start, 1.0_wp, convex)
      unused = slopes*next - errors > p*next
      pieces = line(p, 0)
      level = p*t
      do round = 1, size(slopes)
         call take_highest(slopes, errors, t, level, unused, latest, found)
         if (.not. found) exit
         if (convex) then
            falling = latest%slope <= 0
            if (falling .and. round == 1) exit
         else
            if (round > 1 .and. latest%slope == p*t) exit
            falling = round > 1 .and. latest%slope < p*t
         end if
         pieces(merge(1, 2, falling)) = latest
         if (coincide(pieces, p)) exit
         next = crossing(pieces)
         if (convex) then
            next = min(next, start)
         else if (abs(latest%slope/p - t) < abs(next - t)) then
            next = latest%slope/p
         end if
         previous = t
         t = next
         if (abs(t - previous) < short_move) exit
         level = latest%slope*t - latest%error
      end do
   end function step_after_null_step

   !> Where the first of the lines steeper than `least_slope` overtakes p t; -1 if there is none.
   pure real(wp) function overtaking_step(slopes, errors, p, least_slope) result(t)
      real(wp), intent(in) :: slopes(:), errors(:), p, least_slope
      integer :: j

      t = -1
      do j = 1, size(slopes)
         if (.not. slopes(j) > least_slope) cycle
         if (t < 0 .or. errors(j) < t*(slopes(j) - p)) t = errors(j)/(slopes(j) - p)
      end do
   end function overtaking_step

   !> Use up the unused line that is highest at t, if it lies above `level` there.
   pure subroutine take_highest(slopes, errors, t, level, unused, highest, found)
      real(wp), intent(in) :: slopes(:), errors(:), t, level
      logical, intent(inout) :: unused(:)
      type(line), intent(out) :: highest
      logical, intent(out) :: found
      integer :: j

      j = maxloc(slopes*t - errors, 1, mask=unused)
      found = j > 0
      if (found) found = slopes(j)*t - errors(j) > level
      if (.not. found) return
      unused(j) = .false.
      highest = line(slopes(j), errors(j))
   end subroutine take_highest

   pure logical function coincide(pieces, p)
      type(line), intent(in) :: pieces(2)
      real(wp), intent(in) :: p

      coincide = abs(pieces(1)%error - pieces(2)%error) + abs(pieces(1)%slope - pieces(2)%slope) &
                 < 1.0e-4_wp*abs(p) .or. pieces(1)%slope == pieces(2)%slope
   end function coincide

   pure real(wp) function crossing(pieces)
      type(line), intent(in) :: pieces(2)

      crossing = (pieces(2)%error - pieces(1)%error)/(pieces(2)%slope - pieces(1)%slope)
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
