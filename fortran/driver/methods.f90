!> The methods by number. Python has the same numbers.
module nonsmooth_methods
   use nonsmooth_method, only: method
   use nonsmooth_metric_bundle, only: metric_bundle
   implicit none
   private
   public :: make_method

   integer, parameter, public :: metric_bundle_id = 1, limited_memory_id = 2, pbun_id = 3
   integer, parameter, public :: pnew_id = 4, pvar_id = 5, vmc_id = 6, centres_id = 7
   integer, parameter, public :: minimax_id = 8

contains

   subroutine make_method(id, solver)
      integer, intent(in) :: id
      class(method), allocatable, intent(out) :: solver  !! unallocated for an unknown number

      select case (id)
      case (metric_bundle_id)
         allocate (metric_bundle :: solver)
      case (limited_memory_id)

      case (pbun_id)

      case (pnew_id)

      case (pvar_id)

      case (vmc_id)

      case (centres_id)

      case (minimax_id)

      case default
         if (allocated(solver)) deallocate (solver)
      end select
   end subroutine make_method

end module nonsmooth_methods
