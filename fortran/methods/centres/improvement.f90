!> The improvement function  max(f(y) - f(x), weight h(y))  at a centre x, and its bundle of cuts.
!!
!! h is the largest excess of a nonlinear constraint, in its unit. The cuts themselves lie in the
!! run's stores, where the test finds them; the bundle lists their slots.
module nonsmooth_centres_improvement
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_centres_options, only: centres_options
   use nonsmooth_centres_space, only: centres_space
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_feasibility, only: excess_of, limit_of, nearer_side
   use nonsmooth_kernels, only: all_finite, copy, dot, multiply
   use nonsmooth_qp, only: no_side, piece_changed, qp_solver, upper_side
   use nonsmooth_run, only: run_state
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: improvement, sample, aggregate

   integer, parameter :: aggregate = 1  !! the piece that stands for the cuts that have left

   !> What an evaluation has shown.
   type :: sample
      real(wp) :: f  !! huge if it is undefined
      real(wp) :: h  !! -huge if there is no constraint, huge if one is undefined
      integer :: slot  !! of its cut in its store; 0: none
      integer :: side  !! for a cut of h: 1 on an upper limit, -1 on a lower one
   end type sample

   type :: improvement_scalars
      type(sample) :: centre
      real(wp) :: weight
      real(wp) :: aggregate_share  !! of the cuts of f in the aggregate
      integer :: room  !! for cuts
      integer :: clock
   end type improvement_scalars

   type :: improvement
      type(improvement_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: x(:) => null(), work(:) => null()
      ! For each piece of the subproblem: the aggregate, then the cuts.
      real(wp), pointer, contiguous :: gradients(:, :) => null()
      real(wp), pointer, contiguous :: errors(:) => null(), distances(:) => null()
      real(wp), pointer, contiguous :: values(:) => null()  !! minus the error that counts
      integer, pointer, contiguous :: in_use(:) => null()  !! upper_side or no_side
      integer, pointer, contiguous :: slots(:) => null(), sides(:) => null(), ages(:) => null()
   contains
      procedure, non_overridable :: lay_out, take_sample, excess, slope_of, own_error, error_of
      procedure, non_overridable :: overestimates
      procedure, non_overridable :: add, drop_oldest, keep_in_store, move_centre, remeasure
      procedure, non_overridable :: set_values, share_of_f, form_aggregate
      procedure, private, non_overridable :: factor_of, linearization
   end type improvement

contains

   subroutine lay_out(self, memory, n, pieces)
      class(improvement), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, pieces

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%x, n)
      call memory%take(self%work, n)
      call memory%take(self%gradients, n, pieces)
      call memory%take(self%errors, pieces)
      call memory%take(self%distances, pieces)
      call memory%take(self%values, pieces)
      call memory%take(self%in_use, pieces)
      call memory%take(self%slots, pieces)
      call memory%take(self%sides, pieces)
      call memory%take(self%ages, pieces)
   end subroutine lay_out

   !> The values at the trial point, and the cut of whichever of f and h decides there.
   subroutine take_sample(self, run, options, is_centre, point)
      class(improvement), intent(in) :: self
      class(run_state), intent(inout) :: run
      type(centres_options), intent(in) :: options
      logical, intent(in) :: is_centre  !! the point is the first centre
      type(sample), intent(out) :: point
      real(wp) :: h
      logical :: h_decides
      integer :: k, worst

      point = sample(huge(h), -huge(h), run%cuts%newest, 0)
      if (point%slot > 0) point%f = run%f
      worst = 0
      do k = 1, run%sizes%nonlinear
         h = excess_of(run, k, run%constraints(k))
         if (abs(h) < huge(h)) h = h/run%constraint_unit(k)
         if (h > point%h) worst = k
         point%h = max(point%h, h)
      end do
      if (worst == 0) return

      if (is_centre .or. self%s%centre%f == huge(h) &
          .or. (options%published == 0 .and. self%s%centre%h <= 0)) then
         h_decides = point%h > 0
      else
         h_decides = self%s%weight*point%h > point%f - self%s%centre%f
      end if
      if (.not. (h_decides .or. (point%slot == 0 .and. point%h > 0))) return
      point%slot = 0
      if (point%h == huge(h) .or. .not. all_finite(run%constraint_jacobian(:, worst))) return
      point%slot = run%constraint_cuts%least_useful()
      point%side = nearer_side(run, worst, run%constraints(worst))
      call run%constraint_cuts%put(point%slot, worst, run%evaluations, run%x, &
                                   run%constraints(worst), run%constraint_jacobian(:, worst))
   end subroutine take_sample

   !> The improvement function's value at the centre.
   pure real(wp) function excess(self)
      class(improvement), intent(in) :: self

      excess = self%s%weight*max(self%s%centre%h, 0.0_wp)
   end function excess

   type(cut_store) function store_of(run, side) result(cuts)
      class(run_state), intent(in) :: run
      integer, intent(in) :: side

      cuts = run%cuts
      if (side /= 0) cuts = run%constraint_cuts
   end function store_of

   !> What turns a cut in the store into one of the improvement function.
   pure real(wp) function factor_of(self, run, slot, side) result(factor)
      class(improvement), intent(in) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: slot, side

      factor = 1
      if (side == 0) return
      factor = side*self%s%weight/run%constraint_unit(run%constraint_cuts%owners(slot))
   end function factor_of

   !> A cut's estimate at x of f, or of weight*h.
   pure real(wp) function linearization(self, run, slot, side, x) result(value)
      class(improvement), intent(in) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: slot, side
      real(wp), contiguous, intent(in) :: x(:)

      if (side == 0) then
         value = run%cuts%value_at(slot, x)
      else
         value = self%factor_of(run, slot, side) &
                 *(run%constraint_cuts%value_at(slot, x) &
                   - limit_of(run, run%constraint_cuts%owners(slot), side))
      end if
   end function linearization

   real(wp) function slope_of(self, run, point, direction) result(slope)
      class(improvement), intent(in) :: self
      class(run_state), intent(in) :: run
      type(sample), intent(in) :: point
      real(wp), contiguous, intent(in) :: direction(:)
      type(cut_store) :: cuts

      cuts = store_of(run, point%side)
      slope = self%factor_of(run, point%slot, point%side) &
              *dot(cuts%subgradients(:, point%slot), direction)
   end function slope_of

   !> How far the cut of one point misses its own function at another, whose place is x.
   pure real(wp) function own_error(self, run, point, other, x) result(error)
      class(improvement), intent(in) :: self
      class(run_state), intent(in) :: run
      type(sample), intent(in) :: point, other
      real(wp), contiguous, intent(in) :: x(:)

      error = other%f
      if (point%side /= 0) error = self%s%weight*other%h
      error = abs(error - self%linearization(run, point%slot, point%side, x))
   end function own_error

   !> The point's cut lies above its own function at the centre. Whether one of f can do so, other
   !! than by its errors, is for the test to say.
   pure logical function overestimates(self, run, point)
      class(improvement), intent(in) :: self
      type(tested_run), intent(in) :: run
      type(sample), intent(in) :: point

      overestimates = point%slot == 0
      if (overestimates) return
      if (point%side == 0 .and. (run%limits%is_noisy .or. .not. run%limits%is_nonconvex)) return
      overestimates = self%linearization(run, point%slot, point%side, self%x) &
                      > merge(self%s%centre%f, self%s%weight*self%s%centre%h, point%side == 0)
   end function overestimates

   !> How far a cut misses the improvement function at the centre: (2.3) of the paper.
   pure real(wp) function error_of(self, run, slot, side) result(error)
      class(improvement), intent(in) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: slot, side

      error = self%linearization(run, slot, side, self%x)
      if (side == 0) then
         error = abs(self%s%centre%f - error) + self%excess()
      else
         error = abs(self%excess() - error)
      end if
   end function error_of

   !> A point's cut joins the bundle, if need be in place of the oldest.
   subroutine add(self, run, space, qp, point)
      class(improvement), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(centres_space), intent(inout) :: space
      type(qp_solver), intent(inout) :: qp
      type(sample), intent(in) :: point
      integer :: j

      if (point%slot == 0) return
      if (any(self%slots == point%slot .and. (self%sides == 0 .eqv. point%side == 0))) return
      j = aggregate + minloc(self%ages(aggregate + 1:aggregate + self%s%room), 1)
      self%s%clock = self%s%clock + 1
      self%ages(j) = self%s%clock
      self%slots(j) = point%slot
      self%sides(j) = point%side
      self%in_use(j) = upper_side
      call load(self, run, j)
      call measure(self, run, space, j)
      call space%note_cut(self%gradients(:, j))
      call piece_changed(qp, j)
   end subroutine add

   subroutine load(self, run, j)
      type(improvement), intent(inout) :: self
      class(run_state), intent(in) :: run
      integer, intent(in) :: j
      type(cut_store) :: cuts

      cuts = store_of(run, self%sides(j))
      call copy(cuts%subgradients(:, self%slots(j)), self%gradients(:, j))
      self%gradients(:, j) = self%factor_of(run, self%slots(j), self%sides(j))*self%gradients(:, j)
   end subroutine load

   subroutine measure(self, run, space, j)
      type(improvement), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(centres_space), intent(in) :: space
      integer, intent(in) :: j
      type(cut_store) :: cuts

      cuts = store_of(run, self%sides(j))
      self%errors(j) = self%error_of(run, self%slots(j), self%sides(j))
      self%distances(j) = sqrt(sum((cuts%points(:, self%slots(j)) - self%x)**2/space%squared_units))
      ! A cut of f says nothing about a centre at which f is undefined.
      self%in_use(j) = merge(no_side, upper_side, &
                             self%sides(j) == 0 .and. self%s%centre%f == huge(1.0_wp))
   end subroutine measure

   subroutine drop_oldest(self)
      class(improvement), intent(inout) :: self
      integer :: j

      j = minloc(self%ages, 1, self%slots > 0)
      if (j == 0) return
      self%slots(j) = 0
      self%ages(j) = 0
      self%in_use(j) = no_side
   end subroutine drop_oldest

   !> Keep the store from overwriting the bundle's cuts, the centre's and those of `points`.
   subroutine keep_in_store(self, run, points)
      class(improvement), intent(in) :: self
      class(run_state), intent(inout) :: run
      type(sample), intent(in) :: points(:)
      integer :: j

      do j = 1, size(self%slots)
         call keep(self%slots(j), self%sides(j))
      end do
      do j = 1, size(points)
         call keep(points(j)%slot, points(j)%side)
      end do
      call keep(self%s%centre%slot, self%s%centre%side)

   contains

      subroutine keep(slot, side)
         integer, intent(in) :: slot, side

         if (slot > 0 .and. side == 0) run%cuts%stamps(slot) = run%evaluations + 1
         if (slot > 0 .and. side /= 0) run%constraint_cuts%stamps(slot) = run%evaluations + 1
      end subroutine keep

   end subroutine keep_in_store

   subroutine move_centre(self, run, space, point, x)
      class(improvement), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(centres_space), intent(in) :: space
      type(sample), intent(in) :: point
      real(wp), contiguous, intent(in) :: x(:)
      real(wp) :: change
      integer :: j

      do j = 1, size(x)
         self%work(j) = x(j) - self%x(j)
      end do
      change = -self%excess() - dot(self%gradients(:, aggregate), self%work)
      if (self%s%aggregate_share > 0) then
         change = change + self%s%aggregate_share*(point%f - self%s%centre%f)
      end if
      self%s%centre = point
      call copy(x, self%x)
      self%errors(aggregate) = abs(self%errors(aggregate) + change + self%excess())
      self%distances(aggregate) = self%distances(aggregate) + space%length(self%work)
      if (.not. is_finite(self%errors(aggregate))) self%in_use(aggregate) = no_side
      do j = aggregate + 1, size(self%slots)
         if (self%slots(j) > 0) call measure(self, run, space, j)
      end do
   end subroutine move_centre

   !> The weight or the variables' units have changed.
   subroutine remeasure(self, run, space)
      class(improvement), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(centres_space), intent(in) :: space
      integer :: j

      do j = aggregate + 1, size(self%slots)
         if (self%slots(j) == 0) cycle
         call load(self, run, j)
         call measure(self, run, space, j)
      end do
   end subroutine remeasure

   subroutine set_values(self, options, scale)
      class(improvement), intent(inout) :: self
      type(centres_options), intent(in) :: options
      real(wp), intent(in) :: scale  !! of the metric
      integer :: j

      self%values = 0
      if (options%simplified /= 0) return
      do j = 1, size(self%values)
         if (self%in_use(j) == no_side) cycle
         self%values(j) = -max(self%errors(j), options%locality*self%distances(j)**2/scale)
      end do
      ! The paper gives the aggregate the mean error of the cuts.
      if (options%published /= 0) then
         self%values(aggregate) = sum(self%values(aggregate + 1:))/max(count(self%slots > 0), 1)
      end if
   end subroutine set_values

   !> The total weight of the cuts of f.
   pure real(wp) function share_of_f(self, weights) result(share)
      class(improvement), intent(in) :: self
      real(wp), intent(in) :: weights(:)

      share = weights(aggregate)*self%s%aggregate_share &
              + sum(weights(aggregate + 1:), self%sides(aggregate + 1:) == 0)
   end function share_of_f

   !> The weighted pieces become the aggregate.
   subroutine form_aggregate(self, qp, rejuvenate)
      class(improvement), intent(inout) :: self
      type(qp_solver), intent(inout) :: qp
      logical, intent(in) :: rejuvenate  !! the cuts that have weight count as new

      self%s%aggregate_share = self%share_of_f(qp%weights)
      self%errors(aggregate) = sum(qp%weights*self%errors, qp%weights /= 0)
      self%distances(aggregate) = sum(qp%weights*self%distances, qp%weights /= 0)
      call multiply(self%gradients, qp%weights, self%work)
      call copy(self%work, self%gradients(:, aggregate))
      self%in_use(aggregate) = upper_side
      call piece_changed(qp, aggregate)
      if (rejuvenate) where (qp%weights > 0 .and. self%slots > 0) self%ages = self%s%clock
   end subroutine form_aggregate

end module nonsmooth_centres_improvement
