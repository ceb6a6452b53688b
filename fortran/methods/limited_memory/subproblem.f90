!> The proximal step of the small bundle, within the bounds:
!!
!!     minimize  max over j of (g(j)'d - error(j)) + |d/units|**2/(2 t).
!!
!! For given weights of the cuts, d is the aggregate's step clipped to the bounds. So the dual is a
!! concave piecewise quadratic in the weights alone, and Newton's method solves it: hold the clipped
!! variables, solve the QP of the others, and search along the change of the weights.
module nonsmooth_limited_subproblem
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_kernels, only: add_columns, copy, dot
   use nonsmooth_limited_constants, only: convex_locality, nonconvex_locality
   use nonsmooth_limited_model, only: small_bundle
   use nonsmooth_qp, only: qp_problem, qp_settings, no_side, qp_failed, solve_qp
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: subproblem, locality_of

   type :: subproblem
      real(wp), pointer, contiguous :: step(:) => null()
      real(wp), pointer, contiguous :: aggregate(:) => null()  !! of the store's weights
      real(wp), pointer, contiguous :: errors(:) => null()
      real(wp), pointer, contiguous :: offsets(:) => null()  !! the QP's values
      real(wp), pointer, contiguous :: proposal(:) => null()  !! the aggregate of the QP's weights
   contains
      procedure, non_overridable :: lay_out, solve, restart, set_multipliers
   end type subproblem

contains

   !> A cut's error is at least this share of its squared distance in the metric.
   pure real(wp) function locality_of(run) result(locality)
      type(tested_run), intent(in) :: run

      locality = merge(nonconvex_locality, convex_locality, run%limits%is_nonconvex)
   end function locality_of

   subroutine lay_out(self, memory, n, slots, bounded)
      class(subproblem), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, slots
      logical, intent(in) :: bounded

      call memory%take(self%step, n)
      call memory%take(self%aggregate, n)
      call memory%take(self%errors, slots)
      call memory%take(self%offsets, slots)
      call memory%take(self%proposal, merge(n, 0, bounded))
   end subroutine lay_out

   !> The store's weights were set elsewhere.
   subroutine restart(self, cuts)
      class(subproblem), intent(inout) :: self
      type(cut_store), intent(in) :: cuts

      call combine(cuts, cuts%weights, self%aggregate)
   end subroutine restart

   !> It sets the step and the store's weights.
   subroutine solve(self, bundle, run, units, t, predicted)
      class(subproblem), intent(inout) :: self
      type(small_bundle), intent(inout) :: bundle
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)
      real(wp), intent(in) :: t
      real(wp), intent(out) :: predicted  !! the model's decrease; negative if the QP has failed
      logical :: solved

      associate (m => run%cuts%count)
         self%errors(:m) = max(abs(run%best_f - bundle%values(:m)), &
                               locality_of(run)*bundle%distances(:m)/t)
         where (bundle%sides(:m) == no_side) self%errors(:m) = 0
         if (run%region%bounded) then
            call solve_within_bounds(self, bundle, run, units, t, solved)
         else
            self%offsets(:m) = -self%errors(:m)
            call solve_for_weights(self, bundle, m, t, solved)
            if (solved) run%cuts%weights(:m) = bundle%qp%weights(:m)
            call self%restart(run%cuts)
            call free_step(t, units, self%aggregate, self%step)
         end if
         predicted = -1
         if (solved) predicted = dot(run%cuts%weights(:m), self%errors(:m)) &
                                - dot(self%aggregate, self%step)
      end associate
   end subroutine solve

   !> The multipliers that cancel the aggregate where the step ends on a bound.
   subroutine set_multipliers(self, run)
      class(subproblem), intent(in) :: self
      type(tested_run), intent(inout) :: run

      if (.not. run%region%bounded) return
      call cancel_on_bounds(run%region%lower, run%best_x, run%region%upper, self%step, &
                            self%aggregate, run%bound_multipliers)
   end subroutine set_multipliers

   pure subroutine cancel_on_bounds(lower, x, upper, step, aggregate, multipliers)
      real(wp), contiguous, intent(in) :: lower(:), x(:), upper(:), step(:), aggregate(:)
      real(wp), contiguous, intent(out) :: multipliers(:)
      real(wp) :: slope, uphill, lowest
      integer :: i

      !$omp simd private(slope, uphill, lowest)
      do i = 1, size(x)
         slope = aggregate(i)
         uphill = sign(1.0_wp, slope)
         lowest = min(uphill*(lower(i) - x(i)), uphill*(upper(i) - x(i)))
         multipliers(i) = merge(0.0_wp, -slope, uphill*step(i) > lowest)
      end do
   end subroutine cancel_on_bounds

   subroutine solve_for_weights(self, bundle, m, t, solved)
      type(subproblem), intent(in) :: self
      type(small_bundle), intent(inout) :: bundle
      integer, intent(in) :: m
      real(wp), intent(in) :: t
      logical, intent(out) :: solved
      type(qp_problem) :: problem

      problem%pieces = m
      problem%values => self%offsets
      problem%sides => bundle%sides
      problem%metric%scale = t
      call solve_qp(bundle%qp, problem, qp_settings(tolerance=1.0e-6_wp))
      associate (weights => bundle%qp%weights(:m))
         weights = max(weights, 0.0_wp)
         solved = bundle%qp%s%status /= qp_failed .and. sum(weights) > 0
         if (solved) weights = weights/sum(weights)
      end associate
   end subroutine solve_for_weights

   subroutine combine(cuts, weights, aggregate)
      type(cut_store), intent(in) :: cuts
      real(wp), intent(in) :: weights(:)
      real(wp), contiguous, intent(out) :: aggregate(:)
      real(wp) :: nonzero(cuts%count)
      integer :: slots(cuts%count), j, k

      k = 0
      do j = 1, cuts%count
         if (weights(j) == 0) cycle
         k = k + 1
         slots(k) = j
         nonzero(k) = weights(j)
      end do
      aggregate = 0
      call add_columns(cuts%subgradients, slots(:k), nonzero(:k), aggregate)
   end subroutine combine

   pure subroutine free_step(t, units, aggregate, step)
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: units(:), aggregate(:)
      real(wp), contiguous, intent(out) :: step(:)
      integer :: i

      !$omp simd
      do i = 1, size(step)
         step(i) = -t*units(i)**2*aggregate(i)
      end do
   end subroutine free_step

   subroutine solve_within_bounds(self, bundle, run, units, t, solved)
      type(subproblem), intent(inout) :: self
      type(small_bundle), intent(inout) :: bundle
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)
      real(wp), intent(in) :: t
      logical, intent(out) :: solved
      integer, parameter :: most_rounds = 8
      real(wp), parameter :: accuracy = 1.0e-3_wp  !! of the model's decrease
      real(wp) :: share, misfit
      integer :: round

      associate (m => run%cuts%count, weights => run%cuts%weights, wanted => bundle%qp%weights)
         do round = 1, most_rounds
            call hold_clipped(self, bundle, run, units, t)
            call solve_for_weights(self, bundle, m, t, solved)
            if (.not. solved) return
            call combine(run%cuts, wanted, self%proposal)
            call clip_proposal(t, units, self%proposal, run%region%lower, run%best_x, &
                               run%region%upper, bundle%mobility, self%step, bundle%work, misfit)
            if (misfit <= accuracy*(dot(wanted(:m), self%errors(:m)) &
                                    - dot(self%proposal, self%step))) then
               weights(:m) = wanted(:m)
               call copy(self%proposal, self%aggregate)
               return
            end if
            share = best_share(self, run, units, t, sum((wanted(:m) - weights(:m))*self%errors(:m)))
            weights(:m) = (1 - share)*weights(:m) + share*wanted(:m)
            self%aggregate = (1 - share)*self%aggregate + share*self%proposal
         end do
      end associate
      call free_step(t, units, self%aggregate, self%step)
      self%step = clipped(self%step, run%region%lower, run%best_x, run%region%upper)
   end subroutine solve_within_bounds

   elemental real(wp) function clipped(step, lower, x, upper)
      real(wp), intent(in) :: step, lower, x, upper

      clipped = min(max(step, lower - x), upper - x)
   end function clipped

   !> Pose the QP in which the variables that the aggregate's step clips are held at their bounds.
   subroutine hold_clipped(self, bundle, run, units, t)
      type(subproblem), intent(inout) :: self
      type(small_bundle), intent(inout) :: bundle
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(in) :: units(:)
      real(wp), intent(in) :: t
      integer, parameter :: update_cost = 8  !! of a variable's change, to its share in a new Gram
      integer, allocatable :: changed(:)
      integer :: changes

      allocate (changed(size(units)/update_cost + 1))
      call clip_step(t, units, self%aggregate, run%region%lower, run%best_x, run%region%upper, &
                     self%step, bundle%work)
      associate (m => run%cuts%count, mobility => bundle%work)
         self%offsets(:m) = -self%errors(:m)
         call add_held_moves(run%cuts%subgradients, mobility, self%step, self%offsets(:m))
         call list_differences(mobility, bundle%mobility, changed, changes)
         if (changes == size(changed)) then
            call copy(mobility, bundle%mobility)
            call bundle%fill_gram(run%cuts, units)
         else if (changes > 0) then
            call bundle%set_mobility(run%cuts, changed(:changes), mobility)
         end if
      end associate
   end subroutine hold_clipped

   !> The aggregate's step within the bounds, and the mobility that holds what they clip.
   pure subroutine clip_step(t, units, aggregate, lower, x, upper, step, mobility)
      real(wp), value :: t
      real(wp), contiguous, intent(in) :: units(:), aggregate(:), lower(:), x(:), upper(:)
      real(wp), contiguous, intent(out) :: step(:), mobility(:)
      real(wp) :: square, free
      integer :: i

      !$omp simd private(square, free)
      do i = 1, size(x)
         square = units(i)**2
         free = -t*square*aggregate(i)
         step(i) = clipped(free, lower(i), x(i), upper(i))
         mobility(i) = merge(square, 0.0_wp, step(i) == free)
      end do
   end subroutine clip_step

   !> Add to each cut what the held variables do on the way to their bounds. They are listed first,
   !! without a branch, so that their scattered slopes can be fetched side by side.
   pure subroutine add_held_moves(subgradients, mobility, step, offsets)
      real(wp), contiguous, intent(in) :: subgradients(:, :), mobility(:), step(:)
      real(wp), contiguous, intent(inout) :: offsets(:)
      integer, parameter :: strip = 2048
      real(wp) :: total
      integer :: moving(strip), found, before, i, j

      do before = 0, size(step) - 1, strip
         found = 0
         do i = before + 1, before + min(strip, size(step) - before)
            moving(found + 1) = i
            found = found + merge(1, 0, abs(step(i)) > 0)*merge(0, 1, mobility(i) > 0)
         end do
         do j = 1, size(offsets)
            total = offsets(j)
            do i = 1, found
               total = total + step(moving(i))*subgradients(moving(i), j)
            end do
            offsets(j) = total
         end do
      end do
   end subroutine add_held_moves

   !> The places where a and b differ, as many as fit.
   pure subroutine list_differences(a, b, places, found)
      real(wp), contiguous, intent(in) :: a(:), b(:)
      integer, contiguous, intent(out) :: places(:)
      integer, intent(out) :: found
      integer :: i, k

      k = 0
      do i = 1, size(a)
         places(k + 1) = i
         k = k + merge(1, 0, abs(a(i) - b(i)) > 0)
         if (k == size(places)) exit
      end do
      found = k
   end subroutine list_differences

   !> The proposal's step, and its squared distance from the step that the QP assumed.
   pure subroutine clip_proposal(t, units, proposal, lower, x, upper, mobility, step, gaps, misfit)
      real(wp), value :: t
      real(wp), contiguous, intent(in) :: units(:), proposal(:), lower(:), x(:), upper(:)
      real(wp), contiguous, intent(in) :: mobility(:)
      real(wp), contiguous, intent(inout) :: step(:)
      real(wp), contiguous, intent(out) :: gaps(:)  !! between the two steps
      real(wp), intent(out) :: misfit
      real(wp) :: free, held
      integer :: i

      !$omp simd private(free, held)
      do i = 1, size(x)
         free = -t*units(i)**2*proposal(i)
         held = step(i)
         step(i) = clipped(free, lower(i), x(i), upper(i))
         gaps(i) = step(i) - merge(free, held, mobility(i) > 0)
      end do
      misfit = 0
      do i = 1, size(x)
         if (abs(gaps(i)) > 0) misfit = misfit + (gaps(i)/units(i))**2/t
      end do
   end subroutine clip_proposal

   !> How far towards the proposal the dual rises, by regula falsi on its derivative.
   real(wp) function best_share(self, run, units, t, added_error) result(share)
      type(subproblem), intent(in) :: self
      type(tested_run), intent(in) :: run
      real(wp), contiguous, intent(in) :: units(:)
      real(wp), intent(in) :: t, added_error
      integer, parameter :: most_trials = 30
      real(wp) :: left, right, at_left, at_right, slope, first
      integer :: trial

      share = 1
      left = 0
      right = 1
      at_right = dual_slope(right)
      if (at_right >= 0) return
      at_left = dual_slope(left)
      first = at_left
      if (at_left <= 0) return
      do trial = 1, most_trials
         share = left + (right - left)*max(at_left/(at_left - at_right), 0.1_wp)
         slope = dual_slope(share)
         if (abs(slope) <= first/10) exit
         if (slope > 0) then
            left = share
            at_left = slope
            at_right = at_right/2
         else
            right = share
            at_right = slope
            at_left = at_left/2
         end if
      end do

   contains

      real(wp) function dual_slope(at)
         real(wp), intent(in) :: at

         dual_slope = slope_between(at, t, added_error, units, self%aggregate, self%proposal, &
                                    run%region%lower, run%best_x, run%region%upper)
      end function dual_slope

   end function best_share

   !> The dual's derivative at a share of the way from the aggregate to the proposal.
   pure real(wp) function slope_between(at, t, added_error, units, aggregate, proposal, lower, x, &
                                        upper) result(slope)
      real(wp), value :: at, t, added_error
      real(wp), contiguous, intent(in) :: units(:), aggregate(:), proposal(:)
      real(wp), contiguous, intent(in) :: lower(:), x(:), upper(:)
      real(wp) :: change, free
      integer :: i

      slope = -added_error
      !GCC$ vector
      do i = 1, size(x)
         change = proposal(i) - aggregate(i)
         free = -t*units(i)**2*(aggregate(i) + at*change)
         slope = slope + change*clipped(free, lower(i), x(i), upper(i))
      end do
   end function slope_between

end module nonsmooth_limited_subproblem
