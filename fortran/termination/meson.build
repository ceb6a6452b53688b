core_sources += files(
  'certify.f90',
  'concavity.f90',
  'constants.f90',
  'divergence.f90',
  'judge.f90',
  'last_digit.f90',
  'noise.f90',
  'scales.f90',
  'snapshot.f90',
  'stall.f90',
  'stationarity.f90',
  'verification.f90',
)
