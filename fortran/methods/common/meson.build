core_sources += files(
  'method.f90',
  'perturb.f90',
  'units.f90',
)
