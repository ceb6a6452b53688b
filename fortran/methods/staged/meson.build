core_sources += files('constants.f90', 'method.f90')
