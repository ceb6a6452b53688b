core_sources += files('method.f90')
