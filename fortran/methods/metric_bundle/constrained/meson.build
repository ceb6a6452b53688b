core_sources += files(
  'bundle_phase.f90',
  'constants.f90',
  'hessian.f90',
  'kink_watch.f90',
  'method.f90',
  'penalty.f90',
  'planning.f90',
  'restoration.f90',
  'rows.f90',
  'smooth_phase.f90',
  'state.f90',
)
