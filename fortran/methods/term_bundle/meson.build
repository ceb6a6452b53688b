core_sources += files(
  'aggregate.f90',
  'bundle.f90',
  'constants.f90',
  'final_phase.f90',
  'intake.f90',
  'learning.f90',
  'method.f90',
  'metric.f90',
  'probes.f90',
  'proposal.f90',
  'state.f90',
  'valleys.f90',
)
