!> The one test behind `success`: weighted cuts from near the best point cancel. That is Goldstein
!! stationarity, and for a convex f their aggregate is an epsilon-subgradient.
!!
!! It uses the points, the values and the subgradients, and nothing of a method's metric.
module nonsmooth_stationarity
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_concavity, only: compare_all_cuts
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_feasibility, only: constraint_forces, limit_of, multipliers_are_sound
   use nonsmooth_kernels, only: add_scaled, largest_offset, multiply
   use nonsmooth_moments, only: subgradient_moments
   use nonsmooth_policy, only: affords_moments, affords_probes, asks_proof
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: by_zero, error_measure, radius_measure, scales, slope_measure
   use nonsmooth_termination_constants, only: force_share, hidden_slope, least_imbalance, &
   zero_credit
   implicit none
   private
   public :: stationarity_test, cut_error, constraint_error, cut_radius, get_residual
   public :: no_evidence

   !> What stands behind a success, beyond the three measures. Python has the same numbers.
   integer, parameter :: no_evidence = 0, by_stationarity = 1, by_checks = 2, by_proof = 3

   type :: test_scalars
      integer :: searched  !! the best point, by its source, around which no valley was found
      integer :: search_evidence
      logical :: asks_balance  !! a search has failed, so the slopes must cancel as far as it asks
   end type test_scalars

   !> The outcome of the last test.
   type :: stationarity_test
      type(test_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: measures(:) => null()
      !> The largest share of a variable's weighted slopes that is left in the residual.
      real(wp), pointer :: imbalance => null(), most_imbalance => null()
      integer, pointer :: evidence => null()  !! of the last test in full
      type(subgradient_moments) :: moments
   contains
      procedure, non_overridable :: lay_out, apply, note_search, may_ask_balance
   end type stationarity_test

contains

   subroutine lay_out(self, memory, run)
      class(stationarity_test), intent(inout) :: self
      type(arena), intent(inout) :: memory
      class(run_state), intent(in) :: run

      call memory%take(self%measures, 3, "measures")
      call memory%take(self%imbalance, "imbalance")
      call memory%take(self%most_imbalance, "imbalance_limit")
      call memory%take(self%evidence, "evidence")
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%moments%lay_out(memory, run%sizes%n, &
                                affords_moments(run%sizes%n) .and. .not. run%needs%is_lean)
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
                  .and. scale%is_uninformative == 0 .and. .not. scale%s%has_run_away
         if (in_full) call weigh_evidence(self, run, scale, residual, passed)
         ! Far cuts count only for a convex f.
         if (run%needs%watches_concavity .or. .not. passed) return
         if (radius > scale%radius_limit(.true.)) call compare_all_cuts(scale, run)
         passed = radius <= scale%limits(radius_measure)
      end associate
   end subroutine apply

   !> A small slope may run down a long valley that no axis follows. Slopes that cancel to their
   !! last digits exclude that, whatever the variables are. With many variables a search may stand
   !! in for them. While that is missing the test passes without evidence, which is not yet a
   !! success.
   subroutine weigh_evidence(self, run, scale, residual, passed)
      type(stationarity_test), intent(inout) :: self
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(in) :: residual(:)
      logical, intent(inout) :: passed
      real(wp), allocatable :: slopes(:)
      real(wp) :: limit

      allocate (slopes(run%sizes%n))
      call get_slopes(run, scale, 1.0_wp, slopes)
      if (asks_proof(run%sizes%n) .or. self%s%asks_balance) then
         slopes(:) = slopes + force_share*constraint_forces(run)
      end if
      self%imbalance = min(maxval(abs(residual)/max(slopes, tiny(eps))), 1.0_wp)
      limit = least_imbalance
      ! Where f is 0 all along a ray, each cut falls along it by as much as its own value.
      if (scale%limited_by == by_zero .and. scale%height(run) > zero_credit*scale%tolerance) then
         limit = zero_credit*limit
      end if
      self%most_imbalance = merge(hidden_slope/run%sizes%n, 1.0_wp, self%s%asks_balance)
      if (asks_proof(run%sizes%n)) self%most_imbalance = limit
      if (run%needs%has_exact_model) then
         self%most_imbalance = 1
         passed = passed .and. run%model_decrease <= scale%limits(error_measure)
         self%s%searched = merge(run%best_source, 0, passed)
         self%s%search_evidence = by_checks
      end if
      passed = passed .and. self%imbalance <= self%most_imbalance
      if (passed) passed = multipliers_are_sound(run, scale%x_scale, scale%limits(slope_measure))

      self%evidence = no_evidence
      if (.not. passed) return
      if (self%s%searched == run%best_source) self%evidence = self%s%search_evidence
      if (self%imbalance <= limit) self%evidence = by_proof
   end subroutine weigh_evidence

   !> The verification's probes follow a valley in any variables, though at a far greater cost. So
   !! they are the last resort of a search that has failed.
   pure logical function may_ask_balance(self, run)
      class(stationarity_test), intent(in) :: self
      class(run_state), intent(in) :: run

      may_ask_balance = affords_probes(run%sizes%n) .and. .not. self%s%asks_balance
   end function may_ask_balance

   !> No valley was found around the best point.
   subroutine note_search(self, run, is_complete)
      class(stationarity_test), intent(inout) :: self
      class(run_state), intent(in) :: run
      logical, intent(in) :: is_complete

      self%s%searched = run%best_source
      self%s%search_evidence = merge(by_checks, by_stationarity, &
                                     is_complete .and. self%moments%is_kept)
   end subroutine note_search

   !> The weighted sizes of each variable's slopes, plus the slope that changes f by a share of its
   !! unit over the variable's.
   pure subroutine get_slopes(run, scale, share, slopes)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(in) :: share
      real(wp), intent(out) :: slopes(:)
      integer :: j

      slopes = share*scale%f_scale/scale%x_scale
      do j = 1, run%cuts%count
         if (run%cuts%weights(j) == 0) cycle
         slopes = slopes + run%cuts%weights(j)*abs(run%cuts%subgradients(:, j))
      end do
   end subroutine get_slopes

   !> Of the weights and multipliers that the run holds.
   subroutine get_residual(run, scale, residual, aggregate, slopes)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), contiguous, intent(out) :: residual(:)
      real(wp), contiguous, intent(out) :: aggregate(:)  !! that without the bounds and rows
      real(wp), intent(out) :: slopes(:)  !! the usual size of each variable's
      integer :: j

      call get_slopes(run, scale, 1.0_wp/run%sizes%n, slopes)
      call multiply(run%cuts%subgradients(:, :run%cuts%count), run%cuts%weights(:run%cuts%count), &
                    aggregate)
      associate (cuts => run%constraint_cuts)
         do j = 1, cuts%count
            if (cuts%weights(j) == 0) cycle
            call add_scaled(cuts%weights(j), cuts%subgradients(:, j), aggregate)
            slopes = slopes + abs(cuts%weights(j)*cuts%subgradients(:, j))
         end do
      end associate
      residual = aggregate
      if (run%region%bounded) residual = residual + run%bound_multipliers
      call run%region%add_rows(run%row_multipliers, residual)
   end subroutine get_residual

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
