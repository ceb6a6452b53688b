!> The staged method's tuning constants, each with its range. An effort is a number of steps that
!! do not lower f.
module nonsmooth_staged_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   !> The opening's effort where the first subgradient is sparse,
   real(wp), parameter :: sparse_effort = 3  ! 1 to 40
   !> and where there are bounds on more than `many_bounds` variables.
   real(wp), parameter :: bounded_effort = 10  ! 3 to 40

end module nonsmooth_staged_constants
