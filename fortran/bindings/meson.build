# NumPy's headers are copied, since an editable install rebuilds after pip has deleted the NumPy
# that it first built with.
headers = meson.current_build_dir() / 'numpy_headers'
run_command(
  py,
  '-c',
  '''import shutil, sys, numpy, numpy.f2py
for source in numpy.get_include(), numpy.f2py.get_include():
    shutil.copytree(source, sys.argv[1], dirs_exist_ok=True)''',
  headers,
  check: true,
)

# As system headers, since their warnings are not ours.
f2py_flags = ['-isystem', headers]
f2py_runtime = static_library(
  'f2py_runtime',
  headers / 'fortranobject.c',
  c_args: f2py_flags + ['-w'],
  dependencies: py.dependency(),
  pic: true,
)
f2py = [py, '-m', 'numpy.f2py', '--quiet', '@INPUT@', '--build-dir', '@OUTDIR@']

# Only the extension module starts threads, so the static libraries need none.
has_pthreads = host_machine.system() != 'windows'
threads = has_pthreads ? [dependency('threads')] : []

foreach name : ['driver', 'probe', 'regression']
  py.extension_module(
    '_' + name,
    custom_target(input: name + '.pyf', output: '_@0@module.c'.format(name), command: f2py),
    name + '_entry.f90',
    name == 'probe' ? [] : 'signals.c',
    name == 'driver' ? ['term_entry.f90', 'threads.c'] : [],
    c_args: f2py_flags + ['-w'] + (has_pthreads ? ['-DHAS_PTHREADS'] : []),
    dependencies: threads,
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
