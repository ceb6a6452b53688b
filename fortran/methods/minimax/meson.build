core_sources += files(
  'factored_bfgs.f90',
  'method.f90',
  'published.f90',
  'recursive_qp.f90',
  'value_search.f90',
)
