core_sources += files(
  'arena.f90',
  'cuts.f90',
  'evaluation.f90',
  'feasibility.f90',
  'interruption.f90',
  'journal.f90',
  'outer_function.f90',
  'policy.f90',
  'region_layout.f90',
  'retry.f90',
  'run.f90',
  'status.f90',
)
core_c_sources += files('interruption.c')
