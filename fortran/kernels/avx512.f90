!> The loops of loops.inc, compiled for the level "avx512".
module nonsmooth_kernels_avx512
   use, intrinsic :: iso_fortran_env, only: int64, wp => real64
   implicit none
   private
   integer, parameter :: strip = 8
   include "loops.inc"
end module nonsmooth_kernels_avx512
