core_sources += files(
  'published.f90',
  'recursive_qp.f90',
  'value_search.f90',
)
