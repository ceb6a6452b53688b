core_sources += files('metric_bundle.f90', 'model.f90', 'shape.f90', 'step_size.f90')
