!> The QP's steps as PLQDF1 takes them: from a cold start, with absolute tolerances.
module nonsmooth_qp_published_solve
   use nonsmooth_qp_entering, only: first_piece, most_entries, published_choice
   use nonsmooth_qp_products, only: form_direction, slopes_from_gram
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver, qp_failed, &
                                 qp_infeasible
   use nonsmooth_qp_working_set, only: bring_in, row_added, row_breaks_down, row_inconsistent, &
                                       row_lost, start_with
   implicit none
   private
   public :: solve_as_published, step_limit

contains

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

end module nonsmooth_qp_published_solve
