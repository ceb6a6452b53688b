core_sources += files(
  'centres.f90',
  'improvement.f90',
  'options.f90',
  'search.f90',
  'space.f90',
)
