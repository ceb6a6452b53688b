!> The loops of loops.inc, compiled for the level "baseline".
module nonsmooth_kernels_baseline
   use, intrinsic :: iso_fortran_env, only: int64, wp => real64
   implicit none
   private
   integer, parameter :: strip = 4
   include "loops.inc"
end module nonsmooth_kernels_baseline
