core_sources += files('dilation.f90', 'proximal.f90', 'restart.f90')
