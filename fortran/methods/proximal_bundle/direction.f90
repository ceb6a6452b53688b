!> The subproblem of PBUN and PNEW:  minimize  z + d'Bd/2  subject to  g(j)'d - alpha(j) <= z.
!!
!! B is a multiple of the unit matrix in PBUN. In PNEW it is the aggregate matrix, made definite.
module nonsmooth_direction
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_bundle, only: bundle
   use nonsmooth_kernels, only: dot, measure_pair
   use nonsmooth_metric, only: factored_metric
   use nonsmooth_polyhedron, only: polyhedron
   use nonsmooth_qp, only: qp_problem, qp_settings, qp_failed, qp_infeasible, solve_qp
   implicit none
   private
   public :: subproblem

   type :: subproblem_scalars
      real(wp) :: weight  !! u; it divides the metric, also in PNEW
      real(wp) :: weight_used  !! u in the last subproblem
      real(wp) :: length  !! of d
      real(wp) :: slope  !! p'd, for the Lagrangian's gradient p = -Bd
      real(wp) :: aggregate_norm  !! of p
      real(wp) :: aggregate_value, aggregate_distance
      integer :: additions, removals  !! the QP's steps, for the caller to count and clear
      logical :: solved
   end type subproblem_scalars

   type :: subproblem
      type(subproblem_scalars), pointer :: s => null()
      type(qp_problem) :: problem
      real(wp), pointer, contiguous :: factors(:, :) => null()  !! of B, in PNEW
   contains
      procedure, non_overridable :: lay_out, pose, solve
   end type subproblem

contains

   subroutine lay_out(self, memory, cuts, rows)
      class(subproblem), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(bundle), intent(in) :: cuts
      integer, intent(in) :: rows

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%problem%values, cuts%capacity)
      call memory%take(self%problem%row_values, rows)
      call memory%take(self%factors, cuts%qp%n, merge(cuts%qp%n, 0, cuts%is_quadratic), &
                       unset=.true.)
      self%problem%gradients => cuts%gradients
      self%problem%sides => cuts%sides
      self%problem%order => cuts%ages
      if (.not. cuts%is_quadratic) return
      self%problem%metric%form = factored_metric
      self%problem%metric%matrix => self%factors
   end subroutine lay_out

   !> A cut is lowered by its locality measure alpha: how far it may be from a subgradient at x.
   subroutine pose(self, cuts, region, x, locality, exponent)
      class(subproblem), intent(inout) :: self
      type(bundle), intent(in) :: cuts
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, target, intent(in) :: x(:)
      real(wp), intent(in) :: locality  !! ETA; 0 will do for a convex function
      integer, intent(in) :: exponent

      self%problem%pieces = cuts%s%used
      self%problem%x => x
      self%s%weight_used = self%s%weight
      self%problem%metric%scale = 1/self%s%weight
      if (.not. (region%is_whole_space() .and. self%problem%region%is_whole_space())) then
         self%problem%region = region
         call region%evaluate_rows(x, self%problem%row_values)
      end if
      call lower_cuts(cuts%s%used, cuts%s%f, cuts%values, cuts%distances, self%problem%values)

   contains

      pure subroutine lower_cuts(m, f, values, distances, lowered)
         integer, intent(in) :: m
         real(wp), intent(in) :: f, values(m), distances(m)
         real(wp), intent(out) :: lowered(m)

         if (exponent == 2) then
            lowered = -max(abs(values - f), locality*distances**2)
         else if (exponent == 1) then
            lowered = -max(abs(values - f), locality*distances)
         else
            lowered = -max(abs(values - f), locality*distances**exponent)
         end if
      end subroutine lower_cuts

   end subroutine pose

   !> d, p and the cuts' weights are left in cuts%qp.
   subroutine solve(self, cuts, settings)
      class(subproblem), intent(inout) :: self
      type(bundle), intent(inout) :: cuts
      type(qp_settings), intent(in) :: settings

      call solve_qp(cuts%qp, self%problem, settings)
      associate (s => self%s, qp => cuts%qp, m => cuts%s%used)
         s%solved = qp%s%status /= qp_failed .and. qp%s%status /= qp_infeasible
         s%additions = s%additions + qp%s%additions
         s%removals = s%removals + qp%s%removals
         call measure_pair(qp%n, qp%aggregate, qp%direction, s%slope, s%aggregate_norm, s%length)
         s%aggregate_value = dot(qp%weights(:m), cuts%values(:m))
         s%aggregate_distance = dot(qp%weights(:m), cuts%distances(:m))
      end associate
   end subroutine solve

end module nonsmooth_direction
