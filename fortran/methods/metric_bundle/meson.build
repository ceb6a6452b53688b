core_sources += files(
  'constants.f90',
  'constrained.f90',
  'constraint_rows.f90',
  'method.f90',
  'model.f90',
  'shape.f90',
  'step_size.f90',
)
