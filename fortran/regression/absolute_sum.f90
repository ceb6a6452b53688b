!> The subproblem for a sum of pieces that each have a kink at 0:
!!
!!     minimize  d'Bd/2 + sum of max(below(j) l(j), above(j) l(j)),  l = values + gradients'd,
!!
!! with x + d in the region. That is a regression with a quadratic term. So its exact method,
!! `nonsmooth_held_pieces`, sees only a working set of many pieces, and their ties are broken by a
!! perturbation, both as for the simplex method.
module nonsmooth_absolute_sum
   use nonsmooth_kinds, only: wp
   use nonsmooth_held_pieces, only: descent_plan, held_pieces, total
   use nonsmooth_interruption, only: was_interrupted
   use nonsmooth_kernels, only: dot, multiply, norm
   use nonsmooth_metric, only: factored_metric
   use nonsmooth_qp, only: qp_problem, qp_settings
   use nonsmooth_regression_constants, only: coarse_perturbation, fine_perturbation, &
                                             most_shrinkings, perturbation_shrink, &
                                             residual_rounding, tie_rounding
   use nonsmooth_regression_of_pieces, only: regression_of_pieces
   use nonsmooth_regression_problem, only: shift_of_row, uniform
   use nonsmooth_regression_screen, only: row_screen, sample_size, working_size
   use nonsmooth_selection, only: indices_of
   implicit none
   private
   public :: absolute_sum_solver

   !> Steps of the exact method for each variable: those after which ties must be to blame, and
   !! those after which rounding must.
   integer, parameter :: untied_steps = 10, most_steps = 40

   type, extends(held_pieces) :: absolute_sum_solver
      !> If allocated, the caller wants of a d with norm(d/reach) > 1 only its rough size and level.
      real(wp), allocatable :: reach(:)
   contains
      procedure, non_overridable :: solve
   end type absolute_sum_solver

contains

   !> It starts from the pieces that were held at the last solution. Anything else may have changed.
   subroutine solve(self, problem, slopes, settings)
      class(absolute_sum_solver), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)  !! (pieces, 2): below 0, and above
      type(qp_settings), intent(in) :: settings
      type(regression_of_pieces) :: fit
      type(descent_plan) :: plan
      real(wp) :: perturbation
      logical :: solved

      if (problem%pieces/2 > working_size(problem%pieces, size(self%held)) &
          .and. problem%metric%form == factored_metric) then
         if (allocated(self%reach)) then
            call solve_beyond_reach(self, problem, slopes, settings, solved)
            if (solved) return
         end if
         call fit%pose(problem, slopes, solved)
         if (solved) call solve_by_working_sets(self, problem, slopes, settings, fit, solved)
         call fit%release()
         if (solved) return
         self%held = 0
      end if
      perturbation = 0
      call solve_despite_ties(self%held_pieces, problem, slopes, settings, plan, perturbation)
   end subroutine solve

   !> A sample's solution will do if it is beyond the reach, and gains far more than chance would.
   subroutine solve_beyond_reach(self, problem, slopes, settings, solved)
      type(absolute_sum_solver), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(qp_settings), intent(in) :: settings
      logical, intent(out) :: solved
      real(wp), parameter :: over_chance = 10, clearly = 1.01_wp
      type(descent_plan) :: plan
      integer, allocatable :: rows(:)
      real(wp), allocatable :: scaled(:, :)
      real(wp) :: perturbation, gain
      integer :: stride, k

      stride = problem%pieces/sample_size(problem%pieces, size(self%held))
      allocate (rows(problem%pieces/stride))
      rows(:) = [((k - 1)*stride + 1 + int(stride*uniform(k, 5)), k=1, size(rows))]
      scaled = stride*slopes(rows, :)
      self%held = 0
      perturbation = 0
      call solve_part(self, problem, scaled, settings, rows, shift_of_row(rows, 1.0_wp), plan, &
                      perturbation)
      self%held = 0
      gain = total(scaled, problem%values(rows)) - self%qp%s%level
      solved = .not. self%has_failed() .and. norm(self%qp%direction/self%reach) > clearly &
               .and. gain > over_chance*size(self%held)*self%qp%s%level/size(rows)
      if (solved) self%qp%s%level = total(slopes, problem%values) - gain
   end subroutine solve_beyond_reach

   !> A solution with the perturbation is one without it, unless a piece then changes its sign.
   subroutine solve_despite_ties(set, problem, slopes, settings, plan, perturbation, shifts)
      type(held_pieces), intent(inout) :: set
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(qp_settings), intent(in) :: settings
      type(descent_plan), intent(inout) :: plan
      real(wp), intent(inout) :: perturbation  !! 0 until ties show
      real(wp), intent(in), optional :: shifts(:)  !! of the values, for a perturbation of 1
      real(wp), allocatable, target :: values(:), pattern(:)
      type(qp_problem) :: shifted
      integer :: shrinking, j

      associate (variables => size(set%held) + 3)
         plan%keeps_held = .false.
         if (perturbation == 0) then
            call set%descend(problem, slopes, settings, untied_steps*variables, plan)
            if (plan%is_done .or. set%has_failed()) return
            plan%keeps_held = .true.
         end if
         if (present(shifts)) then
            pattern = shifts
         else
            pattern = [(shift_of_row(j, 1.0_wp), j=1, problem%pieces)]
         end if
         if (.not. allocated(plan%blur)) then
            plan%blur = residual_rounding*(abs(problem%x) + abs(set%qp%direction))
         end if
         if (perturbation == 0) then
            perturbation = fine_perturbation*sum(abs(set%levels))/sum(abs(pattern))
         end if
         allocate (values(problem%pieces))
         shifted = problem
         shifted%values => values
         do shrinking = 0, most_shrinkings
            if (shrinking == most_shrinkings) perturbation = 0
            values(:) = problem%values + perturbation*pattern
            call set%descend(shifted, slopes, settings, most_steps*variables, plan)
            if (perturbation == 0 .or. set%has_failed()) exit
            plan%keeps_held = .true.
            call set%descend(problem, slopes, settings, 1, plan)
            if (plan%is_done .or. set%has_failed()) exit
            perturbation = perturbation_shrink*perturbation
         end do
      end associate
   end subroutine solve_despite_ties

   !> It ends, since every round adds pieces.
   subroutine solve_by_working_sets(self, problem, slopes, settings, fit, solved)
      type(absolute_sum_solver), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(qp_settings), intent(in) :: settings
      type(regression_of_pieces), intent(in) :: fit
      logical, intent(out) :: solved  !! or interrupted
      type(row_screen) :: screen
      type(descent_plan) :: plan
      integer, allocatable :: rows(:), more(:)
      real(wp), allocatable :: theirs(:, :)
      real(wp) :: x(size(self%held)), error, perturbation, largest

      allocate (screen%r(problem%pieces))
      call find_start(self, problem, slopes, settings, fit, screen%r, x, error)
      solved = was_interrupted()
      if (.not. error < 1) return
      largest = maxval(abs(problem%x/fit%units) + abs(x))
      perturbation = 0
      if (count(abs(screen%r) <= tie_rounding*largest*fit%lengths) > 2*size(x)) then
         error = max(error, tiny(error))  ! the perturbation moves the solution
      end if
      if (error > 0) then
         perturbation = coarse_perturbation*screen%small_distance(fit%regression_problem, largest)
      end if
      self%sides = sign(1.0_wp, screen%r)
      call screen%choose(fit%regression_problem, error, perturbation, x, rows)
      where (screen%assumed /= 0) self%sides = sign(1.0_wp, screen%assumed)
      more = self%held(indices_of(self%held > 0))
      more = more(indices_of(screen%assumed(more) /= 0 .or. fit%lengths(more) == 0))
      screen%assumed(more) = 0
      call fit%start_at(x, plan)
      plan%blur = residual_rounding*largest*fit%units
      allocate (plan%linear(size(x)))
      do
         rows = [rows, more]
         self%weights = merge(slopes(:, 2), slopes(:, 1), self%sides > 0)
         self%weights(rows) = 0
         call fit%data%accurate_transposed_times(self%weights, plan%linear)
         theirs = slopes(rows, :)
         call solve_part(self, problem, theirs, settings, rows, &
                         shift_of_row(rows, fit%lengths(rows)), plan, perturbation)
         solved = was_interrupted()
         if (self%has_failed()) return
         x = -self%qp%direction/fit%units
         call fit%find_residuals(x, screen%r)
         call screen%add_crossed(fit%regression_problem, &
                                 plan%last_blur/(residual_rounding*fit%units), size(rows), more)
         if (size(more) == 0) exit
      end do
      self%levels = screen%r
      self%qp%s%level = total(slopes, self%levels)
      solved = .true.
   end subroutine solve_by_working_sets

   !> The lower of d = 0 and the last solution, or if that is out of balance a sample's solution.
   subroutine find_start(self, problem, slopes, settings, fit, r, x, error)
      type(absolute_sum_solver), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(qp_settings), intent(in) :: settings
      type(regression_of_pieces), intent(in) :: fit
      real(wp), contiguous, intent(out) :: r(:), x(:)
      real(wp), intent(out) :: error  !! the share of pieces on the wrong side; 1 after a failure
      real(wp), parameter :: harmless = 0.1_wp  !! of the working set's share
      type(descent_plan) :: plan
      integer, allocatable :: rows(:)
      real(wp), allocatable :: weights(:), scaled(:, :)
      real(wp) :: perturbation

      associate (m => problem%pieces, n => size(x))
         x = -self%qp%direction/fit%units
         if (.not. fit%admits(x)) x = 0
         call fit%find_residuals(x, r)
         call fit%start_at(x, plan)
         if (total(slopes, r) - dot(plan%pull, plan%start)/2 >= total(slopes, problem%values)) then
            x = 0
            r = problem%values
            call fit%start_at(x, plan)
         end if
         error = imbalance(self, problem, slopes, fit, r, plan)
         if (error < harmless*working_size(m, n)/m .and. settings%x_is_feasible) error = 0
         if (error < sqrt(real(n, wp)/sample_size(m, n))/2 .and. settings%x_is_feasible) return

         rows = indices_of(fit%lengths > 0)
         call fit%draw(rows, sample_size(m, n), weights)
         scaled = slopes(rows, :)
         scaled(:, 1) = scaled(:, 1)*(weights/fit%weights(rows))
         scaled(:, 2) = scaled(:, 2)*(weights/fit%weights(rows))
         self%held = 0
         perturbation = 0
         call solve_part(self, problem, scaled, settings, rows, &
                         shift_of_row(rows, fit%lengths(rows)), plan, perturbation)
         self%held = 0
         error = merge(1.0_wp, sqrt(real(n, wp)/sample_size(m, n)), self%has_failed())
         x = -self%qp%direction/fit%units
         call fit%find_residuals(x, r)
      end associate
   end subroutine find_start

   !> The gradient at the plan's start, where the pieces are r, over the most that it could be. Ties
   !! and constraints act as they did at the last solution.
   real(wp) function imbalance(self, problem, slopes, fit, r, plan)
      type(absolute_sum_solver), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: slopes(:, :), r(:)
      type(regression_of_pieces), intent(in) :: fit
      type(descent_plan), intent(in) :: plan
      real(wp) :: gradient(size(self%held)), tied

      tied = tie_rounding*maxval((abs(problem%x) + abs(plan%start))/fit%units)
      where (abs(r) > tied*fit%lengths) self%weights = merge(slopes(:, 2), slopes(:, 1), r > 0)
      call multiply(problem%gradients, self%weights, gradient)
      call problem%region%add_rows(self%qp%row_multipliers(:problem%region%rows), gradient)
      if (problem%region%bounded) gradient = gradient + self%qp%bound_multipliers
      imbalance = norm((gradient - plan%pull)*fit%units)/maxval(fit%weights)
   end function imbalance

   !> The problem of these rows alone, which include the held ones.
   subroutine solve_part(self, problem, slopes, settings, rows, shifts, plan, perturbation)
      type(absolute_sum_solver), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)  !! theirs
      type(qp_settings), intent(in) :: settings
      integer, intent(in) :: rows(:)
      real(wp), intent(in) :: shifts(:)  !! theirs, for a perturbation of 1
      type(descent_plan), intent(inout) :: plan
      real(wp), intent(inout) :: perturbation
      real(wp), allocatable, target :: gradients(:, :), values(:), sides(:), weights(:), levels(:)
      type(held_pieces) :: set
      type(qp_problem) :: part
      integer :: slot

      allocate (gradients(size(self%held), size(rows)))
      allocate (values(size(rows)), sides(size(rows)), weights(size(rows)), levels(size(rows)))
      gradients(:, :) = problem%gradients(:, rows)
      values(:) = problem%values(rows)
      sides(:) = self%sides(rows)
      weights(:) = 0
      part = problem
      part%pieces = size(rows)
      part%gradients => gradients
      part%values => values
      set = self%held_pieces
      set%sides => sides
      set%weights => weights
      set%levels => levels
      do slot = 1, size(self%held)
         if (self%held(slot) > 0) self%held(slot) = findloc(rows, self%held(slot), 1)
      end do
      call solve_despite_ties(set, part, slopes, settings, plan, perturbation, shifts)
      do slot = 1, size(self%held)
         if (self%held(slot) > 0) self%held(slot) = rows(self%held(slot))
      end do
      self%sides(rows) = sides
      self%weights(rows) = weights
   end subroutine solve_part

end module nonsmooth_absolute_sum
