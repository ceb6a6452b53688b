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
f2py = [py, files('generate.py'), '@INPUT@', '@OUTDIR@']

# See guard.c. It needs a linker that can wrap symbols, and knows gfortran's arrays.
guard = []
if is_gfortran and host_machine.system() == 'linux'
  wrapped = ['malloc', 'calloc', 'realloc', 'free']
  foreach routine : ['internal_pack', 'matmul_r8', 'pack', 'reshape_r8', 'spread', 'spread_scalar']
    wrapped += '_gfortran_' + routine
  endforeach
  guard = declare_dependency(
    sources: 'guard.c',
    compile_args: '-DWRAPS_MALLOC',
    link_args: '-Wl,--wrap=' + ',--wrap='.join(wrapped),
  )
endif

# Only the extension module starts threads, so the static libraries need none.
has_pthreads = host_machine.system() != 'windows'
threads = has_pthreads ? [dependency('threads')] : []

foreach name : ['driver', 'probe', 'regression']
  py.extension_module(
    '_' + name,
    custom_target(input: name + '.pyf', output: '_@0@module.c'.format(name), command: f2py),
    name + '_entry.f90',
    name == 'probe' ? [] : 'signals.c',
    name == 'driver' ? ['term_entry.f90', 'bound_entry.f90', 'threads.c'] : [],
    c_args: f2py_flags + ['-w'] + (has_pthreads ? ['-DHAS_PTHREADS'] : []),
    dependencies: [guard, threads],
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
  dependencies: guard,
  link_with: [classic, core, f2py_runtime],
  link_language: 'fortran',
  subdir: 'nonsmooth',
  install: true,
)
