core_sources += files(
  'blocked_model.f90',
  'bundle_size.f90',
  'certificate.f90',
  'constants.f90',
  'method.f90',
  'model.f90',
  'shape.f90',
  'pace.f90',
  'size_constants.f90',
  'step_size.f90',
)
subdir('constrained')
