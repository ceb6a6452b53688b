!> The trials after which a sum's far cuts count as near ones.
!!
!! Two wide probes under the locality penalty try every cut of a term in which up to three flat
!! pieces meet. They follow the model's kinks, where curvature hides a cut that merely crosses its
!! term at the centre. But a convex term is linear between the centre and the point of such a cut,
!! so a probe halfway there finds it out.
!!
!! If a cut is ever seen above its term, no far cut counts, and the probes gather near ones.
module nonsmooth_term_probes
   use nonsmooth_kinds, only: wp
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_sum_problem, only: no_owner
   use nonsmooth_term_constants, only: telling_comparisons, wide_probes
   use nonsmooth_term_cuts, only: flat, smooth
   use nonsmooth_term_state, only: term_state
   implicit none
   private
   public :: seems_convex, plan_probes, place_probe

contains

   !> The wide probes have been made, and the penalty has done its work.
   pure logical function seems_convex(self, run)
      type(term_state), intent(in) :: self
      type(tested_run), intent(in) :: run

      seems_convex = self%s%comparisons >= telling_comparisons &
                     .and. self%s%final%probes >= wide_probes &
                     .and. all(self%cuts%nonconvex == 0) .and. .not. run%limits%is_nonconvex
   end function seems_convex

   !> The next probe goes towards the cut that adds the most to the spread of a term without flat
   !! pieces. Smooth terms come first, since kinks explain far cuts. Without one, all are tried.
   subroutine plan_probes(self, run, radii, spreads)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: radii(:)  !! of each place
      real(wp), intent(in) :: spreads(:)  !! of each term: its weighted cuts' mean distance
      real(wp), allocatable :: shares(:)
      logical, allocatable :: is_open(:), is_smooth(:)
      integer :: i, j

      self%s%final%next_place = 0
      if (run%limits%trusts_far_cuts .or. .not. seems_convex(self, run)) return
      associate (cuts => self%cuts, final => self%s%final)
         allocate (shares(cuts%count), source=0.0_wp)
         allocate (is_smooth(cuts%count), source=.false.)
         do j = 1, merge(cuts%count, 0, any(final%halved == 0))
            i = cuts%owners(j)
            if (i == no_owner .or. any(final%halved == cuts%places(j))) cycle
            if (cuts%shapes(i) == flat .or. spreads(i) <= run%limits%radius) cycle
            shares(j) = cuts%weights(j)*(radii(cuts%places(j)) - cuts%spreads(cuts%places(j)))
            is_smooth(j) = cuts%shapes(i) == smooth
         end do
         is_open = shares > run%limits%radius
         if (final%halved(1) == 0 .and. any(is_open .and. is_smooth)) is_open = is_smooth
         if (any(is_open)) final%next_place = cuts%places(maxloc(shares, 1, is_open))
         if (final%next_place == 0) call run%report_probe(1.0_wp)
      end associate
   end subroutine plan_probes

   !> run%x is the end of the subproblem's step.
   subroutine place_probe(self, run)
      type(term_state), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), parameter :: near = 0.4_wp  !! of the test's radius
      real(wp) :: radius

      associate (final => self%s%final, place => self%s%final%next_place)
         if (final%probes <= wide_probes) return
         if (place > 0) then
            final%halved(findloc(final%halved, 0, 1)) = place
            self%direction = (self%cuts%points(:, place) - self%centre)/2
            self%s%square = self%cuts%squares(place)/4/self%qp_scale
            run%x = self%centre + self%direction
         else if (run%limits%is_nonconvex .and. self%s%square < run%limits%error) then
            radius = run%step_radius(self%direction)
            if (radius > near) run%x = self%centre + near/radius*self%direction
         end if
      end associate
   end subroutine place_probe

end module nonsmooth_term_probes
