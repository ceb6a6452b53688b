core_sources += files(
  'constants.f90',
  'improvement.f90',
  'method.f90',
  'options.f90',
  'search.f90',
  'space.f90',
)
