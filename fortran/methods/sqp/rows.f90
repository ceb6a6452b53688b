!> Nonlinear constraints as rows of the QP, after the linear ones: each one's linearization at the
!! centre, and then cuts from other points, which show the kinks and the curvature.
!!
!! The other cuts lie in the leading slots of the run's store; its last slots receive the centre's
!! rows that have a multiplier, for the certificate. SQP keeps no other cuts.
!!
!! Rows that contradict each other are relaxed. First that is put down to errors in the gradients of
!! dependent constraints, and then the step is asked to remove only a share of the violations.
module nonsmooth_constraint_rows
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_feasibility, only: is_barrier, limit_of, rounding_at_trial, slack_at_trial, &
                                    violation_of
   use nonsmooth_polyhedron, only: is_limit, no_limit, polyhedron
   use nonsmooth_qp, only: qp_failed, qp_infeasible, qp_solver, row_changed
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_run, only: run_sizes, run_state
   use nonsmooth_sqp_constants, only: disagreements, error_relaxation, excess_weight, least_share
   implicit none
   private
   public :: constraint_rows, kept_slots, store_slots, relaxation

   !> The QPs for one step: while it `is_open`, call `set_limits`, solve, and call `take_solution`.
   type :: relaxation
      real(wp) :: share = 1  !! of each violation, that the step must remove
      real(wp) :: play = 0  !! the part of that by which an equality may be missed
      integer :: rounds = 0
      logical :: is_open = .true., is_solved = .false.
   end type relaxation

   type :: constraint_rows
      type(polyhedron) :: region  !! with limits on the step itself in the rows added here
      integer :: linear = 0, count = 0, kept = 0
      real(wp), pointer, contiguous :: last_move(:) => null()  !! of the centre, without signs
      !> If it is not 0, inexact rows give way by their errors over a step of this size.
      real(wp), pointer, contiguous :: span(:) => null()
      ! For each constraint.
      real(wp), pointer, contiguous :: values(:) => null(), slacks(:) => null()  !! at the centre
      real(wp), pointer, contiguous :: roundings(:) => null()  !! or the noise, of those values
      real(wp), pointer, contiguous :: multipliers(:) => null()
      real(wp), pointer, contiguous :: margins(:) => null()  !! by which steps aim inside
      real(wp), pointer, contiguous :: bends(:) => null()  !! the last trial less its linearization
      integer, pointer, contiguous :: opened(:) => null()  !! a side that the centre's row lacks
      ! For each kept cut.
      integer, pointer, contiguous :: sides(:) => null()  !! 1 upper, -1 lower, 0 unused
      real(wp), pointer, contiguous :: errors(:) => null()
   contains
      procedure, non_overridable :: lay_out, begin, clear, recentre, keep, forget, set_limits
      procedure, non_overridable :: raise_margin, bends_at_trial, error_over
      procedure, non_overridable :: take_solution, publish, shortfall, is_equality, is_flat
   end type constraint_rows

contains

   pure integer function kept_slots(sizes)
      type(run_sizes), intent(in) :: sizes

      kept_slots = 2*sizes%n + 10
   end function kept_slots

   pure integer function store_slots(sizes)
      type(run_sizes), intent(in) :: sizes

      store_slots = kept_slots(sizes) + min(sizes%nonlinear, sizes%n + 1)
   end function store_slots

   subroutine lay_out(self, memory, sizes, kept)
      class(constraint_rows), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      integer, intent(in) :: kept  !! cuts from other points than the centre

      self%linear = merge(sizes%rows, 0, sizes%nonlinear > 0)
      self%count = sizes%nonlinear
      self%kept = kept
      memory%prefix = "own_"
      call lay_out_region(self%region, memory, sizes%n, self%linear + self%count + self%kept, &
                          bounded=.false.)
      memory%prefix = ""
      call memory%take(self%values, self%count)
      call memory%take(self%slacks, self%count)
      call memory%take(self%span, sizes%n)
      call memory%take(self%last_move, sizes%n)
      call memory%take(self%roundings, self%count)
      call memory%take(self%multipliers, self%count)
      call memory%take(self%margins, self%count)
      call memory%take(self%bends, self%count)
      call memory%take(self%opened, self%count)
      call memory%take(self%sides, self%kept)
      call memory%take(self%errors, self%kept)
   end subroutine lay_out

   subroutine begin(self, run)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(inout) :: run

      call self%region%copy_rows(run%region)
      run%constraint_cuts%count = run%constraint_cuts%capacity
      run%constraint_cuts%weights = 0
      run%constraint_cuts%stamps = 0
   end subroutine begin

   !> Forget all but the centre's rows.
   subroutine clear(self, run)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(inout) :: run
      integer :: j

      do j = 1, self%kept
         call self%forget(run, j)
      end do
      self%margins = 0
   end subroutine clear

   subroutine raise_margin(self, run, k, margin)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: margin

      self%margins(k) = min(max(self%margins(k), margin), &
                            run%constraint_upper(k)/4 - run%constraint_lower(k)/4)
   end subroutine raise_margin

   !> The constraints' values at the trial point, less those of their linearizations at the centre.
   pure function bends_at_trial(self, run, centre) result(bends)
      class(constraint_rows), intent(in) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: centre(:)
      real(wp) :: bends(self%count), step(size(centre))
      integer :: k

      step = run%x - centre
      do k = 1, self%count
         bends(k) = run%constraints(k) - self%values(k) &
                    - self%region%row_product(self%linear + k, step)
      end do
   end function bends_at_trial

   !> What the error of constraint k's gradient may add up to over a step, with some to spare.
   pure real(wp) function error_over(self, run, k, step) result(error)
      class(constraint_rows), intent(in) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: step(:)

      error = error_relaxation*run%constraint_jacobian_error(k)
      if (error > 0) error = error*self%region%row_terms(self%linear + k, step)
   end function error_over

   pure logical function is_equality(self, run, k)
      class(constraint_rows), intent(in) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: k

      is_equality = run%constraint_upper(k) - run%constraint_lower(k) <= self%slacks(k)
   end function is_equality

   !> No step changes constraint k, as far as the centre shows.
   pure logical function is_flat(self, k)
      class(constraint_rows), intent(in) :: self
      integer, intent(in) :: k

      is_flat = self%region%row_size(self%linear + k) == 0
   end function is_flat

   !> How far a value of constraint k lies beyond its limit on one side, and the margin.
   pure real(wp) function beyond(self, run, k, side, value)
      type(constraint_rows), intent(in) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: k, side
      real(wp), intent(in) :: value

      beyond = -no_limit
      if (.not. is_limit(limit_of(run, k, side))) return
      beyond = side*(value - limit_of(run, k, side)) + self%margins(k)
      ! A limit counts for the test only once a point beyond it has been seen.
      if (.not. is_barrier(run, k, side)) then
         beyond = beyond - min(4*self%roundings(k), self%slacks(k)/2)
      end if
      ! Removing mere rounding errors could make dependent constraints inconsistent.
      if (beyond > 0 .and. beyond <= self%roundings(k)/4) beyond = 0
   end function beyond

   pure real(wp) function shortfall(self, run, k, value)
      class(constraint_rows), intent(in) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: k
      real(wp), intent(in) :: value

      shortfall = max(beyond(self, run, k, 1, value), beyond(self, run, k, -1, value), 0.0_wp)
   end function shortfall

   !> The trial point becomes the centre. The old centre's rows stay if they had a multiplier.
   subroutine recentre(self, run, qp, old_centre)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(qp_solver), intent(inout) :: qp
      real(wp), contiguous, intent(in) :: old_centre(:)
      real(wp) :: multiplier, normal(size(old_centre))
      integer :: j, k

      do k = 1, self%count
         call self%region%get_row(self%linear + k, normal)
         multiplier = qp%row_multipliers(self%linear + k)
         if (any(normal /= run%constraint_jacobian(:, k))) then
            if (multiplier /= 0 .and. self%kept > 0 .and. differs(normal, k)) then
               call self%keep(run, qp, k, merge(1, -1, multiplier > 0), old_centre, &
                              self%values(k), normal, old_centre)
            end if
            call self%region%set_row(self%linear + k, run%constraint_jacobian(:, k))
            call row_changed(qp, self%linear + k)
         end if
         self%values(k) = run%constraints(k)
         self%slacks(k) = slack_at_trial(run, k)
         self%roundings(k) = rounding_at_trial(run, k)
      end do
      self%last_move = abs(run%x - old_centre)
      self%bends = 0
      do j = 1, self%kept
         if (self%sides(j) == 0) cycle
         call measure(self, run, j, run%x)
         k = run%constraint_cuts%owners(j)
         if (self%errors(j) < -self%slacks(k)) call self%forget(run, j)
      end do

   contains

      !> From the trial's gradient, by more than their errors.
      pure logical function differs(gradient, k)
         real(wp), intent(in) :: gradient(:)
         integer, intent(in) :: k

         differs = any(abs(gradient - run%constraint_jacobian(:, k)) &
                       > run%constraint_jacobian_error(k)*abs(gradient))
      end function differs

   end subroutine recentre

   subroutine measure(self, run, j, centre)
      type(constraint_rows), intent(inout) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: j
      real(wp), contiguous, intent(in) :: centre(:)

      self%errors(j) = self%sides(j)*(self%values(run%constraint_cuts%owners(j)) &
                                      - run%constraint_cuts%value_at(j, centre))
   end subroutine measure

   !> A cut of constraint k replaces the one that has gone longest without a multiplier.
   subroutine keep(self, run, qp, k, side, x, value, gradient, centre)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: k, side
      real(wp), contiguous, intent(in) :: x(:), gradient(:), centre(:)
      real(wp), intent(in) :: value
      integer :: j

      j = minloc(run%constraint_cuts%stamps(:self%kept), 1)
      call run%constraint_cuts%put(j, k, run%evaluations, x, value, gradient)
      call self%region%set_row(self%linear + self%count + j, gradient)
      call row_changed(qp, self%linear + self%count + j)
      self%sides(j) = side
      call measure(self, run, j, centre)
   end subroutine keep

   subroutine forget(self, run, j)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(inout) :: run
      integer, intent(in) :: j

      self%sides(j) = 0
      run%constraint_cuts%stamps(j) = 0
      run%constraint_cuts%weights(j) = 0
   end subroutine forget

   subroutine set_limits(self, run, relaxed, admits_centre)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(relaxation), intent(in) :: relaxed
      logical, intent(out) :: admits_centre
      real(wp) :: shift, give(self%count)
      integer :: j, k, row

      if (relaxed%rounds == 0) self%span = 0
      if (relaxed%rounds == 0) self%opened = 0
      give = 0
      if (any(self%span /= 0)) then
         give = [(self%error_over(run, k, self%span), k=1, self%count)]
         where (run%constraint_jacobian_error > 0) give = give + self%roundings/4
      end if
      associate (lower => self%region%row_lower, upper => self%region%row_upper)
         lower(self%linear + 1:) = -no_limit
         upper(self%linear + 1:) = no_limit
         do k = 1, self%count
            if (self%is_flat(k)) cycle
            row = self%linear + k
            if (self%opened(k) /= 1) upper(row) = room(k, 1) - self%bends(k)
            if (self%opened(k) /= -1) lower(row) = -room(k, -1) - self%bends(k)
            if (self%opened(k) == 0 .and. self%is_equality(run, k)) then
               if (room(k, 1) <= 0) lower(row) = upper(row) + relaxed%play*room(k, 1)
               if (room(k, 1) > 0) upper(row) = lower(row) - relaxed%play*room(k, -1)
            end if
            if (is_limit(upper(row))) upper(row) = upper(row) + give(k)
            if (is_limit(lower(row))) lower(row) = lower(row) - give(k)
         end do
         do j = 1, self%kept
            if (self%sides(j) == 0) cycle
            row = self%linear + self%count + j
            k = run%constraint_cuts%owners(j)
            shift = max(self%errors(j), -excess_weight*self%errors(j)) + give(k)
            if (self%sides(j) > 0) upper(row) = room(k, 1) + shift
            if (self%sides(j) < 0) lower(row) = -room(k, -1) - shift
         end do
         admits_centre = all(lower(self%linear + 1:) <= 0 .and. upper(self%linear + 1:) >= 0)
      end associate

   contains

      pure real(wp) function room(k, side)
         integer, intent(in) :: k, side

         room = -beyond(self, run, k, side, self%values(k))
         if (room < 0) room = relaxed%share*room
      end function room

   end subroutine set_limits

   !> Near a stationary point of a violation, such as the centre of a ball, the linearizations ask
   !! for an absurd step. It is theirs, and not f's, if it is long in spite of f.
   subroutine take_solution(self, run, qp, decrease, square, is_absurd, relaxed)
      class(constraint_rows), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(qp_solver), intent(in) :: qp
      real(wp), intent(in) :: decrease, square  !! of the model of f, and of the step in the metric
      logical, intent(in) :: is_absurd  !! the step's length
      type(relaxation), intent(inout) :: relaxed
      integer, parameter :: most_rounds = 60
      logical :: widened

      relaxed%rounds = relaxed%rounds + 1
      relaxed%is_open = relaxed%rounds < most_rounds .and. qp%s%status /= qp_failed
      relaxed%is_solved = .false.
      if (qp%s%status == qp_failed) return
      if (qp%s%status == qp_infeasible .or. (is_absurd .and. decrease < square/2 &
                                             .and. violation_of(run, self%values) > 0)) then
         call relax(self, run, relaxed)
         if (relaxed%share < least_share) relaxed%is_open = .false.
         return
      end if
      call take_multipliers(self, run, qp, relaxed%is_solved)
      if (.not. relaxed%is_solved) return
      call widen_span(self, run, qp%direction, square, widened)
      relaxed%is_open = relaxed%is_open .and. widened
   end subroutine take_solution

   subroutine relax(self, run, relaxed)
      type(constraint_rows), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(relaxation), intent(inout) :: relaxed
      integer :: k

      if (any(self%bends /= 0)) then
         self%bends = 0
      else if (relaxed%play == 0) then
         relaxed%play = disagreements(1)
         if (any(run%constraint_jacobian_error > 0)) self%span = max(self%span, self%last_move)
      else if (relaxed%play < disagreements(2) &
               .and. any([(self%is_equality(run, k), k=1, self%count)])) then
         relaxed%play = min(8*relaxed%play, disagreements(2))
      else if (any(self%margins > self%roundings)) then
         self%margins = self%margins/16
      else
         relaxed%share = relaxed%share/4
      end if
   end subroutine relax

   !> Inexact gradients of dependent constraints enclose a thin wedge, which stops the step although
   !! the constraints do not. It shows in multipliers so large that the errors matter. The rows then
   !! give way by their errors over the span of the step, until that grows no more.
   subroutine widen_span(self, run, step, square, widened)
      type(constraint_rows), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: step(:), square
      logical, intent(out) :: widened
      real(wp) :: wider(size(step)), before, after
      integer :: k

      wider = max(self%span, abs(step))
      before = 0
      after = 0
      do k = 1, self%count
         if (run%constraint_jacobian_error(k) == 0 .or. self%multipliers(k) == 0) cycle
         before = before + abs(self%multipliers(k))*self%error_over(run, k, self%span)
         after = after + abs(self%multipliers(k))*self%error_over(run, k, wider)
         if (all(self%span == 0)) after = after + abs(self%multipliers(k))*self%roundings(k)
      end do
      widened = after > 2*before .and. after > square/10
      if (widened) self%span = max(wider, eps*abs(run%x), tiny(wider))
   end subroutine widen_span

   !> Multipliers of both signs on the cuts of one equality would combine them to no subgradient.
   !! The rows on the weaker side then go, and the QP must be solved again.
   subroutine take_multipliers(self, run, qp, consistent)
      type(constraint_rows), intent(inout) :: self
      class(run_state), intent(inout) :: run
      type(qp_solver), intent(in) :: qp
      logical, intent(out) :: consistent
      integer :: j, k

      consistent = .true.
      associate (own => qp%row_multipliers(self%linear + 1:self%linear + self%count), &
                 others => qp%row_multipliers(self%linear + self%count + 1:self%region%rows), &
                 owners => run%constraint_cuts%owners)
         self%multipliers = own
         do j = 1, self%kept
            if (others(j) == 0) cycle
            self%multipliers(owners(j)) = self%multipliers(owners(j)) + others(j)
         end do
         do j = 1, self%kept
            if (others(j)*self%multipliers(max(owners(j), 1)) > 0 .or. others(j) == 0) cycle
            call self%forget(run, j)
            consistent = .false.
         end do
         do k = 1, self%count
            if (own(k)*self%multipliers(k) >= -eps*own(k)**2) cycle
            self%opened(k) = merge(1, -1, own(k) > 0)
            consistent = .false.
         end do
      end associate
   end subroutine take_multipliers

   subroutine publish(self, run, qp, centre)
      class(constraint_rows), intent(in) :: self
      class(run_state), intent(inout) :: run
      type(qp_solver), intent(in) :: qp
      real(wp), contiguous, intent(in) :: centre(:)
      real(wp) :: normal(size(centre))
      integer :: k, slot

      associate (cuts => run%constraint_cuts)
         cuts%weights = 0
         cuts%weights(:self%kept) = qp%row_multipliers(self%linear + self%count + 1:)
         call cuts%stamp_weighted(run%evaluations)
         slot = self%kept
         do k = 1, self%count
            if (qp%row_multipliers(self%linear + k) == 0 .or. slot == cuts%capacity) cycle
            slot = slot + 1
            call self%region%get_row(self%linear + k, normal)
            call cuts%put(slot, k, run%evaluations, centre, self%values(k), normal)
            cuts%weights(slot) = qp%row_multipliers(self%linear + k)
         end do
      end associate
   end subroutine publish

end module nonsmooth_constraint_rows
