core_sources += files(
  'factored_bfgs.f90',
  'minimax_method.f90',
  'published_minimax.f90',
  'recursive_qp.f90',
  'value_search.f90',
)
