!> The upkeep of the bundle as published: an aggregate cut renewed in every iteration, the oldest
!! cut dropped, a cold QP, and absolute tolerances. The published tables depend on all of these.
module nonsmooth_published_bundle
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_bundle, only: aggregate_slot, bundle
   use nonsmooth_direction, only: subproblem
   use nonsmooth_kernels, only: copy, dot
   use nonsmooth_line_search, only: step_taken
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_proximal_constants, only: error_weights, least_f, least_pivot_share
   use nonsmooth_qp, only: qp_settings, give_column, lower_side, metric_changed, no_side, &
                           upper_side
   use nonsmooth_symmetric, only: factorize_modified, multiply_packed, packed_size, &
                                  unpack_symmetric
   implicit none
   private
   public :: published_bundle, bundle_rules

   type :: bundle_rules
      real(wp) :: locality = 0  !! ETA
      integer :: exponent = 2  !! of the distance in the locality measure
      logical :: tests_by_weight = .false.  !! the optimality test of MET = 1 and 2
      real(wp) :: tolf = 0, tolg = 0
      real(wp) :: least_pivot = least_pivot_share  !! ETA2
      type(qp_settings) :: qp = qp_settings(published=.true.)
   end type bundle_rules

   type :: published_bundle
      type(bundle) :: cuts
      type(subproblem) :: direction
      type(bundle_rules), pointer :: rules => null()
      real(wp), pointer :: last_change => null()  !! the latest relative change of f that was not 0
      real(wp), pointer, contiguous :: matrix(:) => null()  !! the aggregate matrix W, packed
   contains
      procedure, non_overridable :: lay_out, begin, find_direction, follow_step, is_optimal, restart
      procedure, non_overridable :: keep_to_bounds, predicts_no_decrease
   end type published_bundle

contains

   subroutine lay_out(self, memory, n, capacity, rows, bounded, is_quadratic)
      class(published_bundle), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, capacity, rows
      logical, intent(in) :: bounded, is_quadratic

      call c_f_pointer(memory%record(storage_size(self%rules)), self%rules)
      call memory%take(self%last_change, "last_change")
      call memory%take(self%matrix, packed_size(merge(n, 0, is_quadratic)))
      call self%cuts%lay_out(memory, n, capacity, rows, bounded, is_quadratic)
      call self%direction%lay_out(memory, self%cuts, rows)
   end subroutine lay_out

   !> The first bundle. Its aggregate has the value 0, as published: the other cut dominates it.
   subroutine begin(self, f, g, hessian)
      class(published_bundle), intent(inout) :: self
      real(wp), intent(in) :: f
      real(wp), contiguous, intent(in) :: g(:), hessian(:)

      call self%cuts%clear()
      call copy(g, self%cuts%qp%aggregate)
      call copy(hessian, self%matrix)
      call self%cuts%take_aggregate(0.0_wp, 0.0_wp, hessian)
      call self%cuts%add_cut(aggregate_slot + 1, step_taken(f=f, trial_f=f), 0.0_wp, g, hessian)
      self%last_change = 1
      self%direction%s%weight = 1
   end subroutine begin

   !> Cuts from afar can make p vanish where f is still falling. The oldest active ones then go.
   subroutine find_direction(self, region, x, f_before)
      class(published_bundle), intent(inout) :: self
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, target, intent(in) :: x(:)
      real(wp), intent(in) :: f_before  !! at the centre before the last search
      real(wp) :: change, vanishing
      integer :: round, struck

      associate (cuts => self%cuts, rules => self%rules, m => self%cuts%s%used)
         change = abs(f_before - cuts%s%f)/max(abs(cuts%s%f), 1.0_wp)
         if (change /= 0) self%last_change = change
         vanishing = rules%tolg**2*longest_subgradient(m, cuts%norms, cuts%sides)
         if (self%last_change <= rules%tolf .or. change > 1) vanishing = 0
         if (cuts%is_quadratic) then
            call unpack_symmetric(self%matrix, self%direction%factors)
            call factorize_modified(self%direction%factors, rules%least_pivot)
            call metric_changed(cuts%qp)
         end if
         call self%direction%pose(cuts, region, x, rules%locality, rules%exponent)
         do round = 1, m
            call self%direction%solve(cuts, rules%qp)
            if (.not. self%direction%s%solved) return
            if (.not. self%direction%s%aggregate_norm < vanishing) exit
            struck = cuts%oldest(cuts%qp%active(:m) /= 0)
            if (struck == cuts%s%newest) exit
            cuts%sides(struck) = no_side
         end do
         if (cuts%is_quadratic) call cuts%combine_matrices(self%matrix)
      end associate
   end subroutine find_direction

   pure real(wp) function longest_subgradient(m, norms, sides) result(longest)
      integer, intent(in) :: m, sides(m)
      real(wp), intent(in) :: norms(m)
      integer :: j

      longest = 0
      do j = 1, m
         if (sides(j) /= no_side) longest = max(longest, norms(j))
      end do
   end function longest_subgradient

   !> The QP meets the bounds only within its tolerance, and its rounding leaves a small step along
   !! those that are active. A search along that remainder could find nothing.
   subroutine keep_to_bounds(self, region, x)
      class(published_bundle), intent(inout) :: self
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, intent(in) :: x(:)
      integer :: i, held

      associate (qp => self%cuts%qp, d => self%cuts%qp%direction)
         do i = 1, size(x)
            held = qp%active(qp%bound_item(i))
            d(i) = min(max(d(i), region%lower(i) - x(i)), region%upper(i) - x(i))
            if (held == lower_side) d(i) = region%lower(i) - x(i)
            if (held == upper_side) d(i) = region%upper(i) - x(i)
         end do
         if (all(d == 0)) self%direction%s%length = 0
      end associate
   end subroutine keep_to_bounds

   !> The last subproblem's model falls by no more than TOLF.
   pure logical function predicts_no_decrease(self)
      class(published_bundle), intent(in) :: self

      predicts_no_decrease = -self%cuts%qp%s%level &
                             <= self%rules%tolf*max(abs(self%cuts%s%f), 1.0_wp)
   end function predicts_no_decrease

   !> Renew the aggregate, carry the bundle to the new centre, and add the last trial's cut.
   subroutine follow_step(self, step, g, hessian)
      class(published_bundle), intent(inout) :: self
      type(step_taken), intent(in) :: step
      real(wp), contiguous, intent(in) :: g(:), hessian(:)
      integer :: slot

      associate (cuts => self%cuts, s => self%direction%s)
         call cuts%take_aggregate(s%aggregate_value + extrapolation(self, step%t_left), &
                                  s%aggregate_distance, self%matrix)
         if (cuts%qp%caches_gram .and. size(cuts%qp%columns) == cuts%capacity &
             .and. .not. cuts%is_quadratic) call reuse_slopes(self)
         slot = cuts%free_slot()
         if (slot == 0) slot = aggregate_slot + minloc(cuts%ages(aggregate_slot + 1:), 1)
         cuts%sides(slot) = no_side
         call cuts%transport(step, s%length)
         call cuts%add_cut(slot, step, s%length, g, hessian)
         s%aggregate_value = cuts%values(aggregate_slot)
         s%aggregate_distance = cuts%distances(aggregate_slot)
      end associate
   end subroutine follow_step

   !> In PBUN d = -p/u, so the slopes are the new aggregate's column of the Gram matrix.
   subroutine reuse_slopes(self)
      type(published_bundle), intent(inout) :: self

      associate (qp => self%cuts%qp)
         call give_column(qp, aggregate_slot, qp%slopes(:self%cuts%s%used), &
                          factor=-self%direction%s%weight_used)
      end associate
   end subroutine reuse_slopes

   !> PNEW carries the aggregate's curvature along d beyond its change, by the old one's weight.
   real(wp) function extrapolation(self, t)
      type(published_bundle), intent(inout) :: self
      real(wp), intent(in) :: t

      extrapolation = 0
      if (.not. self%cuts%is_quadratic .or. t == 0) return
      associate (d => self%cuts%qp%direction, image => self%cuts%image)
         call multiply_packed(self%matrix, d, image)
         extrapolation = dot(d, image)
         call multiply_packed(self%cuts%matrices(:, aggregate_slot), d, image)
         extrapolation = self%cuts%qp%weights(aggregate_slot)*t**2*(extrapolation - dot(d, image))/2
      end associate
   end function extrapolation

   !> The test behind ITERM = 4, on the last direction and its aggregate at the present centre.
   pure logical function is_optimal(self)
      class(published_bundle), intent(in) :: self
      real(wp) :: measure, error

      associate (s => self%direction%s, f => self%cuts%s%f)
         error = abs(s%aggregate_value - f)
         if (self%rules%tests_by_weight) then
            measure = (s%weight*s%length)**2/2 &
                      + error_weights(1)*max(error, s%aggregate_distance**2) &
                      /(abs(f) + least_f)
         else
            measure = s%aggregate_norm*s%length/2 &
                      + error_weights(2)*max(error, self%rules%locality*s%aggregate_distance**2) &
                      /(abs(f) + least_f)
         end if
      end associate
      is_optimal = measure <= self%rules%tolg
   end function is_optimal

   !> After a direction that is of no use: the newest cut alone, and in PNEW the unit matrix.
   subroutine restart(self)
      class(published_bundle), intent(inout) :: self
      integer :: i

      self%cuts%sides(:self%cuts%s%newest - 1) = no_side
      self%cuts%sides(self%cuts%s%newest + 1:) = no_side
      if (.not. self%cuts%is_quadratic) return
      self%matrix = 0
      do i = 1, self%cuts%qp%n
         self%matrix(packed_size(i)) = 1
      end do
   end subroutine restart

end module nonsmooth_published_bundle
