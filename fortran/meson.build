# Each folder adds its files to core_sources.
core_sources = []

subdir('kernels')
subdir('qp')
subdir('core')
subdir('verdict')
subdir('bundle')
subdir('bundle/metric')
subdir('bundle/limited')
subdir('minimax')
subdir('variable_metric')
subdir('centres')
subdir('driver')

core = static_library(
  'nonsmooth_core',
  core_sources,
  link_whole: kernel_levels,
  fortran_args: ['-std=f2008'],
  pic: true,
)

subdir('classic')
subdir('bindings')
