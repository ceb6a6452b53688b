core_sources += files(
  'metric.f90',
  'nearest_point.f90',
  'qp.f90',
  'range_space/changes.f90',
  'range_space/entering.f90',
  'range_space/products.f90',
  'range_space/published_solve.f90',
  'range_space/shortlist.f90',
  'range_space/types.f90',
  'range_space/warm_solve.f90',
  'range_space/working_set.f90',
)
