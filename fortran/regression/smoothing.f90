!> A point near the solution of a regression with many rows, in a few passes over them.
!!
!! Each kink is rounded off over a band, as in Madsen and Nielsen's method, and the band narrows
!! between Newton steps until it holds few rows. The answer does not depend on how well this goes.
module nonsmooth_regression_smoothing
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_scaled, dot, multiply, solve_lower, solve_lower_transposed
   use nonsmooth_regression_constants, only: hessian_rows, most_newton_steps, narrowing, &
                                             settled_move, spare_rows
   use nonsmooth_regression_matrix, only: design_matrix
   use nonsmooth_regression_problem, only: regression_problem
   use nonsmooth_selection, only: indices_of
   implicit none
   private
   public :: approach

   type :: smoothed_problem
      real(wp) :: band  !! a row is rounded off where |r| < band*length
      real(wp), allocatable :: descent(:), step(:)
      integer, allocatable :: moving(:)  !! the variables that no bound or penalty holds
      real(wp), allocatable :: hessian(:, :)  !! in those
      !> Of the problem's quadratic cost: its negative gradient, and its Hessian times the step.
      real(wp), allocatable :: pull(:), bend(:)
      integer :: inside  !! rows of the data in the band
      real(wp) :: energy  !! step'*hessian*step for a step that moves them all by the band's width

      ! The extra rows, with finite slopes, and the slope at the middle of the band.
      type(design_matrix) :: extra
      real(wp), allocatable :: r(:), rates(:), below(:), above(:), middle(:), stiffness(:)
   end type smoothed_problem

contains

   !> Improve x, and with it the data's residuals r, until about `few` rows are in the band.
   subroutine approach(problem, band, few, x, r, work)
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: band
      integer, intent(in) :: few
      real(wp), contiguous, intent(inout) :: x(:), r(:)
      real(wp), contiguous, intent(out) :: work(:)
      type(smoothed_problem) :: s
      real(wp) :: fall, length
      integer :: iteration

      call begin(s, problem, x)
      s%band = band
      do iteration = 1, most_newton_steps
         call find_descent(s, problem, r, work)
         if (size(s%moving) == 0 .or. size(s%moving) > problem%most_free) exit
         call find_hessian(s, problem, r)
         call minimize_model(s, fall)
         if (is_interrupted()) exit
         if (.not. (fall > 0 .and. is_finite(fall))) then
            length = 0
            fall = 0
         else
            call problem%data%times(problem%units*s%step, work)
            if (allocated(problem%quadratic)) call multiply(problem%quadratic, s%step, s%bend)
            length = step_length(s, problem, r, work, fall)
            call add_scaled(length, s%step, x)
            call add_scaled(-length, work, r)
            s%r = s%r - length*s%rates
            s%pull = s%pull - length*s%bend
         end if
         if (max(length, 1.0_wp)*fall > settled_move**2*s%energy) cycle
         if (s%inside <= few) exit
         s%band = s%band/min(narrowing, 1.25_wp*s%inside/few)
      end do
      call s%extra%release()
   end subroutine approach

   subroutine begin(s, problem, x)
      type(smoothed_problem), intent(inout) :: s
      type(regression_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), parameter :: safety = 10  !! over the most that the data can pull at one variable
      real(wp), allocatable :: lengths(:), steepest(:)

      allocate (s%descent(size(x)), s%step(size(x)))
      allocate (s%pull(size(x)), s%bend(size(x)), source=0.0_wp)
      if (allocated(problem%quadratic)) then
         call multiply(problem%quadratic, x, s%pull)
         s%pull = problem%linear - s%pull
      end if
      allocate (s%r(problem%extra%m), s%rates(problem%extra%m))
      call s%extra%gather(problem%extra, 0, problem%extra, [integer ::], problem%units)
      call s%extra%times(x, s%r)
      s%r = problem%targets - s%r
      allocate (lengths, source=merge(problem%extra_lengths, 1.0_wp, problem%extra_lengths > 0))
      allocate (steepest, source=safety*maxval(problem%weights)/lengths)
      s%below = max(problem%below, -steepest)
      s%above = min(problem%above, steepest)
      s%middle = merge(s%below, merge(s%above, 0.0_wp, .not. is_finite(problem%below)), &
                       .not. is_finite(problem%above))
      s%stiffness = (s%above - s%below)/(2*lengths)
   end subroutine begin

   !> The slope of a rounded kink of weight 1, for a band of the half width `width`.
   elemental real(wp) function rounded_slope(r, width, quantile)
      real(wp), intent(in) :: r, width, quantile

      rounded_slope = quantile - 0.5_wp + min(max(r, -width), width)/(2*width + tiny(r))
   end function rounded_slope

   pure function extra_slopes(s, r) result(slopes)
      type(smoothed_problem), intent(in) :: s
      real(wp), intent(in) :: r(:)
      real(wp) :: slopes(size(r))

      slopes = min(max(s%middle + s%stiffness*(r/s%band), s%below), s%above)
   end function extra_slopes

   !> The negative gradient without the extra rows, and the variables that it can move. Leaving out
   !! the others keeps the Hessian of a lasso as small as its support.
   subroutine find_descent(s, problem, r, slopes)
      type(smoothed_problem), intent(inout) :: s
      type(regression_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: r(:)
      real(wp), contiguous, intent(out) :: slopes(:)
      real(wp), dimension(size(s%descent)) :: least, most
      logical :: holds(size(s%r))

      call find_slopes(size(r), r, problem%lengths, problem%weights, s%band, problem%quantile, &
                       slopes)
      call problem%data%transposed_times(slopes, s%descent)
      s%descent = problem%units*s%descent + s%pull
      holds = s%r == 0
      holds(problem%singles + 1:) = .false.
      call s%extra%transposed_times(merge(s%below, extra_slopes(s, s%r), holds), least)
      call s%extra%transposed_times(merge(s%above, extra_slopes(s, s%r), holds), most)
      s%moving = indices_of(least == most .or. s%descent + least > 0 .or. s%descent + most < 0)
   end subroutine find_descent

   !> From a sample of the rows in the band.
   subroutine find_hessian(s, problem, r)
      type(smoothed_problem), intent(inout) :: s
      type(regression_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: r(:)
      type(design_matrix) :: sample
      integer, allocatable :: rows(:)
      real(wp), allocatable :: weights(:)
      real(wp) :: least
      integer :: i, inside

      associate (m => problem%data%m, n => size(s%moving))
         allocate (rows(m + 1))
         inside = 0
         do i = 1, m
            rows(inside + 1) = i
            inside = inside + merge(1, 0, abs(r(i)) < s%band*problem%lengths(i))
         end do
         s%inside = inside
         rows = rows(:inside)
         call problem%draw(rows, max(hessian_rows*n + spare_rows, m/(4*n)), weights)
         call sample%gather(problem%extra, problem%extra%m, problem%data, rows, problem%units)
         if (allocated(s%hessian)) deallocate (s%hessian)
         allocate (s%hessian(n, n), source=0.0_wp)
         call sample%add_gram(weights/(2*s%band*problem%lengths(rows)), s%moving, s%hessian)
         call sample%release()
         s%energy = s%band*sum(weights*problem%lengths(rows))/2
         ! A column with no row in the band gets a small share of the others' curvature.
         least = sum([(s%hessian(i, i), i=1, n)])/n
         if (least == 0) least = maxval(problem%weights)/s%band
         do i = 1, n
            if (s%hessian(i, i) == 0) s%hessian(i, i) = least/hessian_rows
         end do
         if (allocated(problem%quadratic)) then
            s%hessian = s%hessian + problem%quadratic(s%moving, s%moving)
         end if
      end associate
   end subroutine find_hessian

   pure subroutine find_slopes(m, r, lengths, weights, band, quantile, slopes)
      integer, intent(in) :: m
      real(wp), intent(in) :: r(m), lengths(m), weights(m), band, quantile
      real(wp), intent(out) :: slopes(m)
      integer :: i

      !$omp simd
      do i = 1, m
         slopes(i) = weights(i)*rounded_slope(r(i), band*lengths(i), quantile)
      end do
   end subroutine find_slopes

   !> The step for the data's quadratic model and the extra rows. Which of those end in their bands
   !! is guessed, and the guess is corrected by the step that it gives.
   subroutine minimize_model(s, fall)
      type(smoothed_problem), intent(inout) :: s
      real(wp), intent(out) :: fall  !! the rate at which the smoothed sum falls along the step
      integer, parameter :: most_guesses = 10
      real(wp), allocatable :: factor(:, :), slopes(:), assumed(:), reached(:), kept(:)
      logical, allocatable :: inside(:), next(:)
      real(wp) :: moves(size(s%moving)), rate
      integer :: guess

      allocate (slopes, source=extra_slopes(s, s%r))
      allocate (assumed, reached, source=slopes)
      allocate (inside, next, source=slopes > s%below .and. slopes < s%above)
      allocate (kept, source=0*s%descent)
      allocate (factor, mold=s%hessian)
      fall = 0
      do guess = 1, most_guesses
         where (inside) assumed = s%middle + s%stiffness*(s%r/s%band)
         factor = s%hessian
         call s%extra%add_gram(merge(s%stiffness/s%band, 0.0_wp, inside), s%moving, factor)
         call s%extra%transposed_times(assumed, s%step)
         moves = s%step(s%moving) + s%descent(s%moving)
         call solve_semidefinite(factor, moves)
         s%step = 0
         s%step(s%moving) = moves
         call s%extra%times(s%step, s%rates)
         rate = dot(s%descent, s%step) + dot(slopes, s%rates)
         if (rate > 0) then
            fall = rate
            kept = s%step
         end if
         reached = extra_slopes(s, s%r - s%rates)
         next = merge(reached > s%below .and. reached < s%above, reached /= assumed, inside)
         if (all(next .eqv. inside)) exit
         inside = next
         assumed = reached
      end do
      s%step = kept
      call s%extra%times(s%step, s%rates)
   end subroutine minimize_model

   !> By Cholesky's method. A variable whose column depends on earlier ones does not move.
   subroutine solve_semidefinite(a, x)
      real(wp), contiguous, intent(inout) :: a(:, :), x(:)
      real(wp), parameter :: dependent = 1.0e-13_wp
      logical :: moves(size(x))
      real(wp) :: whole
      integer :: i, j

      do j = 1, size(x)
         if (is_interrupted(size(x))) return
         whole = a(j, j)
         do i = 1, j - 1
            if (a(j, i) /= 0) call add_scaled(-a(j, i), a(j:, i), a(j:, j))
         end do
         moves(j) = a(j, j) > dependent*whole
         if (moves(j)) then
            a(j:, j) = a(j:, j)/sqrt(a(j, j))
         else
            a(j:, j) = 0
            a(j, j) = 1
         end if
      end do
      call solve_lower(a, x, unit=.false.)
      where (.not. moves) x = 0
      call solve_lower_transposed(a, x, unit=.false.)
   end subroutine solve_semidefinite

   !> A length at which the slope along the step has nearly vanished, by safeguarded secants.
   real(wp) function step_length(s, problem, r, rates, fall) result(length)
      type(smoothed_problem), intent(in) :: s
      type(regression_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: r(:), rates(:)
      real(wp), intent(in) :: fall
      integer, parameter :: most_trials = 30
      real(wp), parameter :: vanished = 0.2_wp, margin = 0.1_wp, longest_stride = 8
      real(wp) :: short, long, short_fall, long_fall, left
      integer :: trial

      short = 0
      short_fall = fall
      long = 0
      long_fall = 0
      length = 1
      do trial = 1, most_trials
         left = data_fall(size(r), r, rates, problem%lengths, problem%weights, s%band, &
                          problem%quantile, length) &
                + dot(extra_slopes(s, s%r - length*s%rates), s%rates) &
                + dot(s%pull - length*s%bend, s%step)
         if (abs(left) <= vanished*fall) return
         if (left > 0) then
            short = length
            short_fall = left
         else
            long = length
            long_fall = left
         end if
         if (long == 0) then
            length = length*fall/max(fall - left, fall/longest_stride)
         else
            length = short + (long - short) &
                     *min(max(short_fall/(short_fall - long_fall), margin), 1 - margin)
         end if
      end do
      length = short
   end function step_length

   pure real(wp) function data_fall(m, r, rates, lengths, weights, band, quantile, length) &
      result(fall)
      integer, intent(in) :: m
      real(wp), intent(in) :: r(m), rates(m), lengths(m), weights(m), band, quantile, length
      integer :: i

      fall = 0
      !$omp simd reduction(+:fall)
      do i = 1, m
         fall = fall + weights(i)*rates(i) &
                *rounded_slope(r(i) - length*rates(i), band*lengths(i), quantile)
      end do
   end function data_fall

end module nonsmooth_regression_smoothing
