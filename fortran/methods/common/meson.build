core_sources += files(
  'ending.f90',
  'history.f90',
  'method.f90',
  'perturb.f90',
  'units.f90',
)
