# Each folder adds its files to core_sources.
core_sources = []

subdir('kernels')
subdir('region')
subdir('run')
subdir('subproblem')
subdir('termination')
subdir('methods')
subdir('driver')
subdir('regression')

core = static_library(
  'nonsmooth_core',
  core_sources,
  link_whole: kernel_levels,
  fortran_args: standard_fortran,
  pic: true,
)

subdir('classic')
