project(
  'nonsmooth',
  'c',
  version: '1.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'optimization=2'],
)

if not add_languages('fortran', native: false, required: false)
  error(
    '''nonsmooth needs gfortran to build. Install it, then try again:
  Debian, Ubuntu:  sudo apt-get install gfortran
  Fedora:          sudo dnf install gcc-gfortran
  macOS:           brew install gcc
  conda:           conda install gfortran''',
  )
endif

fortran = meson.get_compiler('fortran')
is_gfortran = fortran.get_id() == 'gcc'
add_project_arguments(fortran.get_supported_arguments('-fimplicit-none'), language: 'fortran')
# -frecursive keeps local arrays off static storage, which threads would share.
# Reals are compared exactly on purpose: ties, equalities and zero weights.
if is_gfortran
  add_project_arguments(
    '-frecursive',
    '-fopenmp-simd',
    '-Wall',
    '-Wextra',
    '-Wno-compare-reals',
    language: 'fortran',
  )
endif
standard_fortran = is_gfortran ? ['-std=f2008'] : []
unused_arguments = is_gfortran ? ['-Wno-unused-dummy-argument'] : []

# Small solves are mostly calls. These let routines be inlined, and be called without a table.
add_project_arguments(
  fortran.get_supported_arguments('-fno-semantic-interposition', '-finline-limit=300'),
  language: 'fortran',
)
add_project_link_arguments(
  fortran.get_supported_link_arguments('-Wl,-Bsymbolic-functions'),
  language: 'fortran',
)

fs = import('fs')
if not get_option('python')
  libraries_dir = get_option('libdir')
  subdir('fortran')
  subdir_done()
endif

py = import('python').find_installation(pure: false)
libraries_dir = py.get_install_dir() / 'nonsmooth' / 'lib'
subdir('fortran')
subdir('fortran/bindings')

# Meson takes no patterns, so the cache of each folder is named.
caches = run_command(
  py,
  '-c',
  '''import os, sys
for folder, *_ in os.walk(sys.argv[1]):
    print(os.path.relpath(os.path.join(folder, "__pycache__"), sys.argv[1]))''',
  meson.project_source_root() / 'python' / 'nonsmooth',
  check: true,
).stdout().split()
install_subdir(
  'python/nonsmooth',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: caches,
)
