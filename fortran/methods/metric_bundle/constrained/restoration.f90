!> The restoration phase: it minimizes the violation alone, and does not call f.
!!
!! The violation is a function with kinks, so the default method does that, on a run of its own
!! within the same bounds and linear constraints. First it is the length of the vector of excesses,
!! each in its own unit, which is smooth where the constraints are. If that cannot be lowered, even
!! from fresh starts nearby, it is the largest excess in the caller's units, which a result reports.
module nonsmooth_restoration
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_constrained_constants, only: most_perturbations, perturbation, &
                                              restoration_margin, slight_violation
   use nonsmooth_evaluation, only: evaluation, take_answer
   use nonsmooth_feasibility, only: constraints_are_finite, excess_of, nearer_side, &
                                    terms_at_trial, unit_at_trial, violation_at_trial
   use nonsmooth_kernels, only: add_product, all_finite, norm
   use nonsmooth_metric_bundle, only: metric_bundle
   use nonsmooth_perturb, only: perturb
   use nonsmooth_run, only: run_sizes
   use nonsmooth_sqp_constants, only: longest_credible_step
   use nonsmooth_status, only: need_constraint_jacobian, need_constraints, need_value, running, &
                               stalled
   use nonsmooth_stopping_test, only: lay_out_test, observe, tested_run
   implicit none
   private
   public :: restoration, restoring, restored, at_minimum, undecided

   ! Outcomes. After all but the first, run%x is the point reached.
   integer, parameter :: restoring = 0  !! the constraints are wanted at run%x
   integer, parameter :: restored = 1
   integer, parameter :: at_minimum = 2  !! of the violation, which is not 0
   integer, parameter :: undecided = 3  !! what is left of it is slight, or not finite

   type :: restoration_scalars
      real(wp) :: goal  !! for the first measure; before the first answer, the share to be left
      logical :: is_strict  !! the goal includes a point strictly within the inequalities
      logical :: has_units
      logical :: is_largest  !! the measure is the largest excess
      integer :: descents  !! that have ended short of the goal
      integer :: answers
      real(wp) :: least  !! of the measure, at `lowest`
      real(wp) :: least_excess  !! the largest excess there
      logical :: is_slight  !! there
   end type restoration_scalars

   type :: restoration
      type(restoration_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: units(:) => null(), margins(:) => null(), lowest(:) => null()
      real(wp), pointer, contiguous :: words(:) => null()  !! the memory of the inner run
   contains
      procedure, non_overridable :: lay_out, begin, take_trial
   end type restoration

contains

   subroutine lay_out(self, memory, sizes)
      class(restoration), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(arena) :: counter
      type(tested_run) :: inner
      type(metric_bundle) :: solver

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%units, sizes%nonlinear)
      call memory%take(self%margins, sizes%nonlinear)
      call memory%take(self%lowest, sizes%n)
      call attach(counter, sizes, inner, solver)
      call memory%take(self%words, int(counter%used))
   end subroutine lay_out

   subroutine attach(memory, sizes, inner, solver)
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(tested_run), intent(inout) :: inner
      type(metric_bundle), intent(inout) :: solver

      inner%sizes = sizes
      inner%sizes%nonlinear = 0
      inner%sizes%pieces = 0
      call solver%lay_out(memory, inner%sizes, inner%needs)
      call inner%lay_out(memory, 0)
      call lay_out_test(inner, memory)
   end subroutine attach

   !> From run%x, at which the constraints are then wanted.
   subroutine begin(self, run, share, is_strict)
      class(restoration), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: share  !! of the violation that may be left
      logical, intent(in) :: is_strict

      self%s = restoration_scalars(share, is_strict, .false., .false., 0, 0, huge(share), &
                                   huge(share), .true.)
      self%lowest = run%x
      self%words = 0
      run%request = need_constraints + need_constraint_jacobian
   end subroutine begin

   subroutine take_trial(self, run, max_step, outcome)
      class(restoration), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: max_step
      integer, intent(out) :: outcome
      type(arena) :: memory
      type(tested_run) :: inner
      type(metric_bundle) :: solver

      self%s%answers = self%s%answers + 1
      if (constraints_are_finite(run)) then
         if (.not. self%s%has_units) call choose_units(self, run)
         outcome = restored
         if (has_arrived(self, run)) return
      end if

      call memory%lend(self%words)
      call attach(memory, run%sizes, inner, solver)
      inner%region = run%region
      if (constraints_are_finite(run)) then
         call measure(self, run, inner%f, inner%g)
      else  ! and neither is this
         inner%f = abs(sum(run%constraints) + sum(run%constraint_jacobian))
      end if
      if (inner%f < self%s%least) call note_lowest(self, run, inner%f)
      if (inner%started == 0) inner%first_x = run%x
      associate (length => max(norm(self%lowest), norm(inner%first_x)))
         call descend(run, inner, solver, &
                      min(max_step, longest_credible_step*merge(length, 1.0_wp, length > 0)))
      end associate
      outcome = restoring
      if (self%s%answers >= run%max_evaluations) then
         outcome = undecided
      else if (inner%status /= running) then
         call end_descent(self, run, outcome)
      end if
      if (outcome /= restoring) run%x = self%lowest
   end subroutine take_trial

   subroutine choose_units(self, run)
      type(restoration), intent(inout) :: self
      type(tested_run), intent(in) :: run
      integer :: k

      self%s%has_units = .true.
      self%margins = 0
      do k = 1, run%sizes%nonlinear
         self%units(k) = unit_at_trial(run, k)
      end do
      associate (length => norm(excesses(self, run)/self%units))
         self%s%goal = self%s%goal*length
         if (.not. self%s%is_strict) return
         self%margins = min(restoration_margin*max(length, epsilon(length))*self%units, &
                            run%constraint_upper/4 - run%constraint_lower/4)
      end associate
   end subroutine choose_units

   !> Beyond the limits and their margins; 0 within.
   pure function excesses(self, run)
      type(restoration), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp) :: excesses(run%sizes%nonlinear)
      integer :: k

      do k = 1, size(excesses)
         excesses(k) = max(excess_of(run, k, run%constraints(k)) + self%margins(k), 0.0_wp)
      end do
   end function excesses

   logical function has_arrived(self, run)
      type(restoration), intent(in) :: self
      type(tested_run), intent(in) :: run

      has_arrived = violation_at_trial(run) == 0
      if (norm(max(excesses(self, run) - self%margins, 0.0_wp)/self%units) <= self%s%goal) then
         has_arrived = .true.
      end if
      if (.not. self%s%is_strict) return
      has_arrived = has_arrived .and. all(run%constraint_lower == run%constraint_upper &
                                          .or. (run%constraint_lower < run%constraints &
                                                .and. run%constraints < run%constraint_upper))
   end function has_arrived

   !> The violation at the trial point, and a subgradient.
   subroutine measure(self, run, violation, gradient)
      type(restoration), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(out) :: violation
      real(wp), contiguous, intent(out) :: gradient(:)
      real(wp) :: weights(run%sizes%nonlinear)
      integer :: k

      weights = excesses(self, run)
      if (self%s%is_largest) then
         k = maxloc(weights, 1)
         violation = weights(k)
         weights = 0
         weights(k) = 1
      else
         violation = norm(weights/self%units)
         weights = weights/self%units/max(violation, tiny(violation))/self%units
      end if
      gradient = 0
      call add_product(run%constraint_jacobian, &
                       [(weights(k)*nearer_side(run, k, run%constraints(k)), k=1, size(weights))], &
                       gradient)
   end subroutine measure

   !> An excess is slight if it is so for its unit at the start of the run, and also for the terms
   !! in its value or in the caller's units.
   subroutine note_lowest(self, run, violation)
      type(restoration), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: violation
      real(wp) :: excess
      integer :: k

      self%lowest = run%x
      self%s%least = violation
      self%s%least_excess = 0
      self%s%is_slight = .true.
      do k = 1, run%sizes%nonlinear
         excess = excess_of(run, k, run%constraints(k))
         self%s%least_excess = max(self%s%least_excess, excess)
         if (excess > slight_violation*min(run%constraint_unit(k), &
                                           max(terms_at_trial(run, k), 1.0_wp))) then
            self%s%is_slight = .false.
         end if
      end do
   end subroutine note_lowest

   !> One step of the inner run, which has its answer.
   subroutine descend(run, inner, solver, max_step)
      type(tested_run), intent(inout) :: run, inner
      type(metric_bundle), intent(inout) :: solver
      real(wp), intent(in) :: max_step
      type(evaluation) :: answer

      if (inner%started == 0) then
         call solver%set_defaults(inner)
         inner%tol = run%tol
      end if
      solver%max_step = max_step
      inner%x = run%x
      inner%status = running
      inner%request = need_value
      inner%cuts%merges = 0
      call take_answer(inner, answer)
      call observe(inner, answer)
      if (inner%started /= 0) then
         call solver%step(inner)
      else if (inner%failures == 0) then
         inner%started = 1
         call solver%start(inner)
      else
         call inner%finish(stalled)
      end if
      if (.not. all_finite(inner%x)) call inner%finish(stalled)
      run%x = inner%x
   end subroutine descend

   !> A descent has ended short of the goal. It may be at a saddle or a maximum of the violation.
   subroutine end_descent(self, run, outcome)
      type(restoration), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      integer, intent(inout) :: outcome
      integer :: k

      self%words = 0
      self%margins = self%margins*restoration_margin**2
      self%s%descents = self%s%descents + 1
      run%x = self%lowest
      if (self%s%is_largest) then
         outcome = merge(undecided, at_minimum, self%s%is_slight)
      else if (self%s%descents <= most_perturbations) then
         call perturb(run, perturbation, self%lowest)
      else if (run%best_violation == 0 .or. self%s%is_slight) then
         outcome = undecided
      else
         self%s%is_largest = .true.
         self%s%least = huge(1.0_wp)
         self%margins = 0
         if (all([(excess_of(run, k, run%best_constraints(k)) < self%s%least_excess, &
                   k=1, run%sizes%nonlinear)])) run%x = run%best_x
      end if
   end subroutine end_descent

end module nonsmooth_restoration
