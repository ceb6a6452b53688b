core_sources += files(
  'constrained_bundle.f90',
  'constraint_rows.f90',
  'metric_bundle.f90',
  'model.f90',
  'shape.f90',
  'step_size.f90',
)
