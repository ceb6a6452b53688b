!> The classic solvers by number. Python has the same numbers.
module nonsmooth_classic_solvers
   use nonsmooth_classic_bundle_solver, only: make_bundle_solver
   use nonsmooth_classic_pmin, only: classic_pmin
   use nonsmooth_classic_pvar, only: classic_pvar, classic_vmc
   use nonsmooth_classic_run, only: classic_solver
   implicit none
   private
   public :: make_solver

   integer, parameter, public :: pbun_id = 1, pnew_id = 2, pmin_id = 3, pvar_id = 4, vmc_id = 5

contains

   subroutine make_solver(id, solver)
      integer, intent(in) :: id
      class(classic_solver), allocatable, intent(out) :: solver  !! unallocated if unknown

      select case (id)
      case (pbun_id, pnew_id)
         call make_bundle_solver(solver, is_newton=id == pnew_id)
      case (pmin_id)
         allocate (classic_pmin :: solver)
      case (pvar_id)
         allocate (classic_pvar :: solver)
      case (vmc_id)
         allocate (classic_vmc :: solver)
      case default
         if (allocated(solver)) deallocate (solver)
      end select
   end subroutine make_solver

end module nonsmooth_classic_solvers
