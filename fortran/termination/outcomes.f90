!> How a search for evidence stands, after a method has claimed success.
module nonsmooth_outcomes
   implicit none
   public

   integer, parameter :: probing = 0  !! run%x is to be evaluated
   integer, parameter :: verified = 1
   integer, parameter :: refuted = 2  !! the method should start again from run%x
   integer, parameter :: undecided = 3

end module nonsmooth_outcomes
