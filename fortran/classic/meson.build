# What Python needs.
classic_sources = files(
  'bundle_parameters.f90',
  'bundle_solver.f90',
  'codes.f90',
  'direction_module.f90',
  'editions.f90',
  'minimax_modules.f90',
  'pmin_solver.f90',
  'printing.f90',
  'pvar_solver.f90',
  'run.f90',
  'search_modules.f90',
  'solvers.f90',
  'statistics.f90',
  'steps.f90',
  'subproblem.f90',
)
classic = static_library('nonsmooth_classic', classic_sources, link_with: core, pic: true)

# A small solve is mostly calls between modules, which a compiler inlines only within one file. So
# the Fortran 77 libraries are compiled from one, which holds all the modules that they need.
joined = custom_target(
  input: 'fortran77.f90',
  output: 'joined.f90',
  depfile: 'joined.d',
  command: [find_program('join.py'), '@INPUT@', '@OUTPUT@', '@DEPFILE@'],
)
inlining = [
  '-finline-limit=600',
  '--param=inline-unit-growth=300',
  '--param=large-function-growth=1000',
  '--param=large-function-insns=10000',
  '--param=large-stack-frame-growth=10000',
  '-Wno-maybe-uninitialized',  # false alarms, after so much inlining
]

# Each stub is an object of its own, so that the linker takes only those that the program lacks.
linked = static_library(
  'nonsmooth_linked',
  joined,
  core_c_sources,
  'stubs/der.f',
  'stubs/fun.f',
  'stubs/funder.f',
  'stubs/hes.f',
  link_whole: kernel_levels,
  fortran_args: unused_arguments + (is_gfortran ? inlining : []),
  pic: true,
)

# The routines with the original names. Each has a file, and so an object, to itself: a program can
# then bring its own copy of any one. These lists are for more than one edition.
in_every_edition = files(
  'modules/pddbq1.f',
  'modules/pddbq2.f',
  'modules/pf1hs1.f',
  'modules/plqdf1.f',
  'modules/ps1l05.f',
  'modules/uf1hs1.f',
  'vectors/mxvcop.f',
  'vectors/mxvdif.f',
  'vectors/mxvdir.f',
  'vectors/mxvdot.f',
  'vectors/mxvlin.f',
  'vectors/mxvmax.f',
  'vectors/mxvneg.f',
  'vectors/mxvscl.f',
  'vectors/mxvset.f',
  'vectors/mxvsum.f',
)
in_report_and_toms811 = files(
  'drivers/pbunl.f',
  'drivers/pbuns.f',
  'drivers/pbunu.f',
  'drivers/pminl.f',
  'drivers/pmins.f',
  'drivers/pminu.f',
  'drivers/pnewl.f',
  'drivers/pnews.f',
  'drivers/pnewu.f',
  'drivers/pvar.f',
  'drivers/pvarl.f',
  'drivers/pvars.f',
  'drivers/pvaru.f',
  'modules/pddxq1.f',
  'modules/ps0la2.f',
  'modules/pudbg1.f',
)
editions = {
  'report': in_report_and_toms811 + files(
    'editions/report/edition.f',
    'editions/report/pbun.f',
    'editions/report/pmin.f',
    'editions/report/pnew.f',
  ),
  'toms811': in_report_and_toms811 + files(
    'editions/toms811/edition.f',
    'editions/toms811/pbun.f',
    'editions/toms811/pmin.f',
    'editions/toms811/pnew.f',
  ),
  'guide': files(
    'editions/guide/edition.f',
    'editions/guide/pnew.f',
    'editions/guide/pnewl.f',
    'editions/guide/pnews.f',
    'editions/guide/pnewu.f',
  ),
}

foreach edition, sources : editions
  static_library(
    'nonsmooth_' + edition,
    in_every_edition + sources,
    link_whole: linked,
    # The calling sequences have work arrays that are not needed.
    fortran_args: unused_arguments,
    pic: true,
    install: true,
    install_dir: libraries_dir,
    install_tag: 'python-runtime',
  )
endforeach
