core_sources += files(
  'constants.f90',
  'curvature.f90',
  'kink_test.f90',
  'linearization.f90',
  'method.f90',
  'piece_method.f90',
  'rows.f90',
  'saturation.f90',
)
