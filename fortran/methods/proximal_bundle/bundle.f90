!> The cuts of PBUN and PNEW, each kept as its value, gradient and distance at the centre.
!!
!! In PNEW a cut is a quadratic, with a matrix and a damping factor. A cut stays in its slot, so
!! that the QP's cached products stay valid; `ages` gives the order that the published rules need.
module nonsmooth_bundle
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: add_scaled, copy, dot, norm
   use nonsmooth_line_search, only: step_taken
   use nonsmooth_proximal_constants, only: most_quadratic_null_steps
   use nonsmooth_qp, only: qp_solver, metric_changed, no_side, piece_changed, upper_side
   use nonsmooth_symmetric, only: multiply_packed, packed_size
   implicit none
   private
   public :: bundle, aggregate_slot

   integer, parameter :: aggregate_slot = 1  !! under the published rules

   type :: bundle_scalars
      integer :: used  !! no later slot has held a cut
      integer :: clock  !! the age of the newest cut
      integer :: newest
      integer :: anchor  !! the cut taken at the last point that was a centre, or 0
      real(wp) :: f  !! at the centre
   end type bundle_scalars

   type :: bundle
      integer :: capacity = 0
      logical :: is_quadratic = .false.
      type(bundle_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: gradients(:, :) => null(), values(:) => null()
      real(wp), pointer, contiguous :: distances(:) => null()  !! bounds, by the path since
      real(wp), pointer, contiguous :: norms(:) => null()  !! of the subgradients as evaluated
      real(wp), pointer, contiguous :: matrices(:, :) => null()  !! packed
      real(wp), pointer, contiguous :: damping(:) => null()
      integer, pointer, contiguous :: sides(:) => null()  !! no_side: the slot is free
      integer, pointer, contiguous :: ages(:) => null()  !! the oldest cut has the lowest
      real(wp), pointer, contiguous :: image(:) => null()  !! scratch: a matrix times d
      type(qp_solver) :: qp  !! its solution is the last direction
   contains
      procedure, non_overridable :: lay_out, clear, add_cut, transport, free_slot, oldest
      procedure, non_overridable :: combine_matrices, take_aggregate, merge_cuts
   end type bundle

contains

   subroutine lay_out(self, memory, n, capacity, rows, bounded, is_quadratic)
      class(bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, capacity, rows
      logical, intent(in) :: bounded, is_quadratic

      self%capacity = capacity
      self%is_quadratic = is_quadratic
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%gradients, n, capacity, unset=.true.)
      call memory%take(self%values, capacity)
      call memory%take(self%distances, capacity)
      call memory%take(self%norms, capacity)
      call memory%take(self%matrices, packed_size(merge(n, 0, is_quadratic)), capacity, &
                       unset=.true.)
      call memory%take(self%damping, capacity)
      call memory%take(self%sides, capacity)
      call memory%take(self%ages, capacity)
      call memory%take(self%image, n)
      call self%qp%lay_out(memory, n, capacity, rows, bounded, cache_gram=capacity <= 4*n + 32)
   end subroutine lay_out

   subroutine clear(self)
      class(bundle), intent(inout) :: self

      self%s = bundle_scalars(used=0, clock=0, newest=0, anchor=0, f=0)
      self%sides = no_side
   end subroutine clear

   !> The first slot without a cut, or 0.
   pure integer function free_slot(self)
      class(bundle), intent(in) :: self

      free_slot = findloc(self%sides, no_side, 1)
   end function free_slot

   !> The oldest of the cuts that `among` marks, or 0.
   pure integer function oldest(self, among)
      class(bundle), intent(in) :: self
      logical, intent(in) :: among(:)

      oldest = minloc(self%ages(:size(among)), 1, among .and. self%sides(:size(among)) /= no_side)
   end function oldest

   !> Put the cut from the last trial point into a slot. It must come after `transport`.
   subroutine add_cut(self, slot, step, length, g, matrix)
      class(bundle), intent(inout) :: self
      integer, intent(in) :: slot
      type(step_taken), intent(in) :: step
      real(wp), intent(in) :: length  !! of d
      real(wp), contiguous, intent(in) :: g(:), matrix(:)
      real(wp) :: offset, rise

      offset = step%t_right - step%t_left
      call occupy(self, slot)
      self%s%clock = self%s%clock + 1
      self%s%newest = slot
      self%s%f = step%f
      self%ages(slot) = self%s%clock
      call copy(g, self%gradients(:, slot))
      self%values(slot) = step%cut_value()
      self%distances(slot) = abs(offset)*length
      self%norms(slot) = norm(g)
      if (step%is_centred()) self%s%anchor = slot
      if (.not. self%is_quadratic) return

      call copy(matrix, self%matrices(:, slot))
      if (step%is_centred()) return
      self%damping(slot) = 0
      if (step%null_steps > most_quadratic_null_steps) return
      call multiply_packed(matrix, self%qp%direction, self%image)
      rise = offset**2*dot(self%qp%direction, self%image)/2
      self%damping(slot) = damping_factor(step%f, self%values(slot), rise)
      self%values(slot) = self%values(slot) + self%damping(slot)*rise
      call add_scaled(-self%damping(slot)*offset, self%image, self%gradients(:, slot))
   end subroutine add_cut

   subroutine occupy(self, slot)
      type(bundle), intent(inout) :: self
      integer, intent(in) :: slot

      call piece_changed(self%qp, slot)
      self%s%used = max(self%s%used, slot)
      if (self%s%anchor == slot) self%s%anchor = 0
      self%sides(slot) = upper_side
      self%damping(slot) = 1
   end subroutine occupy

   !> A quadratic term may not lift a cut above the centre's value f.
   pure real(wp) function damping_factor(f, linear_value, rise) result(factor)
      real(wp), intent(in) :: f, linear_value, rise

      factor = 1
      if (rise > 0 .and. linear_value + rise > f) factor = max(0.0_wp, (f - linear_value)/rise)
   end function damping_factor

   !> Carry the cuts to the new centre. After a null step there is nothing to do.
   subroutine transport(self, step, length)
      class(bundle), intent(inout) :: self
      type(step_taken), intent(in) :: step
      real(wp), intent(in) :: length  !! of d
      real(wp) :: t, rise, linear_value
      integer :: j

      t = step%t_left
      if (t == 0) return
      call move_along(self%s%used, self%sides, self%qp%slopes, self%values, self%distances)
      if (.not. self%is_quadratic) return
      do j = 1, self%s%used
         if (self%sides(j) == no_side .or. self%damping(j) == 0) cycle
         call multiply_packed(self%matrices(:, j), self%qp%direction, self%image)
         rise = t**2*dot(self%qp%direction, self%image)/2
         linear_value = self%values(j)
         self%values(j) = linear_value + self%damping(j)*rise
         if (j == self%s%anchor .and. step%is_centred()) then
            self%damping(j) = damping_factor(step%f, linear_value, rise)
         end if
         call add_scaled(self%damping(j)*t, self%image, self%gradients(:, j))
      end do
      call metric_changed(self%qp)

   contains

      pure subroutine move_along(m, sides, slopes, values, distances)
         integer, intent(in) :: m, sides(m)
         real(wp), intent(in) :: slopes(m)
         real(wp), intent(inout) :: values(m), distances(m)
         integer :: j

         do j = 1, m
            if (sides(j) == no_side) cycle
            values(j) = values(j) + t*slopes(j)
            distances(j) = distances(j) + t*length
         end do
      end subroutine move_along

   end subroutine transport

   !> The mean of the damped matrices, with the weights of the last subproblem.
   subroutine combine_matrices(self, matrix)
      class(bundle), intent(in) :: self
      real(wp), contiguous, intent(out) :: matrix(:)
      real(wp) :: share
      integer :: j

      matrix = 0
      do j = 1, self%s%used
         share = self%qp%weights(j)*self%damping(j)
         if (share /= 0) call add_scaled(share, self%matrices(:, j), matrix)
      end do
   end subroutine combine_matrices

   !> Make the last subproblem's aggregate the oldest cut. It has the normals of the active
   !! constraints in its gradient, as published, though it need not then lie below f.
   subroutine take_aggregate(self, value, distance, matrix)
      class(bundle), intent(inout) :: self
      real(wp), intent(in) :: value, distance
      real(wp), contiguous, intent(in) :: matrix(:)

      call occupy(self, aggregate_slot)
      self%ages(aggregate_slot) = 0
      call copy(self%qp%aggregate, self%gradients(:, aggregate_slot))
      self%qp%slopes(aggregate_slot) = dot(self%qp%aggregate, self%qp%direction)
      self%values(aggregate_slot) = value
      self%distances(aggregate_slot) = distance
      self%norms(aggregate_slot) = 0
      call copy(matrix, self%matrices(:, aggregate_slot))
   end subroutine take_aggregate

   !> Cut `into` becomes (1 - share) times itself plus `share` times cut `from`, which leaves.
   subroutine merge_cuts(self, into, from, share)
      class(bundle), intent(inout) :: self
      integer, intent(in) :: into, from
      real(wp), intent(in) :: share

      self%gradients(:, into) = (1 - share)*self%gradients(:, into)
      call add_scaled(share, self%gradients(:, from), self%gradients(:, into))
      self%matrices(:, into) = (1 - share)*self%damping(into)*self%matrices(:, into)
      call add_scaled(share*self%damping(from), self%matrices(:, from), self%matrices(:, into))
      self%values(into) = (1 - share)*self%values(into) + share*self%values(from)
      self%distances(into) = (1 - share)*self%distances(into) + share*self%distances(from)
      self%qp%slopes(into) = (1 - share)*self%qp%slopes(into) + share*self%qp%slopes(from)
      call occupy(self, into)
      self%sides(from) = no_side
   end subroutine merge_cuts

end module nonsmooth_bundle
