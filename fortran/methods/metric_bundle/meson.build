core_sources += files(
  'axes.f90',
  'blocked_model.f90',
  'bundle_size.f90',
  'constants.f90',
  'learning.f90',
  'method.f90',
  'model.f90',
  'proposal.f90',
  'size_constants.f90',
  'state.f90',
  'step_control.f90',
)
subdir('constrained')
