!> The exact solution of a linear quantile regression.
!!
!! Few rows go to the simplex method as they are. Of many, a sample is fitted first, and from there
!! they are screened.
module nonsmooth_regression_fit
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_interruption, only: was_interrupted
   use nonsmooth_regression_constants, only: coarse_perturbation, fine_perturbation
   use nonsmooth_regression_problem, only: regression_problem
   use nonsmooth_regression_screen, only: row_screen, sample_size, working_size
   use nonsmooth_regression_simplex, only: simplex
   use nonsmooth_selection, only: indices_of, kth_smallest
   use nonsmooth_status, only: budget_spent, stalled, success, unbounded
   implicit none
   private
   public :: regression_fit

   !> It keeps what the next quantile can start from.
   type :: regression_fit
      type(simplex) :: solver
      real(wp), allocatable :: x(:)  !! in the problem's units
      real(wp) :: quantile = -1  !! at which x is the solution; negative if there is none
      real(wp) :: loss = 0
      type(row_screen) :: screen
   contains
      procedure, non_overridable :: solve, multipliers, release
   end type regression_fit

contains

   !> The status and the count of steps are left in `self%solver`.
   subroutine solve(self, problem, most_steps)
      class(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, intent(in) :: most_steps

      self%solver%steps = 0
      self%solver%most_steps = most_steps
      self%solver%most_free = problem%most_free
      associate (m => problem%data%m, n => problem%data%n)
         if (.not. allocated(self%x)) then
            allocate (self%x(n), source=0.0_wp)
            allocate (self%screen%r(m))
            call keep_within_bounds(problem, self%x)
         end if
         if (was_interrupted()) then  ! during an earlier quantile, whose point stays
            self%solver%status = budget_spent
            self%loss = problem%loss(self%x, self%screen%r)
         else if (count(problem%lengths > 0)/2 <= working_size(m, n)) then
            call solve_at_once(self, problem)
         else
            call solve_by_working_sets(self, problem)
         end if
      end associate
      self%quantile = merge(problem%quantile, -1.0_wp, self%solver%status == success)
   end subroutine solve

   subroutine solve_at_once(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, allocatable :: rows(:)

      if (self%quantile < 0) then
         rows = indices_of(problem%lengths > 0)
         call self%solver%begin(problem, self%x, rows, problem%weights(rows))
      else
         call self%solver%kinks%set_slopes(problem)
      end if
      self%solver%perturbation = fine_perturbation*small_distance(self, problem)
      call self%solver%solve()
      call take_vertex(self, problem)
   end subroutine solve_at_once

   subroutine solve_by_working_sets(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), allocatable :: start(:), x(:)
      integer, allocatable :: rows(:)
      real(wp) :: error

      call find_start(self, problem, error)
      if (.not. error < 1) return
      allocate (start, x, source=self%x)
      self%solver%perturbation = coarse_perturbation*small_distance(self, problem)
      call self%screen%choose(problem, error, self%solver%perturbation, x, rows)
      call keep_within_bounds(problem, x)
      call grow_working_set(self, problem, x, rows)
      if (self%solver%status == success) return
      call problem%find_residuals(start, self%screen%r)
      if (problem%loss(start, self%screen%r) < self%loss .or. self%solver%restoring) self%x = start
      call find_loss(self, problem)
   end subroutine solve_by_working_sets

   !> From these rows, which are the nearest to x. It ends, since every round adds some.
   subroutine grow_working_set(self, problem, x, rows)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: x(:)
      integer, allocatable, intent(inout) :: rows(:)
      real(wp), allocatable :: weights(:)
      integer :: held

      call self%solver%begin(problem, x, rows, problem%weights(rows))
      do
         call sum_outside(self, problem)
         call self%solver%solve()
         call take_vertex(self, problem)
         held = size(self%solver%kinks%rows)
         select case (self%solver%status)
         case (success, unbounded)
            if (self%solver%status == success) then
               call self%screen%add_crossed(problem, self%solver%sizes, held, rows)
            else
               call self%screen%add_along_ray(problem, self%solver%edge, held, rows)
            end if
            if (size(rows) == 0) exit
            call self%solver%add_data(problem, rows, problem%weights(rows))
         case (stalled)  ! rows that cluster make a singular basis, so rows from all over join them
            rows = indices_of(self%screen%assumed /= 0)
            if (size(rows) == 0) exit
            call problem%draw(rows, held, weights)
            self%screen%assumed(rows) = 0
            rows = [self%solver%kinks%rows, rows]
            call self%solver%begin(problem, x, rows, problem%weights(rows))
         case default
            exit
         end select
      end do
   end subroutine grow_working_set

   !> The fit of a sample, unless the last quantile's is nearer. It satisfies the constraints.
   subroutine find_start(self, problem, error)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(out) :: error  !! the share of rows on the wrong side; 1 after a failure
      integer, allocatable :: rows(:)
      real(wp), allocatable :: weights(:)
      integer :: sample

      sample = sample_size(problem%data%m, problem%data%n)
      error = sqrt(real(problem%data%n, wp)/sample)
      if (self%quantile > 0 .and. abs(self%quantile - problem%quantile) < error) then
         error = abs(self%quantile - problem%quantile)
         return
      end if
      rows = indices_of(problem%lengths > 0)
      call problem%draw(rows, sample, weights)
      call self%solver%begin(problem, self%x, rows, weights)
      associate (sizes => abs(problem%b(rows))/problem%lengths(rows))
         self%solver%perturbation = fine_perturbation*kth_smallest(sizes, size(rows)/2)
         if (self%solver%perturbation == 0) then
            self%solver%perturbation = fine_perturbation*small_distance(self, problem)
         end if
      end associate
      call self%solver%solve()
      self%x = self%solver%x
      if (self%solver%status == success) return
      call take_vertex(self, problem)
      error = 1
   end subroutine find_start

   !> The distance from x of a near row, ties apart. The residuals at x are left in the screen.
   real(wp) function small_distance(self, problem) result(distance)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem

      call problem%find_residuals(self%x, self%screen%r)
      distance = self%screen%small_distance(problem, maxval(abs(self%x)))
   end function small_distance

   subroutine take_vertex(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem

      if (all(is_finite(self%solver%x))) self%x = self%solver%x
      call keep_within_bounds(problem, self%x)
      call find_loss(self, problem)
   end subroutine take_vertex

   subroutine find_loss(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem

      call problem%find_residuals(self%x, self%screen%r)
      self%loss = problem%loss(self%x, self%screen%r)
   end subroutine find_loss

   !> Tell the solver of the rows outside its set.
   subroutine sum_outside(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer :: i

      associate (kinks => self%solver%kinks, slopes => self%screen%work, &
                 assumed => self%screen%assumed)
         do i = 1, size(slopes)
            slopes(i) = problem%weights(i)*(problem%quantile - merge(1, 0, assumed(i) < 0))
            if (assumed(i) == 0) slopes(i) = 0
         end do
         call problem%data%accurate_transposed_times(slopes, kinks%outside)
         call problem%data%sizes_transposed_times(slopes, kinks%outside_sizes)
         kinks%outside = problem%units*kinks%outside
         kinks%outside_sizes = problem%units*kinks%outside_sizes
      end associate
   end subroutine sum_outside

   pure subroutine keep_within_bounds(problem, x)
      type(regression_problem), intent(in) :: problem
      real(wp), intent(inout) :: x(:)
      integer :: i, j

      do i = 1, problem%singles
         j = problem%extra%columns(i) + 1
         associate (bound => problem%targets(i)/problem%units(j))
            if (.not. is_finite(problem%above(i))) x(j) = max(x(j), bound)
            if (.not. is_finite(problem%below(i))) x(j) = min(x(j), bound)
         end associate
      end do
   end subroutine keep_within_bounds

   !> The slopes of the problem's extra rows at the solution.
   function multipliers(self, problem) result(slopes)
      class(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), allocatable :: slopes(:), of_all(:)

      call self%solver%find_multipliers(of_all)
      associate (kinks => self%solver%kinks, singles => problem%singles)
         slopes = of_all(kinks%n + 1:kinks%n + problem%extra%m)
         slopes(:singles) = slopes(:singles)/problem%units(kinks%variable(kinks%n + 1:))
      end associate
      slopes = min(max(slopes, problem%below), problem%above)
   end function multipliers

   subroutine release(self)
      class(regression_fit), intent(inout) :: self

      call self%solver%kinks%matrix%release()
   end subroutine release

end module nonsmooth_regression_fit
