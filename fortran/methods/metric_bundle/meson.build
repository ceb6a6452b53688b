core_sources += files(
  'constants.f90',
  'method.f90',
  'model.f90',
  'shape.f90',
  'step_size.f90',
)
subdir('constrained')
