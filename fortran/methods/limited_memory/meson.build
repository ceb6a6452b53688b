core_sources += files(
  'constants.f90',
  'curvature.f90',
  'descent.f90',
  'glide.f90',
  'method.f90',
  'model.f90',
  'scaling.f90',
  'subproblem.f90',
)
