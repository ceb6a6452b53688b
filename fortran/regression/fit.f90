!> The exact solution of a linear quantile regression.
!!
!! Few rows go to the simplex method as they are. Of many, a sample is fitted first and smoothing
!! improves that fit. Then the rows nearest to it form a working set, and the others are taken to
!! keep their signs, as in Portnoy and Koenker's method. The set grows until they do.
module nonsmooth_regression_fit
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_regression_constants, only: coarse_perturbation, fine_perturbation, &
                                             pivot_rounding, residual_rounding, sample_rows, &
                                             spare_rows, working_rows
   use nonsmooth_regression_kinks, only: shift_of_row
   use nonsmooth_regression_problem, only: regression_problem
   use nonsmooth_regression_simplex, only: simplex
   use nonsmooth_regression_smoothing, only: approach
   use nonsmooth_selection, only: kth_smallest
   use nonsmooth_status, only: stalled, success, unbounded
   implicit none
   private
   public :: regression_fit

   !> It keeps what the next quantile can start from.
   type :: regression_fit
      type(simplex) :: solver
      real(wp), allocatable :: x(:)  !! in the problem's units
      real(wp) :: quantile = -1  !! at which x is the solution; negative if there is none
      real(wp) :: loss = 0

      ! For each row of the data.
      real(wp), allocatable :: r(:), work(:)
      !> The residual, as perturbed, where the working set was chosen; 0 within the set.
      real(wp), allocatable :: assumed(:)
   contains
      procedure, non_overridable :: solve, multipliers, release
   end type regression_fit

contains

   !> The status and the count of steps are left in `self%solver`.
   subroutine solve(self, problem, most_steps)
      class(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, intent(in) :: most_steps
      integer :: working

      associate (m => problem%data%m, n => problem%data%n)
         if (.not. allocated(self%x)) then
            allocate (self%x(n), source=0.0_wp)
            allocate (self%r(m), self%work(m))
            call keep_within_bounds(problem, self%x)
         end if
         self%solver%steps = 0
         self%solver%most_steps = most_steps
         ! The simplex method takes some 4n steps, each a pass over the working set.
         working = max(working_rows*min(n, m/working_rows) + spare_rows, m/(16*n))
      end associate
      if (count(problem%lengths > 0)/2 <= working) then
         call solve_at_once(self, problem)
      else
         call solve_by_working_sets(self, problem, working)
      end if
      self%quantile = merge(problem%quantile, -1.0_wp, self%solver%status == success)
   end subroutine solve

   subroutine solve_at_once(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, allocatable :: rows(:)

      if (self%quantile < 0) then
         call list_rows(problem%lengths > 0, rows)
         call self%solver%begin(problem, self%x, rows, problem%weights(rows))
      else
         call self%solver%kinks%set_slopes(problem)
      end if
      self%solver%perturbation = fine_perturbation*small_distance(self, problem)
      call self%solver%solve()
      call take_vertex(self, problem)
   end subroutine solve_at_once

   subroutine solve_by_working_sets(self, problem, working)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, intent(in) :: working
      real(wp), allocatable :: start(:), x(:)
      integer, allocatable :: rows(:)
      real(wp) :: error, share, band, loss
      integer :: i

      call find_start(self, problem, error)
      if (.not. error < 1) return
      allocate (start, x, source=self%x)
      associate (perturbation => self%solver%perturbation, lengths => problem%lengths)
         perturbation = coarse_perturbation*small_distance(self, problem)
         if (.not. allocated(self%assumed)) allocate (self%assumed, mold=self%r)
         do i = 1, size(self%r)
            self%assumed(i) = self%r(i) + perturbation*shift_of_row(i, lengths(i))
         end do
         share = real(working, wp)/count(lengths > 0)
         band = problem%distance_within(self%assumed, min(max(2*error, share), 0.5_wp))
         call approach(problem, band, working/2, x, self%assumed, self%work)
         band = problem%distance_within(self%assumed, share)
         where (lengths == 0) self%assumed = 0
         call list_rows(lengths > 0 .and. abs(self%assumed) <= band*lengths, rows)
      end associate
      call keep_within_bounds(problem, x)
      call grow_working_set(self, problem, x, rows)
      if (self%solver%status == success) return
      call problem%find_residuals(start, self%r)
      loss = problem%loss(start, self%r)
      if (loss >= self%loss .and. .not. self%solver%restoring) return
      self%x = start
      self%loss = loss
   end subroutine solve_by_working_sets

   !> From these rows, which are the nearest to x. It ends, since every round adds some.
   subroutine grow_working_set(self, problem, x, rows)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: x(:)
      integer, allocatable, intent(inout) :: rows(:)
      real(wp), allocatable :: weights(:)

      call self%solver%begin(problem, x, rows, problem%weights(rows))
      do
         self%assumed(rows) = 0
         call sum_outside(self, problem)
         call self%solver%solve()
         call take_vertex(self, problem)
         select case (self%solver%status)
         case (success, unbounded)
            call find_missing_rows(self, problem, rows)
            if (size(rows) == 0) exit
            call self%solver%add_data(problem, rows, problem%weights(rows))
         case (stalled)  ! rows that cluster make a singular basis, so rows from all over join them
            call list_rows(self%assumed /= 0, rows)
            if (size(rows) == 0) exit
            call problem%draw(rows, size(self%solver%kinks%rows), weights)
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

      associate (m => problem%data%m, n => problem%data%n)
         sample = max(sample_rows*n + spare_rows, m/(16*n))
         error = sqrt(real(n, wp)/sample)
      end associate
      if (self%quantile > 0 .and. abs(self%quantile - problem%quantile) < error) then
         error = abs(self%quantile - problem%quantile)
         return
      end if
      call list_rows(problem%lengths > 0, rows)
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

   !> The distance from x of a near row, ties apart. The residuals at x are left in `self%r`.
   real(wp) function small_distance(self, problem) result(distance)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), parameter :: near = 0.1_wp, tied = 1000*residual_rounding

      call problem%find_residuals(self%x, self%r)
      self%work = tied*maxval(abs(self%x))*problem%lengths
      distance = problem%distance_within(self%r, near, self%work)
      if (distance == 0) distance = maxval(abs(self%x))
      if (distance == 0) distance = 1
   end function small_distance

   subroutine take_vertex(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem

      if (all(is_finite(self%solver%x))) self%x = self%solver%x
      call keep_within_bounds(problem, self%x)
      call problem%find_residuals(self%x, self%r)
      self%loss = problem%loss(self%x, self%r)
   end subroutine take_vertex

   !> Tell the solver of the rows outside its set.
   subroutine sum_outside(self, problem)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer :: i

      associate (kinks => self%solver%kinks, slopes => self%work)
         do i = 1, size(slopes)
            slopes(i) = problem%weights(i)*(problem%quantile - merge(1, 0, self%assumed(i) < 0))
            if (self%assumed(i) == 0) slopes(i) = 0
         end do
         call problem%data%accurate_transposed_times(slopes, kinks%outside)
         call problem%data%sizes_transposed_times(slopes, kinks%outside_sizes)
         kinks%outside = problem%units*kinks%outside
         kinks%outside_sizes = problem%units*kinks%outside_sizes
      end associate
   end subroutine sum_outside

   !> None if every row outside the set has kept its sign. Otherwise the first rows that are crossed
   !! on the way to the solver's point or along its ray, and the next nearest ones.
   subroutine find_missing_rows(self, problem, rows)
      type(regression_fit), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      integer, allocatable, intent(out) :: rows(:)
      real(wp), allocatable :: crossings(:)
      integer, allocatable :: outside(:)
      integer :: held

      associate (solver => self%solver, assumed => self%assumed, r => self%r, work => self%work)
         if (solver%status == unbounded) then
            call problem%data%times(problem%units*solver%edge, work)
            call list_rows(assumed /= 0 .and. sign(1.0_wp, assumed)*work &
                           > pivot_rounding*maxval(abs(solver%edge))*problem%lengths, rows)
            crossings = assumed(rows)/work(rows)
         else
            call list_rows(assumed /= 0 .and. sign(1.0_wp, assumed)*r < 0, rows)
            if (size(rows) == 0) return
            call problem%data%sizes_times(problem%units*solver%sizes, work)
            rows = pack(rows, abs(r(rows)) > residual_rounding*work(rows))
            if (size(rows) == 0) return
            crossings = assumed(rows)/(assumed(rows) - r(rows))
         end if
         held = size(solver%kinks%rows)
         if (size(rows) > 0) rows = pack(rows, crossings <= kth_smallest(crossings, held/2))
         assumed(rows) = 0
         call list_rows(assumed /= 0, outside)
         if (size(outside) == 0) return
         associate (distances => abs(assumed(outside))/problem%lengths(outside))
            rows = [rows, pack(outside, distances <= kth_smallest(distances, held/4))]
         end associate
      end associate
   end subroutine find_missing_rows

   pure subroutine list_rows(chosen, rows)
      logical, intent(in) :: chosen(:)
      integer, allocatable, intent(out) :: rows(:)
      integer :: i, found

      allocate (rows(count(chosen)))
      found = 0
      do i = 1, size(chosen)
         if (.not. chosen(i)) cycle
         found = found + 1
         rows(found) = i
      end do
   end subroutine list_rows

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
