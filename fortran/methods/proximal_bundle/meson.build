core_sources += files(
  'bundle.f90',
  'constants.f90',
  'curvature_source.f90',
  'difference_hessian.f90',
  'direction.f90',
  'line_search.f90',
  'method.f90',
  'published.f90',
  'weight.f90',
)
