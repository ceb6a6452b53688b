core_sources += files(
  'final_phase.f90',
  'history.f90',
  'method.f90',
  'units.f90',
)
