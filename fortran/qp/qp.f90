!> The subproblem of all the methods, by Luksan's dual range-space method (Kybernetika 20, 1984):
!!
!!     minimize  z + d'Bd/2  over (d, z),
!!     subject to  values(j) + gradients(:, j)'d <= z  for every piece, and x + d in the region.
!!
!! The solver keeps its working set, its factor and the Gram matrix from one solve to the next.
!! Values, sides, limits, x and the metric's scale may change freely in between. Of any other change
!! it must be told: `piece_changed`, `row_changed`, `metric_changed`, `add_to_metric`.
module nonsmooth_qp
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_cholesky, only: add_rank_one, subtract_rank_one
   use nonsmooth_kernels, only: add_scaled, add_two_outer
   use nonsmooth_polyhedron, only: is_limit
   use nonsmooth_qp_entering, only: first_piece, highest_piece, most_entries, published_choice, &
                                    sides_of, worst_constraint, worst_piece
   use nonsmooth_qp_products, only: count_pieces, form_direction, is_equality, item_limits, &
                                    item_product, know_constraint_columns, renew_stale_columns, &
                                    slopes_from_direction, slopes_from_gram, subtract_normals, &
                                    working_slacks
   use nonsmooth_qp_shortlist, only: draw_up, listed_slopes, shortlist_length, worst_listed
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver, both_sides, &
                                 column_known, column_stale, column_unknown, lower_side, no_side, &
                                 qp_failed, qp_inexact, qp_infeasible, qp_solved, upper_side
   use nonsmooth_qp_working_set, only: bring_in, clear, correct_multipliers, fitting_eta, &
                                       most_negative, piece_length, rebuild, remove, &
                                       restore_dual_feasibility, row_added, row_breaks_down, &
                                       row_inconsistent, row_lost, solve_for_ones, start_with
   implicit none
   private
   public :: qp_problem, qp_settings, qp_solver, solve_qp
   public :: piece_changed, row_changed, metric_changed, add_to_metric, give_column
   public :: no_side, lower_side, upper_side, both_sides
   public :: qp_solved, qp_inexact, qp_infeasible, qp_failed

contains

   !> The solution and its status are left in `qp`.
   subroutine solve_qp(qp, problem, settings)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_settings) :: careful
      type(qp_row) :: highest
      logical :: finished

      qp%s%additions = 0
      qp%s%removals = 0
      qp%s%status = qp_solved
      qp%entries = 0
      highest = highest_piece(problem)
      if (highest%item == 0) then
         call clear(qp)
         qp%direction = 0
         qp%aggregate = 0
         qp%slopes = 0
         call report(qp, problem)
         qp%s%level = -settings%eta9
         return
      end if

      call renew_stale_columns(qp, problem)
      finished = .false.
      if (settings%published) call solve_as_published(qp, problem, settings, finished)
      if (.not. finished) then
         careful = settings
         careful%published = .false.
         careful%x_is_feasible = settings%x_is_feasible .and. .not. settings%published
         call solve_warm(qp, problem, careful, highest)
      end if
      call report(qp, problem)
   end subroutine solve_qp

   !> The gradient of a piece has been overwritten.
   subroutine piece_changed(qp, piece)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: piece

      call withdraw(qp, piece)
      if (qp%caches_gram) qp%columns(piece) = column_stale
   end subroutine piece_changed

   !> The normal of a linear constraint has been overwritten.
   subroutine row_changed(qp, row)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: row

      call withdraw(qp, qp%row_item(row))
      if (qp%caches_gram) qp%columns(qp%row_item(row)) = column_unknown
   end subroutine row_changed

   !> H0 is new, or all the gradients and normals are. Only the list of working rows is kept.
   subroutine metric_changed(qp)
      type(qp_solver), intent(inout) :: qp

      qp%columns = column_unknown
      qp%s%factor_is_current = .false.
      qp%s%updated = .false.
   end subroutine metric_changed

   !> The caller has the changed piece's products in H0 with all pieces. There are no constraints.
   subroutine give_column(qp, piece, products)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: piece
      real(wp), intent(in) :: products(:)

      qp%columns(qp%s%pieces_seen + 1:size(products)) = column_stale
      qp%s%pieces_seen = size(products)
      qp%gram(:size(products), piece) = products
      qp%gram(piece, :size(products)) = products
      qp%columns(piece) = column_known
   end subroutine give_column

   !> H0 has gained factors(i) p(:, i) p(:, i)' for i = 1 and 2. One pass updates the Gram matrix.
   subroutine add_to_metric(qp, problem, factors, p, products)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: factors(2)
      real(wp), contiguous, intent(in) :: p(:, :)
      real(wp), contiguous, intent(in) :: products(:, :)  !! the gradients' with each p
      integer :: i, j, m, last

      m = problem%pieces
      last = min(m, qp%s%pieces_seen, size(qp%columns))
      qp%changes = 0
      do j = 1, last
         if (qp%columns(j) == column_known) qp%changes(j, :) = factors*products(j, :)
      end do
      do j = qp%max_pieces + 1, size(qp%columns)
         if (qp%active(j) == 0) qp%columns(j) = column_unknown
         if (qp%columns(j) /= column_known) cycle
         qp%changes(j, :) = factors*[(item_product(qp, problem, j, p(:, i)), i=1, 2)]
         last = j
      end do
      call add_two_outer(m, last, products, qp%changes, qp%gram)
      qp%s%updated = .true.
      do i = 1, 2
         if (factors(i) /= 0) call update_factor(qp, problem, factors(i), p(:, i), products(:, i))
      end do
      if (qp%s%factor_is_current) call solve_for_ones(qp)
   end subroutine add_to_metric

   subroutine update_factor(qp, problem, factor, p, products)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: p(:), products(:)
      integer :: r, k

      if (.not. qp%s%factor_is_current) return
      k = qp%s%size
      do r = 1, k
         if (qp%items(r) <= qp%max_pieces) then
            qp%q(r) = qp%signs(r)*products(qp%items(r))
         else
            qp%q(r) = qp%signs(r)*item_product(qp, problem, qp%items(r), p)
         end if
         qp%lengths(r) = sqrt(max(qp%lengths(r)**2 + factor*qp%q(r)**2, 0.0_wp))
         qp%q(r) = sqrt(abs(factor))*qp%q(r)
      end do
      if (factor > 0) then
         call add_rank_one(qp%factor, qp%q(:k))
      else
         call subtract_rank_one(qp%factor, qp%q(:k), qp%s%factor_is_current)
      end if
   end subroutine update_factor

   !> Propose a side of an item for the working set with which the next solve starts.
   subroutine suggest_row(qp, item, side)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: item, side
      integer :: k

      k = qp%s%size + 1
      if (k > size(qp%items) .or. qp%active(item) /= 0) return
      qp%items(k) = item
      qp%signs(k) = merge(1, -1, side == lower_side)
      qp%u(k) = 0
      qp%active(item) = side
      qp%s%size = k
      qp%s%factor_is_current = .false.
   end subroutine suggest_row

   subroutine withdraw(qp, item)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: item
      integer :: r

      if (qp%active(item) == 0) return
      do r = qp%s%size, 1, -1
         if (qp%items(r) == item) call remove(qp, r)
      end do
      qp%active(item) = 0
   end subroutine withdraw

   !> A regular solve takes a small multiple of the working set's size.
   pure integer function step_limit(qp)
      type(qp_solver), intent(in) :: qp

      step_limit = 200 + 50*size(qp%items)
   end function step_limit

   subroutine solve_as_published(qp, problem, settings, finished)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      logical, intent(out) :: finished  !! false if these rules cannot cope with the problem
      type(qp_row) :: row
      logical :: by_gram
      integer :: step, outcome, removals

      by_gram = qp%caches_gram .and. problem%region%is_whole_space()
      qp%s%shift = 0
      call start_with(qp, problem, first_piece(problem), published=.true.)
      finished = .true.
      do step = 1, step_limit(qp)
         if (by_gram) then
            call slopes_from_gram(qp, problem)
         else
            call form_direction(qp, problem)
         end if
         row = published_choice(qp, problem, settings)
         if (row%item == 0) then
            if (by_gram) call form_direction(qp, problem)
            return
         end if

         removals = qp%s%removals
         call bring_in(qp, problem, settings, row, outcome)
         if (qp%s%removals > removals .and. settings%loses_dependent_rows) qp%entries = 0
         if (outcome == row_added) cycle
         if (outcome == row_inconsistent) then
            qp%s%status = qp_infeasible
            return
         end if
         if (.not. settings%loses_dependent_rows) exit
         if (outcome == row_breaks_down) then
            qp%s%status = qp_failed
            return
         end if
         if (outcome == row_lost) call lose(qp, problem, row)
      end do
      finished = .false.
      qp%entries = 0
      qp%s%factor_is_current = .false.
   end subroutine solve_as_published

   !> The published defect: the row is not examined again before the next partial step.
   subroutine lose(qp, problem, row)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_row), intent(in) :: row

      qp%entries(row%item) = most_entries
      qp%s%additions = qp%s%additions + 1
      if (qp%s%size > 1 .or. row%item > qp%max_pieces) return
      call form_direction(qp, problem)
      qp%s%z = -row%sign*(qp%slopes(row%item) + problem%values(row%item)/problem%metric%scale)
   end subroutine lose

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
      logical :: by_gram, by_list, dual_feasible, any_waiting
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
         call balance_eta(qp, problem, highest)
         if (by_gram) then
            call know_constraint_columns(qp, problem)
            call slopes_from_gram(qp, problem)
            row = violated_row(qp, problem, settings, eps*piece_length(qp)**2, pieces_only=.true.)
            by_gram = row%item /= 0
         end if
         if (by_list) then
            call form_direction(qp, problem, with_slopes=.false.)
            call listed_slopes(qp, problem, list)
            row = violated_row(qp, problem, settings, eps*piece_length(qp)**2, .false., list)
            by_list = row%item /= 0
         end if
         if (.not. (by_gram .or. by_list)) then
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
         row = worst_piece(qp, problem, allowed, second_sides=.true.)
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

   !> The solution in the caller's units.
   subroutine report(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer :: r, j

      qp%weights = 0
      qp%row_multipliers = 0
      qp%bound_multipliers = 0
      do r = 1, qp%s%size
         j = qp%items(r)
         if (qp%u(r) < 0 .and. .not. is_equality(qp, problem, j)) qp%u(r) = 0
         if (j <= qp%max_pieces) then
            qp%weights(j) = qp%weights(j) - qp%signs(r)*qp%u(r)
         else if (j <= qp%bound_item(0)) then
            qp%row_multipliers(j - qp%max_pieces) = -qp%signs(r)*qp%u(r)
         else
            qp%bound_multipliers(j - qp%bound_item(0)) = -qp%signs(r)*qp%u(r)
         end if
      end do
      qp%direction = problem%metric%scale*qp%direction
      qp%slopes(:problem%pieces) = problem%metric%scale*qp%slopes(:problem%pieces)
      qp%s%level = problem%metric%scale*qp%s%z + qp%s%shift
      if (qp%s%status == qp_infeasible) return
      if (is_finite(qp%s%level) .and. all(is_finite(qp%direction)) &
          .and. all(is_finite(qp%slopes(:problem%pieces)))) return
      qp%s%status = qp_failed
      qp%direction = 0
      call metric_changed(qp)
   end subroutine report

end module nonsmooth_qp
