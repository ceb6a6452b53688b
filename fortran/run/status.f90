!> How a run ends, and what it asks for while it lasts. Python has the same numbers.
module nonsmooth_status
   implicit none
   private

   integer, parameter, public :: running = -1
   integer, parameter, public :: success = 0  !! the verdict has passed
   integer, parameter, public :: stalled = 1
   integer, parameter, public :: budget_spent = 2
   integer, parameter, public :: infeasible = 3
   integer, parameter, public :: unbounded = 4
   integer, parameter, public :: not_finite = 5
   integer, parameter, public :: stopped = 6  !! by the caller

   ! A request is a sum of these bits, all for the trial point; 0 means that the run has ended.
   integer, parameter, public :: need_value = 1  !! f and g
   integer, parameter, public :: need_hessian = 2
   integer, parameter, public :: need_pieces = 4
   integer, parameter, public :: need_jacobian = 8  !! of the pieces
   integer, parameter, public :: need_constraints = 16  !! the nonlinear constraints' values
   integer, parameter, public :: need_constraint_jacobian = 32
   !> Alone, and for no point: the solution of the subproblem that the method has posed.
   integer, parameter, public :: need_subproblem = 64

end module nonsmooth_status
