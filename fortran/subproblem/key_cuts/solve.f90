!> The subproblem of a sum by a dual active-set method, warm from the weights of the last solution.
!!
!! The factor is built anew for each solve. That costs as much as a tenth of its rows do when they
!! enter, and lets the cuts and the metric change freely in between.
module nonsmooth_key_solve
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_interruption, only: is_interrupted, was_interrupted
   use nonsmooth_kernels, only: all_finite, dot
   use nonsmooth_key_pricing, only: candidate, candidates
   use nonsmooth_key_steps, only: bring_in, form_direction, settle, step_space
   use nonsmooth_key_working_set, only: working_row, working_set
   use nonsmooth_qp_types, only: qp_failed, qp_inexact, qp_solved
   use nonsmooth_sum_problem, only: no_owner, sum_problem, sum_solution
   implicit none
   private
   public :: solve_by_key_cuts, qp_too_large

   integer, parameter :: qp_too_large = 4  !! for `most_working`; the weights are still valid
   integer, parameter :: most_entries = 15  !! of one item with one factor; more would be a cycle
   integer, parameter :: most_factors = 4

   type :: solver
      type(working_set) :: set
      type(step_space) :: space
      type(candidates) :: list
      logical, allocatable :: barred(:)  !! for each item: it is violated only by rounding
      integer, allocatable :: entries(:)
      logical :: has_cycled = .false.
   end type solver

contains

   !> A row that all but depends on the others leaves the factor damaged, and the steps then wander.
   !! Their weights are still feasible, and a new factor is built from them.
   subroutine solve_by_key_cuts(problem, solution)
      type(sum_problem), intent(in) :: problem
      type(sum_solution), intent(inout) :: solution
      integer :: factors

      do factors = 1, most_factors
         call solve_with_new_factor(problem, solution)
         if (solution%status /= qp_inexact) exit
         if (was_interrupted()) exit
      end do
      if (was_interrupted()) solution%status = qp_failed
   end subroutine solve_by_key_cuts

   subroutine solve_with_new_factor(problem, solution)
      type(sum_problem), intent(in) :: problem
      type(sum_solution), intent(inout) :: solution
      type(solver) :: s
      logical :: is_refined, moved
      integer :: round

      call s%set%begin(problem)
      call s%list%begin(problem)
      allocate (s%space%coordinates(size(problem%x)), s%space%rates(size(problem%x)))
      allocate (s%space%key_rates(problem%terms), source=0.0_wp)
      allocate (s%barred(size(s%set%holds)), source=.false.)
      allocate (s%entries(size(s%set%holds)), source=0)
      call resume(s, problem, solution)
      call form_direction(s%set, problem, solution%direction)
      call refine(s, problem, solution%direction)

      solution%status = qp_inexact
      is_refined = .true.
      do round = 1, most_entries*size(s%entries)
         if (.not. all_finite(solution%direction) .or. s%has_cycled) exit
         if (is_interrupted()) exit
         if (s%set%size >= problem%most_working) then
            solution%status = qp_too_large
            exit
         end if
         call s%list%draw_up(problem, s%set, solution%direction, s%barred)
         moved = .false.
         if (s%list%any_constraint .or. s%list%excess > problem%tolerance*s%list%decrease) then
            call work_through_list(s, problem, solution%direction, moved)
         end if
         if (moved) then
            is_refined = .false.
         else if (is_refined) then
            solution%status = qp_solved
            exit
         else
            call refine(s, problem, solution%direction)
            s%barred = .false.
            is_refined = .true.
         end if
      end do
      call report(s%set, problem, solution)
   end subroutine solve_with_new_factor

   !> The heaviest cut of each term is its key, and all else that has weight is a row.
   subroutine resume(s, problem, solution)
      type(solver), intent(inout) :: s
      type(sum_problem), intent(in) :: problem
      type(sum_solution), intent(in) :: solution
      integer :: i, j

      associate (keys => s%set%keys, weights => solution%weights, rows => problem%region%rows)
         do j = 1, problem%cuts
            i = problem%owners(j)
            if (i == no_owner) cycle
            if (keys(i) == 0) keys(i) = j
            if (weights(j) >= weights(keys(i))) keys(i) = j
         end do
         do i = 1, problem%terms
            if (keys(i) > 0) s%set%holds(keys(i)) = .true.
         end do
         do j = 1, size(solution%bound_multipliers)
            call restore(s, problem, problem%cuts + rows + j, solution%bound_multipliers(j))
         end do
         do j = 1, rows
            call restore(s, problem, problem%cuts + j, solution%row_multipliers(j))
         end do
         do j = 1, problem%cuts
            if (.not. s%set%holds(j)) call restore(s, problem, j, weights(j))
         end do
      end associate
   end subroutine resume

   subroutine restore(s, problem, item, weight)
      type(solver), intent(inout) :: s
      type(sum_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(in) :: weight
      real(wp), parameter :: least_remainder = 1.0e-11_wp  !! that a difference of squares resolves
      type(working_row) :: row
      real(wp) :: remainder

      if (weight == 0 .or. s%set%size == min(size(problem%x), problem%most_working)) return
      if (is_interrupted(s%set%size)) return
      associate (set => s%set, w => s%space%coordinates)
         call set%describe(problem, item, sign(1.0_wp, weight), row)
         call set%project(problem, row, w)
         remainder = row%label%square - dot(w(:set%size), w(:set%size))
         if (.not. remainder > least_remainder*row%label%square) return
         row%label%weight = abs(weight)
         if (row%label%term /= no_owner) then
            row%label%weight = min(weight, set%key_weights(row%label%term))
            set%key_weights(row%label%term) = set%key_weights(row%label%term) - row%label%weight
         end if
         call set%append(row, w, sqrt(remainder))
      end associate
   end subroutine restore

   !> Two corrections in a row that drop nothing.
   subroutine refine(s, problem, d)
      type(solver), intent(inout) :: s
      type(sum_problem), intent(in) :: problem
      real(wp), contiguous, intent(inout) :: d(:)
      logical :: dropped

      call settle(s%set, problem, s%space, d, dropped)
      do
         call settle(s%set, problem, s%space, d, dropped)
         if (.not. dropped) exit
      end do
   end subroutine refine

   !> Bring in the farthest rows, until that has cost about as much as a new list does.
   subroutine work_through_list(s, problem, d, moved)
      type(solver), intent(inout) :: s
      type(sum_problem), intent(in) :: problem
      real(wp), contiguous, intent(inout) :: d(:)
      logical, intent(out) :: moved
      real(wp), parameter :: stale = 0.3_wp  !! a row with less of its listed violation can wait
      type(candidate) :: next
      type(working_row) :: row
      real(wp) :: violation, credit
      logical :: added

      moved = .false.
      credit = 4*(problem%slopes%starts(problem%cuts + 1) + 20.0_wp*(problem%cuts + s%list%count))
      do while (s%list%count > 0 .and. credit >= 0 .and. s%set%size < problem%most_working)
         if (is_interrupted(size(d))) exit
         next = s%list%take_farthest()
         call s%set%describe(problem, next%item, next%sign, row)
         violation = row%normal%times(d) - row%label%limit
         if (moved .and. violation < stale*next%violation) cycle
         s%barred(next%item) = violation <= 8*eps*(row%normal%terms(d) + row%label%limit_size)
         if (s%barred(next%item)) cycle
         call bring_in(s%set, problem, s%space, row, d, added)
         s%entries(next%item) = s%entries(next%item) + 1
         s%has_cycled = s%has_cycled .or. (added .and. s%entries(next%item) >= most_entries)
         s%barred(next%item) = .not. added
         moved = moved .or. added
         credit = credit - (s%set%size*(s%set%size/4.0_wp + 50) + 4*size(d))
      end do
   end subroutine work_through_list

   subroutine report(set, problem, solution)
      type(working_set), intent(inout) :: set
      type(sum_problem), intent(in) :: problem
      type(sum_solution), intent(inout) :: solution
      integer :: i, j, r

      solution%weights(:problem%cuts) = 0
      solution%row_multipliers = 0
      solution%bound_multipliers = 0
      set%key_weights = 1
      do r = 1, set%size
         associate (row => set%rows(r), rows => problem%region%rows)
            j = row%item - problem%cuts
            if (j > rows) then
               solution%bound_multipliers(j - rows) = row%sign*row%weight
            else if (j > 0) then
               solution%row_multipliers(j) = row%sign*row%weight
            else
               solution%weights(row%item) = row%weight
               if (row%term == no_owner) cycle
               set%key_weights(row%term) = set%key_weights(row%term) - row%weight
            end if
         end associate
      end do
      do i = 1, problem%terms
         if (set%keys(i) > 0) solution%weights(set%keys(i)) = max(set%key_weights(i), 0.0_wp)
      end do
      if (all_finite(solution%direction) .and. all_finite(solution%weights(:problem%cuts))) return
      solution%status = qp_failed
      solution%weights(:problem%cuts) = 0
      solution%row_multipliers = 0
      solution%bound_multipliers = 0
   end subroutine report

end module nonsmooth_key_solve
