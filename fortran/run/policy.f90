!> All that changes with the number of variables, n.
module nonsmooth_policy
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: affords_proof, imbalance_limit, full_bundle, largeness
   public :: most_dense_order, most_square_order

   !> A proof takes up to n + 1 cuts and O(n**3) work. It is asked in full up to the first number of
   !! variables, and ever less up to the second.
   integer, parameter :: balanced_variables(2) = [64, 256]
   !> What only many variables need fades in between these numbers of them.
   integer, parameter :: many_variables(2) = [100, 300]
   integer, parameter :: most_square_order = 5000  !! of a whole n x n matrix: 200 MB
   integer, parameter :: most_dense_order = 10500  !! of a triangle, which then takes 440 MB

contains

   !> A claim of success is verified by probes, until the subgradients cancel.
   pure logical function affords_proof(n)
      integer, intent(in) :: n

      affords_proof = n < balanced_variables(2)
   end function affords_proof

   !> The share of the weighted subgradients that may be left in a variable. 1 asks nothing.
   pure real(wp) function imbalance_limit(n) result(limit)
      integer, intent(in) :: n
      real(wp), parameter :: least_imbalance = 1.0e-12_wp  !! it allows for the QP's rounding

      limit = 1
      if (.not. affords_proof(n)) return
      associate (ends => real(balanced_variables, wp))
         limit = least_imbalance**min(log(ends(2)/n)/log(ends(2)/ends(1)), 1.0_wp)
      end associate
   end function imbalance_limit

   !> Slots for the n + 1 cuts that may have weight, and for some that may come back.
   pure integer function full_bundle(n) result(slots)
      integer, intent(in) :: n

      slots = n + min(n, many_variables(1)) + 10
   end function full_bundle

   !> From 0 for few variables to 1 for many.
   pure real(wp) function largeness(n)
      integer, intent(in) :: n

      largeness = 0
      if (n <= many_variables(1)) return
      associate (ends => real(many_variables, wp))
         largeness = min(log(n/ends(1))/log(ends(2)/ends(1)), 1.0_wp)
      end associate
   end function largeness

end module nonsmooth_policy
