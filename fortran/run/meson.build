core_sources += files(
  'arena.f90',
  'cuts.f90',
  'evaluation.f90',
  'feasibility.f90',
  'interruption.c',
  'interruption.f90',
  'journal.f90',
  'pieces.f90',
  'region_layout.f90',
  'run.f90',
  'status.f90',
)
