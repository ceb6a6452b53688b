!> The one test behind `success`: weighted cuts from near the best point cancel.
!!
!! It uses the points, the values and the subgradients, and nothing of a method's metric.
module nonsmooth_stationarity
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_concavity, only: compare_all_cuts
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_feasibility, only: constraint_forces, limit_of, multipliers_are_sound
   use nonsmooth_kernels, only: add_scaled, largest_offset
   use nonsmooth_policy, only: affords_proof, imbalance_limit
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: by_zero, error_measure, radius_measure, scales, slope_measure
   use nonsmooth_termination_constants, only: force_share, zero_credit
   use nonsmooth_valley, only: valley_watch
   implicit none
   private
   public :: stationarity_test, cut_error, constraint_error, cut_radius

   !> The outcome of the last test.
   type :: stationarity_test
      real(wp), pointer, contiguous :: measures(:) => null()
      !> The largest share of a variable's weighted slopes that is left in the residual.
      real(wp), pointer :: imbalance => null(), most_imbalance => null()
      type(valley_watch) :: valleys
   contains
      procedure, non_overridable :: lay_out, apply
   end type stationarity_test

contains

   subroutine lay_out(self, memory)
      class(stationarity_test), intent(inout) :: self
      type(arena), intent(inout) :: memory

      call memory%take(self%measures, 3, "measures")
      call memory%take(self%imbalance, "imbalance")
      call memory%take(self%most_imbalance, "imbalance_limit")
   end subroutine lay_out

   !> How far a cut of f misses it at the best point, or may do so.
   pure real(wp) function cut_error(run, slot) result(error)
      class(run_state), intent(in) :: run
      integer, intent(in) :: slot

      error = error_at_height(run, slot, run%cuts%value_at(slot, run%best_x))
   end function cut_error

   pure real(wp) function error_at_height(run, slot, height) result(error)
      class(run_state), intent(in) :: run
      integer, intent(in) :: slot
      real(wp), intent(in) :: height  !! of the cut, at the best point

      error = max(abs(run%best_f - height), run%cuts%errors(slot))
   end function error_at_height

   !> How far a constraint's cut misses it at the best point, plus the room left on that side.
   pure real(wp) function constraint_error(run, slot, side) result(error)
      class(run_state), intent(in) :: run
      integer, intent(in) :: slot, side

      associate (k => run%constraint_cuts%owners(slot))
         error = abs(run%best_constraints(k) - run%constraint_cuts%value_at(slot, run%best_x)) &
                 + max(side*(limit_of(run, k, side) - run%best_constraints(k)), 0.0_wp)
      end associate
   end function constraint_error

   !> How far from the best point a cut was taken, in the variables' units.
   pure real(wp) function cut_radius(run, scale, cuts, slot) result(radius)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      type(cut_store), intent(in) :: cuts
      integer, intent(in) :: slot

      radius = largest_offset(run%sizes%n, cuts%points(:, slot), run%best_x, scale%x_scale) &
               + cuts%spreads(slot)
   end function cut_radius

   !> Measure the error, the slope and the radius of the weights and multipliers that the run holds.
   subroutine apply(self, run, scale, in_full, passed)
      class(stationarity_test), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(inout) :: scale
      logical, intent(in) :: in_full  !! the imbalance too
      logical, intent(out) :: passed
      real(wp), allocatable :: residual(:)  ! the Lagrangian's subgradient
      real(wp) :: heights(run%cuts%count), distances(run%cuts%count)
      integer :: j

      call scale%choose_x_scale(run)
      allocate (residual(run%sizes%n))
      call run%cuts%measure_weighted(run%best_x, scale%x_scale, residual, heights, distances)
      self%measures = 0
      associate (cuts => run%cuts, error => self%measures(error_measure), &
                 radius => self%measures(radius_measure))
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            error = error + cuts%weights(j)*error_at_height(run, j, heights(j))
            radius = radius + cuts%weights(j)*(distances(j) + cuts%spreads(j))
         end do
         call add_region(self, run, residual)
         call add_constraints(self, run, scale, residual)
         self%measures(slope_measure) = sum(abs(residual)*scale%x_scale)
         scale%s%far_extent = merge(radius, 0.0_wp, scale%trusts_far_cuts(run))
         call scale%set_extent(scale%s%extent)
         passed = all(self%measures <= scale%limits) .and. run%best_violation == 0 &
                  .and. abs(sum(cuts%weights(:cuts%count)) - 1) <= sqrt(eps) &
                  .and. scale%is_blind == 0 .and. .not. scale%s%has_run_away
         if (in_full) call weigh_imbalance(self, run, scale, residual)
         if (in_full) passed = passed .and. self%imbalance <= self%most_imbalance
         if (in_full .and. passed .and. self%most_imbalance < 1) then
            passed = multipliers_are_sound(run, scale%x_scale, scale%limits(slope_measure))
         end if
         self%valleys%s%is_seen = .false.
         if (in_full .and. passed .and. self%most_imbalance > imbalance_limit(1) &
             .and. scale%limited_by < by_zero .and. scale%least_error == 0) then
            call self%valleys%examine(run, residual)
            passed = .not. self%valleys%s%is_seen
         end if
         ! Far cuts count only for a convex f.
         if (run%needs%watches_concavity .or. .not. passed) return
         if (radius > scale%radius_limit(.true.)) call compare_all_cuts(scale, run)
         passed = radius <= scale%limits(radius_measure)
      end associate
   end subroutine apply

   !> A small slope may run down a long valley that no axis follows. Only slopes that cancel
   !! to their last digits exclude that, whatever the variables are.
   subroutine weigh_imbalance(self, run, scale, residual)
      type(stationarity_test), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(in) :: residual(:)
      real(wp), allocatable :: slopes(:)
      integer :: j

      allocate (slopes(run%sizes%n))
      slopes(:) = scale%f_scale/scale%x_scale
      if (affords_proof(run%sizes%n)) slopes(:) = slopes + force_share*constraint_forces(run)
      do j = 1, run%cuts%count
         if (run%cuts%weights(j) == 0) cycle
         slopes(:) = slopes + run%cuts%weights(j)*abs(run%cuts%subgradients(:, j))
      end do
      self%imbalance = min(maxval(abs(residual)/max(slopes, tiny(eps))), 1.0_wp)
      self%most_imbalance = imbalance_limit(run%sizes%n)
      ! Where f is 0 all along a ray, each cut falls along it by as much as its own value.
      if (scale%limited_by == by_zero .and. run%first_f > zero_credit*scale%tolerance) then
         self%most_imbalance = min(zero_credit*self%most_imbalance, sqrt(self%most_imbalance))
      end if
   end subroutine weigh_imbalance

   subroutine add_region(self, run, residual)
      type(stationarity_test), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), contiguous, intent(inout) :: residual(:)
      integer :: j

      associate (region => run%region, error => self%measures(error_measure))
         do j = 1, size(run%bound_multipliers)
            residual(j) = residual(j) + run%bound_multipliers(j)
            error = error + slackness(run%bound_multipliers(j), region%lower(j), run%best_x(j), &
                                      region%upper(j))
         end do
         call region%add_rows(run%row_multipliers, residual)
         do j = 1, region%rows
            error = error + slackness(run%row_multipliers(j), region%row_lower(j), &
                                      region%row_product(j, run%best_x), region%row_upper(j))
         end do
      end associate
   end subroutine add_region

   !> Their cuts' radii count by their shares in the residual, which are in the units of f.
   subroutine add_constraints(self, run, scale, residual)
      type(stationarity_test), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), contiguous, intent(inout) :: residual(:)
      real(wp) :: force, total, radii
      integer :: j

      total = 0
      radii = 0
      associate (cuts => run%constraint_cuts, error => self%measures(error_measure), &
                 radius => self%measures(radius_measure))
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            call add_scaled(cuts%weights(j), cuts%subgradients(:, j), residual)
            error = error + abs(cuts%weights(j)) &
                    *constraint_error(run, j, merge(1, -1, cuts%weights(j) > 0))
            force = abs(cuts%weights(j))*sum(abs(cuts%subgradients(:, j))*scale%x_scale)
            total = total + force
            radii = radii + force*cut_radius(run, scale, cuts, j)
         end do
         if (radii > 0) radius = radius + radii/max(total, scale%f_scale)
      end associate
   end subroutine add_constraints

   !> A multiplier times the room left to the limit that it belongs to.
   pure real(wp) function slackness(multiplier, lower, value, upper)
      real(wp), intent(in) :: multiplier, lower, value, upper

      slackness = 0
      if (multiplier == 0) return
      slackness = max(multiplier*(merge(upper, lower, multiplier > 0) - value), 0.0_wp)
   end function slackness

end module nonsmooth_stationarity
