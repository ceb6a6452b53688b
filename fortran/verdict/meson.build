core_sources += files('certify.f90', 'verdict.f90')
