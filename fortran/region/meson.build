core_sources += files(
  'feasible_start.f90',
  'polyhedron.f90',
)
