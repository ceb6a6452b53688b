project(
  'nonsmooth',
  'c',
  version: '1.0.0',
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

# -frecursive keeps local arrays off static storage, which threads would share.
# Reals are compared exactly on purpose: ties, equalities and zero weights.
add_project_arguments(
  '-frecursive',
  '-fimplicit-none',
  '-fopenmp-simd',
  '-Wall',
  '-Wextra',
  '-Wno-compare-reals',
  language: 'fortran',
)

# Small solves are mostly calls. These let routines be inlined, and be called without a table.
fortran = meson.get_compiler('fortran')
add_project_arguments(
  fortran.get_supported_arguments('-fno-semantic-interposition'),
  language: 'fortran',
)
add_project_link_arguments(
  fortran.get_supported_link_arguments('-Wl,-Bsymbolic-functions'),
  language: 'fortran',
)

fs = import('fs')
py = import('python').find_installation(pure: false)

subdir('fortran')

install_subdir(
  'python/nonsmooth',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: [
    '__pycache__',
    '_core/__pycache__',
    '_problem/__pycache__',
    '_result/__pycache__',
    '_run/__pycache__',
    '_verify/__pycache__',
    'classic/__pycache__',
    'problems/__pycache__',
  ],
)
