!> The QP's steps from its last working set, with a refined solution.
module nonsmooth_qp_warm_solve
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_scaled
   use nonsmooth_metric, only: blocked_metric
   use nonsmooth_polyhedron, only: is_limit
   use nonsmooth_qp_bound_sweep, only: sweep_bounds
   use nonsmooth_qp_changes, only: metric_changed, suggest_row
   use nonsmooth_qp_entering, only: find_worst_piece, most_entries, sides_of, worst_constraint
   use nonsmooth_qp_products, only: count_pieces, direction_from_images, &
                                    direction_from_multipliers, form_aggregate, &
                                    form_direction, item_limits, &
                                    know_constraint_columns, slopes_from_direction, &
                                    slopes_from_gram, subtract_normals, working_slacks
   use nonsmooth_qp_published_solve, only: step_limit
   use nonsmooth_qp_shortlist, only: draw_up, listed_slopes, shortlist_length, worst_listed
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver, lower_side, &
                                 qp_failed, qp_inexact, qp_infeasible, upper_side
   use nonsmooth_qp_working_set, only: bring_in, clear, correct_multipliers, fitting_eta, &
                                       most_negative, piece_length, rebuild, remove, &
                                       restore_dual_feasibility, row_added, row_inconsistent, &
                                       start_with
   implicit none
   private
   public :: solve_warm

contains

   !> Steps on the Gram matrix as long as they find violated pieces; then steps on d itself, which
   !! is refined and checked against the data before it is accepted.
   subroutine solve_warm(qp, problem, settings, highest)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_row), intent(in) :: highest
      ! Added to the entries of a row that was violated only by rounding, to bar it until d moves.
      integer, parameter :: waiting = 2*most_entries
      type(qp_row) :: row
      logical :: by_gram, by_list, by_images, dual_feasible, any_waiting, is_consistent
      integer :: step, outcome
      integer, allocatable :: list(:)

      if (shortlist_length(qp, problem) > 0) allocate (list(shortlist_length(qp, problem)))
      by_list = .false.
      any_waiting = .false.
      qp%s%noise_of_d = 0
      qp%s%shift = -highest%slack
      call resume(qp, problem, highest)
      by_gram = qp%caches_gram
      do step = 1, step_limit(qp)
         if (is_interrupted(qp%n)) then
            qp%s%status = qp_failed
            return
         end if
         call balance_eta(qp, problem, highest)
         by_images = .false.
         if (by_gram) then
            call know_constraint_columns(qp, problem)
            call slopes_from_gram(qp, problem)
            row = violated_row(qp, problem, settings, eps*piece_length(qp)**2, pieces_only=.true.)
            by_gram = row%item /= 0
            if (.not. by_gram) call try_images(qp, problem, settings, row, by_images)
         end if
         if (by_list) then
            call direction_from_multipliers(qp, problem)
            call listed_slopes(qp, problem, list)
            row = violated_row(qp, problem, settings, eps*piece_length(qp)**2, .false., list)
            by_list = row%item /= 0
         end if
         if (.not. (by_gram .or. by_list .or. by_images)) then
            if (.not. associated(problem%gradients)) exit
            call form_direction(qp, problem)
            row = violated_row(qp, problem, settings, eps*piece_length(qp)**2, pieces_only=.false.)
            by_list = allocated(list) .and. row%item /= 0
            if (by_list) call draw_up(qp, problem, list)
         end if
         if (row%item == 0) then
            call refine(qp, problem, settings, highest, dual_feasible)
            if (.not. dual_feasible) cycle
            row = violated_row(qp, problem, settings, (8*eps*piece_length(qp))**2, &
                               pieces_only=.false.)
            if (row%item == 0) exit
         end if

         call bring_in(qp, problem, settings, row, outcome)
         if (outcome == row_added) then
            qp%entries(row%item) = qp%entries(row%item) + 1
            if (row%item > qp%max_pieces) by_gram = qp%caches_gram
            if (qp%entries(row%item) == most_entries) qp%s%status = qp_inexact
            if (any_waiting) qp%entries = modulo(qp%entries, waiting)
            any_waiting = .false.
            if (row%item <= qp%bound_item(0) .or. problem%metric%form /= blocked_metric) cycle
            call sweep_bounds(qp, problem, settings, is_consistent)
            if (.not. is_consistent) call resume(qp, problem, highest)
            cycle
         end if
         if (outcome == row_inconsistent) then
            if (.not. settings%x_is_feasible) then
               qp%s%status = qp_infeasible
               return
            end if
            call resume(qp, problem, highest)
         end if
         qp%entries(row%item) = qp%entries(row%item) + waiting
         any_waiting = .true.
      end do
      if (step > step_limit(qp)) then
         qp%s%status = qp_inexact
         if (associated(problem%gradients)) call form_direction(qp, problem)
      end if
   end subroutine solve_warm

   !> The direction and the next row from the images. They add up their rounding errors, so a
   !! direction that misses the working pieces is void.
   subroutine try_images(qp, problem, settings, row, is_valid)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_row), intent(inout) :: row
      logical, intent(out) :: is_valid

      is_valid = qp%images%has(qp%items(:qp%s%size))
      if (.not. is_valid) return
      call direction_from_images(qp, problem)
      if (problem%region%bounded) then
         call working_slacks(qp, problem, qp%t(:qp%s%size))
         row = worst_constraint(qp, problem, qp%t(:qp%s%size))
         if (row%item /= 0) return
      end if
      call form_aggregate(qp, problem)
      call slopes_from_direction(qp, problem)
      row = violated_row(qp, problem, settings, eps*piece_length(qp)**2, pieces_only=.true.)
      is_valid = piece_residual(qp) <= settings%tolerance*abs(qp%s%z)
   end subroutine try_images

   !> Dual feasible multipliers on what is left of the working set.
   subroutine resume(qp, problem, highest)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_row), intent(in) :: highest
      integer :: r

      do r = qp%s%size, 1, -1
         if (.not. exists(qp, problem, qp%items(r), qp%signs(r))) call remove(qp, r)
      end do
      if (.not. qp%s%factor_is_current) call rebuild(qp, problem)
      if (count_pieces(qp) == 0) then
         if (qp%s%size == size(qp%items)) call clear(qp)
         if (qp%s%size > 0) then  ! keep the constraints, which are costly to find again
            call suggest_row(qp, highest%item, merge(lower_side, upper_side, highest%sign > 0))
            call rebuild(qp, problem)
         end if
         if (count_pieces(qp) == 0) call start_with(qp, problem, highest, published=.false.)
      end if
      call restore_dual_feasibility(qp, problem)
      if (.not. is_finite(qp%s%z)) call start_with(qp, problem, highest, published=.false.)
   end subroutine resume

   pure logical function exists(qp, problem, item, sign)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(in) :: sign
      real(wp) :: lower, value, upper

      if (item <= qp%max_pieces) then
         exists = item <= problem%pieces
         if (exists) exists = btest(sides_of(problem, item), merge(0, 1, sign > 0))
         return
      end if
      exists = item <= qp%row_item(problem%region%rows) &
               .or. (item > qp%bound_item(0) .and. problem%region%bounded)
      if (.not. exists) return
      call item_limits(qp, problem, item, lower, value, upper)
      exists = is_limit(merge(lower, upper, sign > 0))
   end function exists

   !> Factorize again once eta has strayed far from the size of the working pieces.
   subroutine balance_eta(qp, problem, highest)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_row), intent(in) :: highest
      real(wp), parameter :: stray = 300
      real(wp) :: wanted

      wanted = fitting_eta(qp)
      if (wanted == 0 .or. (qp%s%eta < stray*wanted .and. wanted < stray*qp%s%eta)) return
      qp%s%factor_is_current = .false.
      call resume(qp, problem, highest)
   end subroutine balance_eta

   !> The next row to enter, constraints first. No slack is trusted beyond those of the working set.
   type(qp_row) function violated_row(qp, problem, settings, noise, pieces_only, list) result(row)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      real(wp), intent(in) :: noise
      logical, intent(in) :: pieces_only
      integer, intent(in), optional :: list(:)  !! the only pieces to examine
      real(wp) :: allowed

      call working_slacks(qp, problem, qp%t(:qp%s%size))
      if (.not. (pieces_only .or. problem%region%is_whole_space())) then
         row = worst_constraint(qp, problem, qp%t(:qp%s%size))
         if (row%item /= 0) return
      end if
      allowed = max(settings%tolerance, 8*eps)*abs(qp%s%z) + 2*piece_residual(qp) + noise
      if (present(list)) then
         row = worst_listed(qp, problem, allowed, list)
      else
         call find_worst_piece(qp, problem, allowed, second_sides=.true., row=row)
      end if
   end function violated_row

   !> The largest of the working pieces' slacks in qp%t.
   pure real(wp) function piece_residual(qp) result(residual)
      type(qp_solver), intent(in) :: qp
      integer :: r

      residual = 0
      do r = 1, qp%s%size
         if (qp%items(r) <= qp%max_pieces) residual = max(residual, abs(qp%t(r)))
      end do
   end function piece_residual

   !> Iterative refinement from the working slacks in qp%t. It corrects d itself: near a minimum
   !! the aggregate is a small difference of long gradients, and u cannot carry its digits.
   subroutine refine(qp, problem, settings, highest, dual_feasible)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_row), intent(in) :: highest
      logical, intent(out) :: dual_feasible  !! if not, the working set has changed
      integer, parameter :: most_rounds = 2
      real(wp), parameter :: drift = 1.0e-2_wp  !! a residual of this share of z is no rounding
      real(wp) :: residual
      integer :: round, k

      k = qp%s%size
      residual = piece_residual(qp)
      dual_feasible = .not. (qp%s%updated .and. &
                             residual > max(drift*abs(qp%s%z), 1.0e4_wp*eps*piece_length(qp)**2))
      if (.not. dual_feasible) then
         call metric_changed(qp)
         call resume(qp, problem, highest)
         return
      end if

      do round = 1, most_rounds
         if (residual <= settings%tolerance*abs(qp%s%z) &
             .and. (round > 1 .or. limits_are_met(qp, settings))) exit
         call correct_multipliers(qp)
         qp%vector = 0
         call subtract_normals(qp, problem, qp%t(:k), qp%vector)
         call problem%metric%apply_unscaled(qp%vector, qp%image, qp%work)
         call add_scaled(1.0_wp, qp%vector, qp%aggregate)
         call add_scaled(-1.0_wp, qp%image, qp%direction)
         if (round == 1) qp%s%noise_of_d = 64*eps*maxval(abs(qp%image))
         call slopes_from_direction(qp, problem)
         call working_slacks(qp, problem, qp%t(:k))
         residual = piece_residual(qp)
      end do
      k = most_negative(qp, problem)
      dual_feasible = k == 0
      if (dual_feasible) return
      call remove(qp, k)
      qp%s%removals = qp%s%removals + 1
      call restore_dual_feasibility(qp, problem)
   end subroutine refine

   !> No working constraint needs refining. A caller with a loose tolerance puts x on its bounds.
   pure logical function limits_are_met(qp, settings) result(met)
      type(qp_solver), intent(in) :: qp
      type(qp_settings), intent(in) :: settings
      real(wp) :: allowed
      integer :: r

      allowed = settings%tolerance**3*maxval(abs(qp%direction))
      met = .true.
      do r = 1, qp%s%size
         if (qp%items(r) <= qp%max_pieces) cycle
         met = met .and. qp%items(r) > qp%bound_item(0) .and. abs(qp%t(r)) <= allowed
      end do
   end function limits_are_met

end module nonsmooth_qp_warm_solve
