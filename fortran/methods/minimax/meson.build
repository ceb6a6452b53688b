core_sources += files(
  'constants.f90',
  'curvature.f90',
  'factored_bfgs.f90',
  'linearization.f90',
  'method.f90',
  'published.f90',
  'recursive_qp.f90',
  'value_search.f90',
)
