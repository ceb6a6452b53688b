"""No input ends the process: short of memory, any call raises MemoryError."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

import nonsmooth

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits address space")

# It raises the limit by small steps until the call ends, so that one allocation after another is
# the first to fail. Large blocks go back to the system at once, which keeps the limit sharp.
SQUEEZE = """
import ctypes, gc, resource
import numpy as np
import nonsmooth
from nonsmooth import least_absolute, quantile_regression

libc = ctypes.CDLL(None)
libc.mallopt(-3, 2**15)
fields = [(name, ctypes.c_int) for name in "a b c d mapped e f in_heap g h".split()]
libc.mallinfo.restype = type("Info", (ctypes.Structure,), {{"_fields_": fields}})
rng = np.random.default_rng(0)
A, b = rng.normal(size=(30_000, 3)), rng.normal(size=30_000)
r, J = (lambda x: A @ x - b), (lambda x: A)
call = lambda: {call}

def size():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[0]) * resource.getpagesize()

def in_use():
    gc.collect()
    return libc.mallinfo().mapped + libc.mallinfo().in_heap

wanted, in_core, (_, hard) = call().fun, 0, resource.getrlimit(resource.RLIMIT_AS)
held, before = in_use(), size()
for spare in range(0, 10**9, 60_000):
    resource.setrlimit(resource.RLIMIT_AS, (before + spare, hard))
    try:
        found = call().fun
        break
    except MemoryError as error:
        in_core += "nonsmooth could not" in str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (hard, hard))
assert np.all(found == wanted) and in_core >= {least}, (found, wanted, in_core)
assert in_use() < held + 1_000_000, "the failed calls have leaked"
"""


@linux_only
@pytest.mark.parametrize(
    ("call", "least"),  # failures in the core, where Python has not needed more before
    [
        ("quantile_regression(A, b, [0.3, 0.6], l1=1)", 3),
        ("least_absolute(r, np.zeros(3), jac=J, maxiter=1)", 0),
    ],
)
def test_a_failed_allocation_raises_and_leaks_nothing(call, least):
    done = subprocess.run(
        [sys.executable, "-c", SQUEEZE.format(call=call, least=least)],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-1000:]


# Some steps find no room for a vector, and are then told again.
STARVE = """
import contextlib, resource
import numpy as np
import nonsmooth

target, (_, hard) = np.linspace(1, 2, 2000), resource.getrlimit(resource.RLIMIT_AS)
solver, step, failures = nonsmooth.Solver(np.zeros(2000), maxfev=80), 0, 0
while not solver.done:
    x, step, hoard = solver.ask(), step + 1, []
    f, g = abs(x - target).sum(), np.sign(x - target)
    if failures < 3 and step % 3 == 0:
        resource.setrlimit(resource.RLIMIT_AS, (1, hard))
        with contextlib.suppress(MemoryError):
            while True:
                hoard.append(bytes(12_000))
    try:
        solver.tell(f, g)
    except MemoryError as error:
        resource.setrlimit(resource.RLIMIT_AS, (hard, hard))
        failures += "nonsmooth could not" in str(error)
        solver.tell(f, g)
    resource.setrlimit(resource.RLIMIT_AS, (hard, hard))
result = solver.result
assert failures
assert result.fun == abs(result.x - target).sum() < 0.01 * target.sum(), result.fun
"""


@linux_only
def test_a_solver_goes_on_after_a_step_without_memory():
    done = subprocess.run([sys.executable, "-c", STARVE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1000:]


@linux_only
def test_the_guard_covers_every_runtime_routine_that_allocates():
    """fortran/bindings/guard.c must wrap each routine of libgfortran that makes an array."""
    makes_arrays = rb"_gfortran_((?:\w*pack|spread|reshape|matmul|\w+shift|transpose|\w*loc1)\w*)"
    wrapped = {"internal_pack", "matmul_r8", "pack", "reshape_r8", "spread", "spread_scalar"}
    modules = list(Path(nonsmooth._driver.__file__).parent.glob("_*.so"))
    assert modules
    for module in modules:
        used = {name.decode() for name in re.findall(makes_arrays, module.read_bytes())}
        assert used <= wrapped | {"internal_unpack"}, module.name


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("shift", [-1, 1, 10**9])
def test_sparse_indices_out_of_range_are_refused(form, shift):
    good = form(np.ones((3, 3)))
    bad = form((good.data, good.indices + shift, good.indptr), good.shape)
    with pytest.raises(ValueError, match="A is not a valid sparse matrix"):
        nonsmooth.quantile_regression(bad, np.ones(3))
    with pytest.raises(ValueError, match=r"\.A is not a valid sparse matrix"):
        nonsmooth.quantile_regression(good, np.ones(3), constraints=LinearConstraint(bad, 0, 1))
    with pytest.raises(ValueError, match="is not a valid sparse matrix"):
        nonsmooth.least_absolute(lambda x: x, np.ones(3), jac=lambda x: bad)
    with pytest.raises(ValueError, match="is not a valid sparse matrix"):
        nonsmooth.minimize(nonsmooth.sum_of(lambda x: (abs(x), bad)), np.ones(3), jac=True)
    with pytest.raises(ValueError, match="is not a valid sparse matrix"):
        nonsmooth.minimize(lambda x: (x @ x, 2 * x, bad), np.ones(3), jac=True)
