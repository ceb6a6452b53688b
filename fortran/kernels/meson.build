# The loops are compiled once for each level of vector instructions; cpu.c chooses at run time.
level_flags = {'baseline': [], 'avx2': [], 'avx512': []}
if host_machine.cpu_family() == 'x86_64' and is_gfortran
  # On Windows, GCC cannot align the stack for the wide vectors that it spills there.
  spills = host_machine.system() == 'windows' ? ['-Wa,-muse-unaligned-vector-move'] : []
  avx512 = ['-mavx512f', '-mavx512vl', '-mavx512dq', '-mprefer-vector-width=512']
  level_flags += {'avx2': spills + ['-mavx2', '-mfma'], 'avx512': spills + avx512 + ['-mfma']}
endif

# Meson does not follow Fortran's `include`. Reading a file makes a change reconfigure the build,
# and a flag that holds its hash makes it recompile.
loops_version = '-frandom-seed='
foreach name : ['loops.inc', 'short.inc', 'blocks.inc']
  fs.read(name)
  loops_version += fs.hash(name, 'md5')
endforeach

kernel_levels = []
foreach level, flags : level_flags
  kernel_levels += static_library(
    'kernels_' + level,
    level + '.f90',
    fortran_args: flags + standard_fortran + (is_gfortran ? [loops_version] : []),
    override_options: ['optimization=3'],
    pic: true,
  )
endforeach

core_sources += files(
  'blocks.f90',
  'cholesky.f90',
  'kernels.f90',
  'kinds.f90',
  'selection.f90',
  'sparse.f90',
  'symmetric.f90',
)
core_c_sources += files('cpu.c', 'parts.c')

is_checked = get_option('fortran_args').contains('-fcheck=all')
core_sources += files(is_checked ? 'invariants_checked.f90' : 'invariants.f90')
