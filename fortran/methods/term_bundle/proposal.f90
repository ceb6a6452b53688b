!> The next trial of the method for sums, from its subproblem.
module nonsmooth_term_proposal
   use nonsmooth_kinds, only: wp
   use nonsmooth_final_phase, only: has_ended, most_probes, solve_again, try_step
   use nonsmooth_kernels, only: dot
   use nonsmooth_key_solve, only: qp_too_large, solve_by_key_cuts
   use nonsmooth_policy, only: most_dense_sum
   use nonsmooth_polyhedron, only: row_tolerance
   use nonsmooth_qp_types, only: qp_failed, qp_infeasible
   use nonsmooth_status, only: infeasible, need_subproblem, need_value, running, stalled
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_sum_problem, only: form_aggregate, model_change, no_owner, sum_problem, &
                                    sum_solution
   use nonsmooth_term_aggregate, only: fold_older_half, measure_radii, publish
   use nonsmooth_term_constants, only: excess_weight, fold_ratio, nonconvex_locality, qp_tolerance
   use nonsmooth_term_final_phase, only: worth_trying
   use nonsmooth_term_probes, only: place_probe, plan_probes, seems_convex
   use nonsmooth_term_state, only: term_state
   use nonsmooth_term_valleys, only: leave_valley, show_slopes
   implicit none
   private
   public :: propose

contains

   !> Ask for the next trial or for the solution of a subproblem, or end the run.
   subroutine propose(self, run, is_solved)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(in) :: is_solved  !! the caller has solved the last subproblem
      type(sum_problem) :: problem
      type(sum_solution) :: solution
      real(wp), allocatable :: weights(:), of_rows(:), of_bounds(:)  ! the warm start
      integer :: advice
      logical :: is_sound

      allocate (weights(self%cuts%count))
      allocate (of_rows, mold=self%row_multipliers)
      allocate (of_bounds, mold=self%bound_multipliers)
      advice = solve_again
      if (is_solved) then
         call pose(self, run, problem, solution)
         solution%status = self%qp_status
         call use_solution(self, run, problem, solution, advice, is_sound)
      end if
      do while (advice == solve_again .and. self%s%probes < most_probes)
         self%s%probes = self%s%probes + 1
         call lower_cuts(self, run)
         call pose(self, run, problem, solution)
         if (self%is_delegated == 0) then
            weights = self%cuts%weights(:self%cuts%count)
            of_rows(:) = self%row_multipliers
            of_bounds(:) = self%bound_multipliers
            call solve_by_key_cuts(problem, solution)
            if (solution%status == qp_too_large) self%is_delegated = 1
         end if
         if (self%is_delegated /= 0) then
            self%qp_decrease = 1
            if (self%cuts%centre > 0) self%qp_decrease = max(self%s%decrease, run%limits%tolerance)
            run%request = need_subproblem
            return
         end if
         call use_solution(self, run, problem, solution, advice, is_sound)
         if (is_sound) cycle
         self%cuts%weights(:self%cuts%count) = weights
         self%row_multipliers = of_rows
         self%bound_multipliers = of_bounds
      end do
      if (advice == try_step) then
         call place_probe(self, run)
         run%request = need_value
      else if (run%status == running) then
         run%request = need_value
         call run%finish(stalled)
      end if
   end subroutine propose

   !> Each cut is lowered by how much it may mislead at the centre.
   subroutine lower_cuts(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: penalties(:)
      real(wp) :: locality, inset
      integer :: j

      associate (cuts => self%cuts, final => self%s%final)
         allocate (penalties(size(cuts%users)), source=0.0_wp)
         if (final%penalty > 0 .and. .not. seems_convex(self, run)) then
            penalties(:) = final%penalty_at(measure_radii(cuts, run%x_scale())/run%limits%radius)
         end if
         locality = nonconvex_locality/(final%lengthening*self%metric%scale) &
                    /max(sum(cuts%nonconvex), 1)
         ! Cuts of a curved domain would be met from outside for ever.
         inset = 0
         if (.not. final%has_begun) inset = min(0.05_wp*max(self%s%rejections - 3, 0), 0.5_wp)
         do j = 1, cuts%count
            associate (error => cuts%errors(j), lowered => cuts%lowered(j), place => cuts%places(j))
               if (cuts%centre == 0) then
                  lowered = error
               else if (cuts%owners(j) == no_owner) then
                  lowered = min((1 - inset)*error, error)  ! the centre may lie within the margin
               else if (cuts%nonconvex(cuts%owners(j)) == 0) then
                  lowered = max(error, 0.0_wp) + penalties(place)
               else
                  lowered = max(error, -excess_weight*error, locality*cuts%squares(place)) &
                            + penalties(place)
               end if
            end associate
         end do
      end associate
   end subroutine lower_cuts

   subroutine pose(self, run, problem, solution)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      type(sum_problem), intent(out) :: problem
      type(sum_solution), intent(out) :: solution

      problem%terms = self%cuts%terms
      problem%cuts = self%cuts%count
      problem%slopes = self%cuts%slopes
      problem%owners => self%cuts%owners
      problem%errors => self%cuts%lowered
      problem%metric = self%metric%view(self%s%final%lengthening)
      problem%units => self%metric%diagonal
      problem%region = run%region
      problem%x => self%centre
      problem%tolerance = qp_tolerance
      if (self%most_working > 0 .and. self%metric%is_dense == 0) then
         problem%most_working = self%most_working
      end if
      solution%direction => self%direction
      solution%weights => self%cuts%weights
      solution%row_multipliers => self%row_multipliers
      solution%bound_multipliers => self%bound_multipliers
      self%qp_scale = problem%metric%scale
   end subroutine pose

   !> Move run%x to the end of the step, give the test the weights, and say what is to follow.
   subroutine use_solution(self, run, problem, solution, advice, is_sound)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(sum_problem), intent(in) :: problem
      type(sum_solution), intent(in) :: solution
      integer, intent(out) :: advice
      logical, intent(out) :: is_sound
      logical :: moves, has_left

      is_sound = .true.
      advice = has_ended
      if (any(solution%status == [qp_failed, qp_infeasible])) then
         if (self%cuts%centre == 0) then
            if (solution%status == qp_infeasible) call run%finish(infeasible)
         else if (self%is_delegated /= 0) then  ! the centre is feasible, so it is badly scaled
            call self%s%final%draw_back(self%metric%scale)
            advice = solve_again
         end if
         return
      end if
      call step_to(self, run)
      moves = any(run%x /= self%centre)
      if (self%cuts%centre == 0) then
         advice = try_step
         if (meets_feasibility_cuts(self, run)) return
         advice = has_ended
         call run%finish(infeasible)
         return
      end if

      call predict(self, run, problem, solution, is_sound)
      if (.not. is_sound) then
         has_left = .false.
         if (.not. self%s%final%has_begun) call leave_valley(self, run, has_left)
         if (.not. has_left) call self%s%final%draw_back(self%metric%scale)
         advice = solve_again
         return
      end if
      call run%report_prediction(self%s%decrease)
      call share_weights(self, run)
      if (run%failures > 0) then
         if (moves .and. self%s%decrease > 0) advice = try_step
      else if (moves .and. self%s%decrease > worth_trying(run) &
               .and. .not. self%s%final%has_begun) then
         advice = try_step
      else
         call show_slopes(self, run)
         ! A probe halfway to a far cut needs no step.
         if (seems_convex(self, run) .and. .not. run%limits%trusts_far_cuts) moves = .true.
         call self%s%final%advise(run, self%s%square, moves, advice)
      end if
   end subroutine use_solution

   !> The end of the step, exactly on the bounds that stop it.
   subroutine step_to(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      if (self%is_delegated /= 0) then
         self%direction = run%x - self%centre
         return
      end if
      run%x = self%centre + self%direction
      if (.not. run%region%bounded) return
      where (self%bound_multipliers > 0) run%x = run%region%upper
      where (self%bound_multipliers < 0) run%x = run%region%lower
      call run%region%clip(run%x)
   end subroutine step_to

   !> If the nearest point that the subproblem finds misses them or the region, there is none.
   logical function meets_feasibility_cuts(self, run) result(meets)
      type(term_state), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), parameter :: tolerance = 100*row_tolerance
      real(wp), allocatable :: sizes(:)
      integer :: j

      allocate (sizes(run%sizes%n))
      sizes(:) = abs(run%x) + abs(self%centre)
      meets = run%region%contains_point(run%x, tolerance, sizes)
      associate (cuts => self%cuts)
         do j = 1, cuts%count
            meets = meets .and. cuts%values(j) + cuts%slopes%times(j, run%x) &
                    <= tolerance*(abs(cuts%values(j)) + cuts%slopes%terms(j, sizes))
         end do
      end associate
   end function meets_feasibility_cuts

   !> A solution whose step does not lower the model is lost in rounding, and changes nothing.
   subroutine predict(self, run, problem, solution, is_sound)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      type(sum_problem), intent(in) :: problem
      type(sum_solution), intent(in) :: solution
      logical, intent(out) :: is_sound
      real(wp) :: decrease
      integer :: j

      decrease = 0
      self%expected = 0
      associate (cuts => self%cuts)
         do j = 1, cuts%count
            if (cuts%weights(j) == 0 .or. cuts%owners(j) == no_owner) cycle
            call cuts%slopes%add_to(j, cuts%weights(j), self%expected)
            decrease = decrease + cuts%weights(j)*cuts%lowered(j)
         end do
      end associate
      decrease = decrease - dot(self%expected, self%direction)
      is_sound = model_change(problem, self%direction) + decrease/2 <= run%limits%error
      if (.not. is_sound) return
      call form_aggregate(problem, solution, self%aggregate)
      self%s%square = max(-dot(self%direction, self%aggregate), 0.0_wp)
      self%s%decrease = decrease
   end subroutine predict

   subroutine share_weights(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), allocatable :: radii(:), spreads(:)

      allocate (spreads(self%cuts%terms))
      call run%renew_x_scale()
      associate (cuts => self%cuts)
         if (run%sizes%n > most_dense_sum .and. self%s%probes == 1 .and. &
             cuts%slopes%starts(cuts%count + 1)/fold_ratio > self%s%entries + run%sizes%n) then
            call fold_older_half(cuts, measure_radii(cuts, run%x_scale()))
         end if
         radii = measure_radii(cuts, run%x_scale())
         call publish(cuts, radii, run, spreads)
         call plan_probes(self, run, radii, spreads)
      end associate
      run%row_multipliers = self%row_multipliers
      run%bound_multipliers = self%bound_multipliers
   end subroutine share_weights

end module nonsmooth_term_proposal
