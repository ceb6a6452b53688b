core_sources += files('driver.f90', 'methods.f90')
