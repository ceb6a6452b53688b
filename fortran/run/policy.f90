!> All that changes with the number of variables, n. The choice of method is made in Python, by
!! _core/policy.py.
module nonsmooth_policy
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: asks_proof, affords_probes, affords_moments, search_directions, full_bundle, largeness
   public :: most_dense_order, most_square_order, most_dense_sum, many_bounds, cached_variables

   integer, parameter :: most_proved = 64
   !> What only many variables need fades in between these numbers of them.
   integer, parameter :: many_variables(2) = [100, 300]
   integer, parameter :: most_dense_sum = 1000  !! beyond, the metric of a sum stays diagonal
   integer, parameter :: many_bounds = 2000  !! beyond, the first steps take them all at once
   integer, parameter :: most_square_order = 5000  !! of a whole n x n matrix: 200 MB
   integer, parameter :: most_dense_order = 10500  !! of a triangle, which then takes 440 MB
   !> Beyond, each cut of the limited-memory method costs trips to main memory, and it keeps fewer.
   integer, parameter :: cached_variables = 30000

contains

   !> A success needs subgradients that cancel, which takes up to n + 1 cuts and ever more probes.
   !! With more variables, valleys are searched for instead.
   pure logical function asks_proof(n)
      integer, intent(in) :: n

      asks_proof = n <= most_proved
   end function asks_proof

   !> Where a method's cuts do not pass the test, probes supply more, at O(n**3) work for each.
   pure logical function affords_probes(n)
      integer, intent(in) :: n

      affords_probes = n <= many_variables(2)
   end function affords_probes

   !> The search for valleys can be completed, by the moments of the subgradients.
   pure logical function affords_moments(n)
      integer, intent(in) :: n

      affords_moments = .not. asks_proof(n) .and. n <= most_square_order
   end function affords_moments

   !> The vectors that it keeps.
   pure integer function search_directions(n) result(directions)
      integer, intent(in) :: n
      integer, parameter :: most_words = 2000000

      directions = merge(0, min(max(most_words/n, 4), many_variables(2)), asks_proof(n))
   end function search_directions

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
