# Each folder adds its files to core_sources, and those in C to core_c_sources.
core_sources = []
core_c_sources = []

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
  core_c_sources,
  link_whole: kernel_levels,
  fortran_args: standard_fortran,
  pic: true,
)

subdir('classic')
