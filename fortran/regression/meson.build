core_sources += files(
  'basis.f90',
  'constants.f90',
  'fit.f90',
  'kinks.f90',
  'matrix.f90',
  'problem.f90',
  'simplex.f90',
  'smoothing.f90',
)
