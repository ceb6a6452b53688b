# What Python and the Fortran 77 libraries share.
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

# What calls the user's routines by name. Each stub is an object of its own, so that the linker
# takes only those that the program lacks.
linked = static_library(
  'nonsmooth_linked',
  'bundle_calls.f90',
  'kept_state.f90',
  'linked_call.f90',
  'pmin_calls.f90',
  'user_routines.f90',
  'stubs/der.f',
  'stubs/fun.f',
  'stubs/funder.f',
  'stubs/hes.f',
  link_with: [classic, core],
  fortran_args: ['-Wno-unused-dummy-argument'],
  pic: true,
)

# The routines with the original names. These lists are for more than one edition.
in_every_edition = files(
  'bundle_modules.f',
  'difference_hessian.f',
  'plqdf1.f',
)
in_report_and_toms811 = files(
  'pbun.f',
  'pmin.f',
  'pmin_modules.f',
  'pnew.f',
  'pvar.f',
)
editions = {
  'report': in_report_and_toms811 + files(
    'editions/report/bundle.f',
    'editions/report/edition.f',
    'editions/report/pmin.f',
  ),
  'toms811': in_report_and_toms811 + files(
    'editions/toms811/bundle.f',
    'editions/toms811/edition.f',
    'editions/toms811/pmin.f',
  ),
  'guide': files(
    'editions/guide/bundle.f',
    'editions/guide/edition.f',
  ),
}

foreach edition, sources : editions
  static_library(
    'nonsmooth_' + edition,
    in_every_edition + sources,
    link_whole: [linked, classic, core],
    # The calling sequences have work arrays that are not needed.
    fortran_args: ['-Wno-unused-dummy-argument'],
    pic: true,
    install: true,
    install_dir: py.get_install_dir() / 'nonsmooth' / 'lib',
    install_tag: 'python-runtime',
  )
endforeach
