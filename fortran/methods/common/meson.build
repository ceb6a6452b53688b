core_sources += files(
  'factored_bfgs.f90',
  'final_phase.f90',
  'history.f90',
  'method.f90',
  'units.f90',
)
