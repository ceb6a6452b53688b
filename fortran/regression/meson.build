core_sources += files(
  'absolute_sum.f90',
  'basis.f90',
  'constants.f90',
  'fit.f90',
  'kinks.f90',
  'matrix.f90',
  'of_pieces.f90',
  'problem.f90',
  'screen.f90',
  'simplex.f90',
  'smoothing.f90',
)
