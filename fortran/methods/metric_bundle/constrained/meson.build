core_sources += files(
  'bundle_phase.f90',
  'constants.f90',
  'method.f90',
  'penalty.f90',
  'planning.f90',
  'restoration.f90',
  'state.f90',
)
