!> Which row enters the QP's working set next. The slopes must be up to date.
module nonsmooth_qp_entering
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_polyhedron, only: is_limit
   use nonsmooth_qp_products, only: item_limits
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver, both_sides, &
                                 lower_side, no_side, upper_side
   implicit none
   private
   public :: first_piece, highest_piece, choose_as_published, find_worst_piece, worst_constraint
   public :: sides_of, sides_in_use, most_entries, examine

   !> An item that has entered this often in one solve is cycling on rounding errors, and is barred.
   integer, parameter :: most_entries = 12

contains

   pure integer function sides_of(problem, piece)
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: piece

      sides_of = upper_side
      if (associated(problem%sides)) sides_of = problem%sides(piece)
   end function sides_of

   pure integer function sides_in_use(problem) result(sides)
      type(qp_problem), intent(in) :: problem

      sides = upper_side
      if (associated(problem%sides)) sides = iany(problem%sides(:problem%pieces))
   end function sides_in_use

   !> The published start: the first piece in use, by its lower side if it has one.
   pure type(qp_row) function first_piece(problem) result(row)
      type(qp_problem), intent(in) :: problem
      integer :: first

      first = min(problem%pieces, 1)
      if (associated(problem%sides)) then
         first = first_in_use(problem%pieces, problem%sides, problem%order)
      end if
      if (first > 0) row = qp_row(first, merge(1, -1, btest(sides_of(problem, first), 0)))
   end function first_piece

   pure integer function first_in_use(m, sides, order) result(first)
      integer, intent(in) :: m, sides(m)
      integer, intent(in), optional :: order(m)
      integer :: j

      first = 0
      do j = 1, m
         if (sides(j) == no_side) cycle
         if (first == 0) first = j
         if (.not. present(order)) exit
         if (order(j) < order(first)) first = j
      end do
   end function first_in_use

   !> The side that is highest at d = 0. Its value is -row%slack.
   pure type(qp_row) function highest_piece(problem) result(row)
      type(qp_problem), intent(in) :: problem
      real(wp) :: sign
      integer :: j, side

      do j = 1, problem%pieces
         do side = lower_side, upper_side
            if (iand(sides_of(problem, j), side) == 0) cycle
            sign = merge(1, -1, side == lower_side)
            if (row%item == 0 .or. sign*problem%values(j) < row%slack) then
               row = qp_row(j, sign, sign*problem%values(j))
            end if
         end do
      end do
   end function highest_piece

   !> The most violated side of a piece, if it is violated by more than `allowed`.
   pure subroutine find_worst_piece(qp, problem, allowed, second_sides, row)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: allowed
      logical, intent(in) :: second_sides  !! examine pieces that have their other side in the set
      type(qp_row), intent(out) :: row

      row%slack = -allowed
      call examine_side(upper_side, row, qp%slopes, problem%values, qp%active, qp%entries, &
                        problem%sides, problem%order)
      if (iand(qp%s%sides, lower_side) == 0) return
      call examine_side(lower_side, row, qp%slopes, problem%values, qp%active, qp%entries, &
                        problem%sides, problem%order)

   contains

      !> On a tie the earlier piece wins, and of one piece the lower side.
      pure subroutine examine_side(side, row, slopes, values, active, entries, sides, order)
         integer, intent(in) :: side
         type(qp_row), intent(inout) :: row
         real(wp), intent(in) :: slopes(problem%pieces), values(problem%pieces)
         integer, intent(in) :: active(problem%pieces), entries(problem%pieces)
         integer, intent(in), optional :: sides(problem%pieces), order(problem%pieces)
         real(wp) :: per_scale, slack, worst, z, shift, sign
         integer :: j, item

         per_scale = 1/problem%metric%scale
         z = qp%s%z
         shift = qp%s%shift
         worst = row%slack
         item = row%item
         sign = merge(1, -1, side == lower_side)
         !GCC$ unroll 2
         do j = 1, size(slopes)
            slack = z + sign*slopes(j) + (sign*values(j) + shift)*per_scale
            if (.not. slack <= worst) cycle
            if (present(sides)) then
               if (iand(sides(j), side) == 0) cycle
            end if
            if (active(j) /= 0) then
               if (iand(active(j), side) /= 0 .or. .not. second_sides) cycle
            end if
            if (entries(j) >= most_entries) cycle
            if (slack == worst) then
               if (item == 0) cycle
               if (present(order)) then
                  if (order(j) > order(item)) cycle
               else if (j > item) then
                  cycle
               end if
            end if
            item = j
            worst = slack
            row%sign = sign
         end do
         row%item = item
         row%slack = worst
      end subroutine examine_side

   end subroutine find_worst_piece

   !> PLQDF1's rule: the most negative slack, unnormalized, beyond an absolute tolerance. Ties go to
   !! pieces, then constraints, then bounds. The second side of an absolute piece, which PLQDF1 as
   !! published overlooks, is examined last, so that its path is otherwise the same.
   pure subroutine choose_as_published(qp, problem, settings, row)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_row), intent(out) :: row
      type(qp_row) :: candidate
      real(wp) :: allowed, limit
      integer :: item

      allowed = settings%eps9*max(1/problem%metric%scale, abs(qp%s%z))
      call find_worst_piece(qp, problem, allowed, .false., row)
      do item = qp%max_pieces + 1, size(qp%active)
         call examine(qp, problem, item, candidate, limit)
         if (candidate%item == 0) cycle
         if (candidate%slack*problem%metric%scale >= -settings%eps9*max(1.0_wp, abs(limit))) cycle
         if (row%item == 0 .or. candidate%slack < row%slack) row = candidate
      end do
      if (row%item == 0 .and. qp%s%z < 0 .and. qp%s%sides == both_sides) then
         call find_worst_piece(qp, problem, allowed, .true., row)
      end if
   end subroutine choose_as_published

   !> The constraint or bound that is violated most for its size, beyond rounding.
   pure type(qp_row) function worst_constraint(qp, problem, slacks) result(row)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: slacks(:)  !! of the working rows: they show how exact d is
      type(qp_row) :: candidate
      real(wp) :: limit, length, terms, error_of_d, worst
      integer :: item, r

      error_of_d = qp%s%noise_of_d
      do r = 1, size(slacks)
         if (qp%items(r) <= qp%max_pieces) cycle
         call measure_row(qp, problem, qp%items(r), length, terms)
         error_of_d = max(error_of_d, 2*abs(slacks(r))/length)
      end do
      worst = error_of_d
      do item = qp%row_item(1), size(qp%active)
         call examine(qp, problem, item, candidate, limit)
         if (candidate%item == 0) cycle
         call measure_row(qp, problem, item, length, terms)
         if (-candidate%slack - 4*eps*terms <= worst*length) cycle
         worst = -candidate%slack/max(length, tiny(length))
         row = candidate
      end do
   end function worst_constraint

   !> The 1-norm of a constraint's normal, and the size of the terms in its value at x + d.
   pure subroutine measure_row(qp, problem, item, length, terms)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(out) :: length, terms
      integer :: j

      j = item - qp%max_pieces
      if (j <= qp%max_rows) then
         length = problem%region%row_size(j)
         terms = problem%region%row_terms(j, problem%x)/problem%metric%scale &
                 + problem%region%row_terms(j, qp%direction)
      else
         length = 1
         terms = abs(qp%direction(j - qp%max_rows))
      end if
   end subroutine measure_row

   !> The violated side, if any, of a constraint or bound that may enter, and that side's limit.
   pure subroutine examine(qp, problem, item, row, limit)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      type(qp_row), intent(out) :: row
      real(wp), intent(out) :: limit
      real(wp) :: lower, value, upper, slope, slack
      integer :: j

      limit = 0
      j = item - qp%max_pieces
      if (qp%active(item) /= 0 .or. qp%entries(item) >= most_entries) return
      if (j <= qp%max_rows) then
         if (j > problem%region%rows) return
         slope = qp%row_slopes(j)
      else
         if (.not. problem%region%bounded) return
         slope = qp%direction(j - qp%max_rows)
      end if
      call item_limits(qp, problem, item, lower, value, upper)
      if (is_limit(lower)) then
         slack = slope + (value - lower)/problem%metric%scale
         if (slack < 0) row = qp_row(item, 1, slack)
         limit = lower
      end if
      if (is_limit(upper)) then
         slack = -slope + (upper - value)/problem%metric%scale
         if (slack < row%slack) then
            row = qp_row(item, -1, slack)
            limit = upper
         end if
      end if
   end subroutine examine

end module nonsmooth_qp_entering
