!> Partial pricing for a QP with far more pieces than variables.
!!
!! A look at all pieces leaves a shortlist: the highest piece of each block of consecutive ones.
!! The next steps look only at those, until none of them is violated.
module nonsmooth_qp_shortlist
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: dot
   use nonsmooth_qp_entering, only: most_entries, sides_of
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_solver, lower_side, upper_side
   implicit none
   private
   public :: shortlist_length, draw_up, listed_slopes, worst_listed

contains

   !> 0 if a shortlist would save little.
   pure integer function shortlist_length(qp, problem) result(length)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, parameter :: per_variable = 8, least_block = 4

      length = 0
      if (qp%caches_gram .or. problem%pieces/(least_block*per_variable) <= qp%n + 8) return
      length = per_variable*qp%n
   end function shortlist_length

   !> Of a piece's sides outside the working set; the slack is that for a level of 0.
   pure type(qp_row) function higher_side(qp, problem, piece) result(row)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: piece
      real(wp) :: height
      integer :: sides

      height = qp%slopes(piece) + problem%values(piece)/problem%metric%scale
      sides = iand(sides_of(problem, piece), not(qp%active(piece)))
      row = qp_row(piece, -1, huge(height))
      if (iand(sides, upper_side) /= 0) row%slack = -height
      if (iand(sides, lower_side) /= 0 .and. height < row%slack) row = qp_row(piece, 1, height)
   end function higher_side

   !> All slopes must be up to date.
   pure subroutine draw_up(qp, problem, list)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(out) :: list(:)
      type(qp_row) :: row, highest
      integer :: k, j, first, last

      last = 0
      do k = 1, size(list)
         first = last + 1
         last = last + (problem%pieces - last)/(size(list) - k + 1)
         highest = higher_side(qp, problem, first)
         do j = first + 1, last
            row = higher_side(qp, problem, j)
            if (row%slack < highest%slack) highest = row
         end do
         list(k) = highest%item
      end do
   end subroutine draw_up

   !> The slopes of the listed and the working pieces, and of the constraints.
   subroutine listed_slopes(qp, problem, list)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: list(:)
      integer :: k, j

      do k = 1 - qp%s%size, size(list)
         if (k > 0) then
            j = list(k)
         else
            j = qp%items(1 - k)
         end if
         if (j <= qp%max_pieces) qp%slopes(j) = dot(problem%gradients(:qp%n, j), qp%direction)
      end do
      call problem%region%evaluate_rows(qp%direction, qp%row_slopes)
   end subroutine listed_slopes

   !> The most violated side of a listed piece, if it is violated by more than `allowed`.
   pure type(qp_row) function worst_listed(qp, problem, allowed, list) result(row)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: allowed
      integer, intent(in) :: list(:)
      type(qp_row) :: side
      integer :: k

      row%slack = -allowed
      do k = 1, size(list)
         if (qp%entries(list(k)) >= most_entries) cycle
         side = higher_side(qp, problem, list(k))
         if (side%slack == huge(allowed)) cycle
         side%slack = qp%s%z + side%slack + qp%s%shift/problem%metric%scale
         if (side%slack < row%slack) row = side
      end do
   end function worst_listed

end module nonsmooth_qp_shortlist
