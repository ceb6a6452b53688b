!> The staged method's tuning constants, each with its range. An effort is a number of steps that
!! do not lower f.
module nonsmooth_staged_constants
   use nonsmooth_kinds, only: wp
   implicit none
   public
   private :: wp

   !> The opening's effort is n over this number, to a power.
   real(wp), parameter :: effort_variables = 1400  ! 500 to 3000
   integer, parameter :: effort_power = 4  ! 2 to 5
   !> A shorter opening is left out: it would only spoil the long steps that the metric learns from.
   real(wp), parameter :: least_effort = 40  ! 1 to 100
   !> The least effort where the first subgradient is sparse.
   real(wp), parameter :: sparse_effort = 3  ! 1 to 40

end module nonsmooth_staged_constants
