core_sources += files(
  'answers.f90',
  'cuts.f90',
  'feasibility.f90',
  'jolt.f90',
  'journal.f90',
  'method.f90',
  'run.f90',
  'status.f90',
  'yardstick.f90',
)
