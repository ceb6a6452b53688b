core_sources += files(
  'aggregation.f90',
  'bundle.f90',
  'constants.f90',
  'face.f90',
  'first_step.f90',
  'iteration.f90',
  'method.f90',
  'state.f90',
  'updates.f90',
)
