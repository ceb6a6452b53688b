!> The loops of loops.inc, compiled for the level "avx2".
module nonsmooth_kernels_avx2
   use, intrinsic :: iso_fortran_env, only: int64, wp => real64
   implicit none
   private
   integer, parameter :: strip = 4
   include "loops.inc"
end module nonsmooth_kernels_avx2
