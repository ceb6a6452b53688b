!> The QP's steps as PLQDF1 takes them: from a cold start, with absolute tolerances.
module nonsmooth_qp_published_solve
   use nonsmooth_qp_entering, only: choose_as_published
   use nonsmooth_qp_products, only: form_direction, slopes_from_gram
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver, qp_infeasible
   use nonsmooth_qp_working_set, only: bring_in, row_added, row_inconsistent, start_with
   implicit none
   private
   public :: solve_as_published, step_limit

contains

   !> A regular solve takes a small multiple of the working set's size.
   pure integer function step_limit(qp)
      type(qp_solver), intent(in) :: qp

      step_limit = 200 + 50*size(qp%items)
   end function step_limit

   subroutine solve_as_published(qp, problem, settings, first, finished)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_row), intent(in) :: first
      logical, intent(out) :: finished  !! false if these rules cannot cope with the problem
      type(qp_row) :: row
      logical :: by_gram
      integer :: step, outcome

      by_gram = qp%caches_gram .and. problem%region%is_whole_space()
      qp%s%shift = 0
      call start_with(qp, problem, first, published=.true.)
      finished = .true.
      do step = 1, step_limit(qp)
         if (by_gram) then
            call slopes_from_gram(qp, problem)
         else
            call form_direction(qp, problem)
         end if
         call choose_as_published(qp, problem, settings, row)
         if (row%item == 0) then
            if (by_gram) call form_direction(qp, problem)
            return
         end if

         call bring_in(qp, problem, settings, row, outcome)
         if (outcome == row_added) cycle
         if (outcome == row_inconsistent) then
            qp%s%status = qp_infeasible
            return
         end if
         exit
      end do
      finished = .false.
      qp%s%factor_is_current = .false.
   end subroutine solve_as_published

end module nonsmooth_qp_published_solve
