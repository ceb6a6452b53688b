core_sources += files(
  'entering.f90',
  'feasible_start.f90',
  'metric.f90',
  'nearest_point.f90',
  'polyhedron.f90',
  'products.f90',
  'qp.f90',
  'qp_types.f90',
  'shortlist.f90',
  'working_set.f90',
)
