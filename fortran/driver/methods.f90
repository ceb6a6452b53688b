!> The methods by number. Python has the same numbers.
module nonsmooth_methods
   use nonsmooth_centres, only: method_of_centres
   use nonsmooth_composite, only: composite_method
   use nonsmooth_constrained_bundle, only: constrained_bundle
   use nonsmooth_limited, only: limited_memory
   use nonsmooth_method, only: method
   use nonsmooth_metric_bundle, only: metric_bundle
   use nonsmooth_piece_method, only: piece_method
   use nonsmooth_proximal_method, only: newton_method, proximal_method
   use nonsmooth_run, only: run_sizes
   use nonsmooth_staged, only: staged_method
   use nonsmooth_term_bundle, only: term_bundle
   use nonsmooth_vm_method, only: pvar_method, vmc_method
   implicit none
   private
   public :: make_method

   integer, parameter, public :: metric_bundle_id = 1, limited_memory_id = 2, pbun_id = 3
   integer, parameter, public :: pnew_id = 4, pvar_id = 5, vmc_id = 6, centres_id = 7
   integer, parameter, public :: minimax_id = 8, term_bundle_id = 9, staged_id = 10
   integer, parameter, public :: least_absolute_id = 11, composite_id = 12

contains

   subroutine make_method(sizes, solver)
      type(run_sizes), intent(in) :: sizes
      class(method), allocatable, intent(out) :: solver  !! unallocated for an unknown number

      select case (sizes%method)
      case (metric_bundle_id)
         if (sizes%nonlinear == 0) allocate (metric_bundle :: solver)
         if (sizes%nonlinear > 0) allocate (constrained_bundle :: solver)
      case (limited_memory_id)
         allocate (limited_memory :: solver)
      case (staged_id)
         allocate (staged_method :: solver)
      case (pbun_id)
         allocate (proximal_method :: solver)
      case (pnew_id)
         allocate (newton_method :: solver)
      case (pvar_id)
         allocate (pvar_method :: solver)
      case (vmc_id)
         allocate (vmc_method :: solver)
      case (centres_id)
         allocate (method_of_centres :: solver)
      case (minimax_id, least_absolute_id)
         if (sizes%nonlinear == 0) allocate (piece_method :: solver)
         if (sizes%nonlinear > 0) allocate (constrained_bundle :: solver)
         select type (solver)
         type is (piece_method)
            solver%sqp%is_sum = sizes%method == least_absolute_id
         type is (constrained_bundle)
            solver%sqp%is_sum = sizes%method == least_absolute_id
         end select
      case (term_bundle_id)
         allocate (term_bundle :: solver)
      case (composite_id)
         allocate (composite_method :: solver)
      case default
         if (allocated(solver)) deallocate (solver)
      end select
   end subroutine make_method

end module nonsmooth_methods
