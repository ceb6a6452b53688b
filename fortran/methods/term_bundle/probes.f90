!> The trials after which a sum's far cuts count as near ones.
!!
!! Two wide probes under the locality penalty try every cut of a term in which up to three flat
!! pieces meet. A third tries those of the curved terms. If a cut is ever seen above its term, no
!! far cut counts, and the probes stay near to gather others.
module nonsmooth_term_probes
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: dot
   use nonsmooth_nearest_point, only: move_to_nearest_point
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_sum_problem, only: no_owner
   use nonsmooth_term_constants, only: telling_comparisons, wide_probes
   use nonsmooth_term_state, only: term_state
   implicit none
   private
   public :: seems_convex, report_probes, place_probe

contains

   !> The wide probes have been made, and the penalty has done its work.
   pure logical function seems_convex(self, run)
      type(term_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      seems_convex = self%s%comparisons >= telling_comparisons &
                     .and. self%s%final%probes >= wide_probes &
                     .and. all(self%cuts%nonconvex == 0) .and. .not. run%limits%is_nonconvex
   end function seems_convex

   subroutine report_probes(self, run, spreads)
      type(term_state), intent(in) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: spreads(:)  !! of each term: its weighted cuts' mean distance

      if (.not. seems_convex(self, run)) return
      if (self%s%final%has_tried_curves &
          .or. all(self%cuts%curved <= 0 .or. spreads <= run%limits%radius)) then
         call run%report_probe(1.0_wp)
      end if
   end subroutine report_probes

   !> run%x is the end of the subproblem's step.
   subroutine place_probe(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), parameter :: near = 0.4_wp  !! of the test's radius
      real(wp) :: radius

      if (self%s%final%probes <= wide_probes .or. run%limits%trusts_far_cuts) return
      if (seems_convex(self, run)) then
         call try_curves(self, run)
      else if (run%limits%is_nonconvex .and. self%s%square < run%limits%error) then
         radius = run%step_radius(self%direction)
         if (radius > near) run%x = self%centre + near/radius*self%direction
      end if
   end subroutine place_probe

   !> A far cut that crosses a curved term at the centre makes a kink that is not there. The steps
   !! keep to that kink, and along it the curvature hides the cut. So this probe goes across: along
   !! the difference between the curved terms' weighted slopes and their gradients.
   subroutine try_curves(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), parameter :: height = 4  !! of the weighted cuts over the tangents, in error limits
      real(wp), allocatable :: gap(:), step(:)
      real(wp) :: rise, t
      logical :: is_feasible
      integer :: j

      self%s%final%has_tried_curves = .true.
      allocate (gap(run%sizes%n), source=0.0_wp)
      associate (cuts => self%cuts)
         do j = 1, cuts%count
            if (cuts%owners(j) == no_owner) cycle
            if (cuts%curved(cuts%owners(j)) <= 0) cycle
            call cuts%slopes%add_to(j, cuts%weights(j), gap)
            if (cuts%places(j) == cuts%centre) call cuts%slopes%add_to(j, -1.0_wp, gap)
         end do
      end associate
      if (run%region%bounded) where (self%bound_multipliers /= 0) gap = 0
      step = self%metric%times(gap)
      do j = 1, 2  ! the second round makes up for what the constraints have taken from the step
         rise = dot(gap, step)
         if (.not. rise > 0) return
         t = min(height*run%limits%error/rise, 1/maxval(abs(step)/run%x_scale()))
         run%x = self%centre + t*step
         if (.not. run%region%is_sparse) call move_to_nearest_point(run%region, run%x, is_feasible)
         step(:) = run%x - self%centre
         self%direction = step
      end do
   end subroutine try_curves

end module nonsmooth_term_probes
