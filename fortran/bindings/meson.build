numpy_paths = run_command(
  py,
  '-c',
  'import numpy, numpy.f2py; print(numpy.get_include()); print(numpy.f2py.get_include())',
  check: true,
).stdout().strip().splitlines()

# As flags, since meson refuses absolute include directories inside the source tree, where a
# virtual environment may lie. As system headers, since their warnings are not ours.
f2py_flags = ['-isystem', numpy_paths[0], '-isystem', numpy_paths[1]]
f2py_runtime = static_library(
  'f2py_runtime',
  fs.copyfile(numpy_paths[1] / 'fortranobject.c'),
  c_args: f2py_flags + ['-w'],
  dependencies: py.dependency(),
  pic: true,
)
f2py = [py, '-m', 'numpy.f2py', '--quiet', '@INPUT@', '--build-dir', '@OUTDIR@']

foreach name : ['driver', 'probe']
  py.extension_module(
    '_' + name,
    custom_target(input: name + '.pyf', output: '_@0@module.c'.format(name), command: f2py),
    name + '_entry.f90',
    c_args: f2py_flags + ['-w'],
    link_with: [core, f2py_runtime],
    link_language: 'fortran',
    subdir: 'nonsmooth',
    install: true,
  )
endforeach

py.extension_module(
  '_classic',
  custom_target(
    input: 'classic.pyf',
    output: ['_classicmodule.c', '_classic-f2pywrappers.f'],
    command: f2py,
  ),
  'classic_entry.f90',
  c_args: f2py_flags + ['-w'],
  link_with: [classic, core, f2py_runtime],
  link_language: 'fortran',
  subdir: 'nonsmooth',
  install: true,
)
