!> The method for sums: a proximal bundle method with a cutting-plane model for each term.
!!
!! An iteration is one subproblem and one evaluation of all the terms. The centre is always the best
!! point. A subproblem that is too large for the active-set method goes to the caller's solver.
module nonsmooth_term_bundle
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_method, only: method
   use nonsmooth_policy, only: affords_probes, full_bundle, most_dense_sum
   use nonsmooth_proximal, only: step_record
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_status, only: need_subproblem, not_finite, running, stalled
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_term_constants, only: first_share
   use nonsmooth_term_final_phase, only: term_final_phase
   use nonsmooth_term_intake, only: findings
   use nonsmooth_term_learning, only: adapt, take_in, watch_progress
   use nonsmooth_term_proposal, only: propose
   use nonsmooth_term_state, only: term_state
   use nonsmooth_term_valleys, only: leave_valley
   use nonsmooth_units, only: first_step_length, unit_iterations
   implicit none
   private
   public :: term_bundle

   type, extends(method) :: term_bundle
      type(term_state) :: state
   contains
      procedure :: lay_out, set_defaults, start, step
   end type term_bundle

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(term_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs
      integer, parameter :: fewest_cuts = 12  !! of f, in which the test seeks valleys and noise

      needs = method_needs(cuts=merge(full_bundle(sizes%n), fewest_cuts, affords_probes(sizes%n)), &
                           weighs_cuts=.true., watches_concavity=.true., finds_domain=.true.)
      needs%whitens = sizes%n <= most_dense_sum
      call self%state%lay_out(memory, sizes)
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(term_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%state%metric%units = 1
      self%state%metric%diagonal = 1
      self%state%metric%scale = 1
      self%state%s%margin = 4
      self%state%s%f = huge(run%f)
   end subroutine set_defaults

   !> f may be infinite, and the bundle may hold cuts of an earlier run.
   subroutine start(self, run)
      class(term_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(findings) :: found
      real(wp) :: slope, length
      logical :: has_left

      associate (state => self%state, s => self%state%s, metric => self%state%metric)
         s%steps = step_record()
         s%final = term_final_phase()
         s%steps_taken = 0
         state%slope_squares = 0
         call take_in(state, run, found)
         if (state%cuts%centre > 0 .and. state%is_warm /= 0) then
            state%is_warm = 0
            s%f = run%best_f
            s%decrease = metric%scale*sum(metric%diagonal*run%g**2)
            s%steps = step_record(has_moved=.true., has_failed=.true.)
            s%steps_taken = unit_iterations
         else if (state%cuts%centre > 0) then
            s%f = run%best_f
            call metric%measure_start(state%cuts, run%x, run%g, slope, length)
            s%decrease = first_share*first_step_length(s%f, slope, length)*slope
            metric%scale = s%decrease/slope**2
         else if (found%limits_domain) then
            state%centre = run%x
         else
            call run%finish(merge(not_finite, stalled, run%failures > 0))
            return
         end if
         if (run%limits%is_in_valley) call leave_valley(state, run, has_left)
         call propose(state, run, is_solved=.false.)
      end associate
   end subroutine start

   subroutine step(self, run)
      class(term_bundle), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(findings) :: found

      associate (state => self%state)
         if (run%request == need_subproblem) then
            call propose(state, run, is_solved=state%is_delegated /= 0)
            return
         end if
         run%iterations = run%iterations + 1
         if (state%cuts%centre == 0) then
            call self%start(run)
            return
         end if
         call take_in(state, run, found)
         if (state%is_partial /= 0 .and. .not. found%is_absurd) then
            run%failures = 0
         else if (run%failures > 0 .or. found%is_absurd) then
            call state%s%steps%step_back(run%failures, state%metric%scale)
         else if (.not. found%limits_domain) then
            call adapt(state, run, found)
         end if
         call watch_progress(state, run, found)
         if (run%status == running) call propose(state, run, is_solved=.false.)
      end associate
   end subroutine step

end module nonsmooth_term_bundle
