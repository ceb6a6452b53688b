!> The editions of the classic interface. Python has the same numbers.
module nonsmooth_classic_editions
   implicit none
   private

   integer, parameter, public :: report = 1  !! the reports of 1997
   integer, parameter, public :: toms811 = 2  !! ACM TOMS Algorithm 811, 2001
   integer, parameter, public :: guide = 3  !! the user's guide to PNEW

end module nonsmooth_classic_editions
