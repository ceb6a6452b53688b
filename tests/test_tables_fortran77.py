"""Each published row gives the same bits through the compiled Fortran 77 driver as from Python.

An edition's static library is linked with data/routes.c, which passes FUNDER, HES, FUN and DER on
to the Python definition of the problem. No floating-point exception may be left signalling. With
TEST_TRAPS=1 the first overflow, division by zero or invalid operation ends the process instead.
"""

import ctypes
import os
import shlex
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nonsmooth._verify.published import TABLE_NAMES, load_table
from nonsmooth._verify.rerun import classic_arguments, run_classic

TABLES = [load_table(name) for name in TABLE_NAMES if name.startswith("t")]
STAT = ("ndecf", "nres", "nred", "nrem", "nadd", "nit", "nfv", "nfg", "nfh")
GUARD, GUARD_LENGTH = -777, 8
TRAPS = int(os.environ.get("TEST_TRAPS", "0"))

# The arguments that follow X, or in the L drivers the constraints.
TAILS = {
    "pbun": "ia ra ipar rpar f gmax iterm",
    "pnew": "ia ra ipar rpar f gmax ihes iterm",
    "pmin": "af ia ra ipar rpar f gmax iext iterm",
    "pvaru": "ra ipar rpar f gmax iterm",
    "pvarl": "ia ra ipar rpar f gmax iterm",
    "guide": "ipar rpar f gmax ihes iprnt iterm",
}


def argument_names(table):
    head = "nf na x" if table.routine.endswith("u") else "nf na nb nc x ix xl xu cf ic cl cu cg"
    key = next(key for key in (table.edition, table.routine, table.routine[:4]) if key in TAILS)
    return f"{head} {TAILS[key]}".split()


def least_documented_ra(routine, nf, na):
    nh = nf * (nf + 1) // 2
    return {
        "pbun": nh + nf * (na + 5) + 5 * na + 4,
        "pnew": (na + 3) * nh + nf * (na + 6) + 6 * na + 4,
        "pmin": (nf + na + 8) * nf + 2 * na + 4,
        "pvar": nf * (nf + 13) // 2 + 2 * na * (nf + 2),
    }[routine[:4]]


def fortran_values(table, positional, keywords):
    """A value for each Fortran argument, from the arguments of the Python routine."""
    given = ["na", "x"] if table.routine.startswith("pmin") else ["x"]
    given += ["ix", "xl", "xu", "ic", "cl", "cu", "cg"] if table.routine.endswith("l") else []
    data = [argument for argument in positional if not callable(argument)]
    values = {"na": 0} | dict(zip([*given, "ipar", "rpar"], data, strict=True))
    nf, nc = len(values["x"]), len(values.get("ic", ()))
    na = values["na"] or nf + 3
    return values | {
        "nf": nf,
        "nb": int(np.any(values.get("ix", 0))),
        "nc": nc,
        "cf": np.zeros(nc),
        "af": np.zeros(na),
        "ia": np.zeros(nf + na + 1),
        "ra": np.zeros(least_documented_ra(table.routine, nf, na)),
        "f": 0,
        "gmax": 0,
        "ihes": 1,
        "iext": keywords.get("iext"),
        "iprnt": 0,
        "iterm": 0,
    }


def guarded(name, value):
    """An array of the name's implicit Fortran type, with guards on both sides."""
    dtype = np.intc if name[0] in "ijklmn" else np.float64
    return np.pad(np.array(value, dtype).ravel(), GUARD_LENGTH, constant_values=GUARD)


def user_routines(positional, keywords):
    """FUN and DER, or FUNDER and HES, on the addresses of their arguments."""

    def view(address, count=1):
        return np.frombuffer((ctypes.c_double * count).from_address(address))

    def integer(address):
        return ctypes.c_int.from_address(address).value

    def funder(nf, x, f, g):
        view(f)[0], view(g, integer(nf))[:] = positional[0](view(x, integer(nf)).copy())

    def hes(nf, x, h):
        packed = keywords["hes"](view(x, integer(nf)).copy())[np.tril_indices(integer(nf))]
        view(h, packed.size)[:] = packed

    def fun(nf, ka, x, fa):
        view(fa)[0] = positional[0](integer(ka), view(x, integer(nf)).copy())

    def der(nf, ka, x, ga):
        view(ga, integer(nf))[:] = positional[1](integer(ka), view(x, integer(nf)).copy())

    return {
        routine.__name__: ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(routine)
        for routine, count in [(funder, 4), (hes, 3), (fun, 4), (der, 4)]
    }


@pytest.fixture(scope="module")
def library_of(tmp_path_factory):
    @cache
    def link(edition):
        config = [sys.executable, "-m", "nonsmooth", "config", "--libs", "--edition", edition]
        libs = shlex.split(subprocess.check_output(config, text=True))
        drivers = {f"-Wl,-u,{table.routine}_" for table in TABLES if table.edition == edition}
        path = tmp_path_factory.mktemp(edition) / "drivers.so"
        routes = Path(__file__).parent / "data" / "routes.c"
        subprocess.check_call(["gfortran", "-shared", "-fPIC", "-o", path, routes, *drivers, *libs])
        library = ctypes.CDLL(path)
        library.watched.restype = ctypes.c_char_p
        return library

    return link


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    ("table", "row"),
    [pytest.param(t, row, id=f"{t.name}-{row.problem}") for t in TABLES for row in t.rows],
)
def test_a_row_is_the_same_from_fortran_77(table, row, library_of):
    library = library_of(table.edition)
    positional, keywords = classic_arguments(table, row)
    routines = user_routines(positional, keywords)
    for name, routine in routines.items():
        address = ctypes.cast(routine, ctypes.c_void_p).value
        ctypes.c_void_p.in_dll(library, f"route_{name}").value = address
    stat = (ctypes.c_int * len(STAT)).in_dll(library, "stat_")
    stat[:] = [0] * len(STAT)  # some counters add up over calls
    values = fortran_values(table, positional, keywords)
    rooms = {name: guarded(name, values[name]) for name in argument_names(table)}
    arrays = {name: room[GUARD_LENGTH:-GUARD_LENGTH] for name, room in rooms.items()}

    addresses = (ctypes.c_void_p * 24)(*(array.ctypes.data for array in arrays.values()))
    assert library.watched(library[f"{table.routine}_"], addresses, TRAPS) == b""

    expected = run_classic(table, row)
    assert_array_equal(arrays["x"], expected.x)
    for name in "f", "gmax", "iterm":
        assert arrays[name][0] == getattr(expected, name), name
    assert dict(zip(STAT, stat, strict=True)) == {n: getattr(expected.stat, n) for n in STAT}
    for name, room in rooms.items():
        assert {*room[:GUARD_LENGTH], *room[-GUARD_LENGTH:]} == {GUARD}, name
