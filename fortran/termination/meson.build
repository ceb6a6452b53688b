core_sources += files(
  'certify.f90',
  'scales.f90',
  'stationarity.f90',
)
