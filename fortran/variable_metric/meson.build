core_sources += files(
  'aggregation.f90',
  'face.f90',
  'first_step.f90',
  'vm_bundle.f90',
  'vm_iteration.f90',
  'vm_method.f90',
  'vm_state.f90',
  'vm_updates.f90',
)
