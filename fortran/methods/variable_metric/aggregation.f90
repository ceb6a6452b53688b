!> The blend of three subgradients that stands in for a bundle method's quadratic program.
module nonsmooth_aggregation
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: aggregate_weights, edge_minimizer

contains

   !> The minimizer of l'Gl - 2 r'l on the triangle l >= 0, l(1) + l(2) <= 1.
   pure function aggregate_weights(g11, g12, g22, r) result(weights)
      real(wp), intent(in) :: g11, g12, g22, r(2)
      real(wp) :: weights(2)
      real(wp) :: determinant, edges(2, 3), values(3)

      determinant = g11*g22 - g12**2
      if (determinant > 0) then
         weights = [g22*r(1) - g12*r(2), g11*r(2) - g12*r(1)]/determinant
         if (all(weights > 0) .and. sum(weights) < 1) return
      end if
      edges(:, 1) = [0.0_wp, edge_minimizer(g22, r(2))]
      edges(:, 2) = [edge_minimizer(g11, r(1)), 0.0_wp]
      edges(2, 3) = edge_minimizer(g11 - 2*g12 + g22, r(2) - r(1) + g11 - g12)
      edges(1, 3) = 1 - edges(2, 3)
      associate (l1 => edges(1, :), l2 => edges(2, :))
         values = l1*(g11*l1 + 2*(g12*l2 - r(1))) + l2*(g22*l2 - 2*r(2))
      end associate
      weights = edges(:, max(minloc(values, 1), 1))
   end function aggregate_weights

   !> The minimizer of curvature l**2 - 2 gain l on [0, 1].
   pure real(wp) function edge_minimizer(curvature, gain) result(weight)
      real(wp), intent(in) :: curvature, gain

      if (curvature > 0) then
         weight = min(max(gain/curvature, 0.0_wp), 1.0_wp)
      else
         weight = merge(1, 0, gain >= 0)
      end if
   end function edge_minimizer

end module nonsmooth_aggregation
