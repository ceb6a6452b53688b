"""Objectives that are C functions."""

import ctypes
import signal
import subprocess
import sys

import numba
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from objectives import METHODS, MINIMIZER, START, b

from nonsmooth import minimize

SOURCE = """
#include <math.h>
#include <stdio.h>
#include <unistd.h>
int PyGILState_Check(void);
int calls_with_gil;
double b(int n, double *x, double *g, void *data) {
    double u = x[0] - (data ? *(double *)data : 1), v = x[1] + 2;
    calls_with_gil += PyGILState_Check();
    g[0] = (u > 0) - (u < 0);
    g[1] = 2 * ((v > 0) - (v < 0));
    return fabs(u) + 2 * fabs(v);
}
double slow(int n, double *x, double *g, void *data) {
    puts("called");
    fflush(stdout);
    sleep(1);
    return b(n, x, g, data);
}
"""
DOUBLES = ctypes.POINTER(ctypes.c_double)
PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, DOUBLES, DOUBLES, ctypes.c_void_p)

INTERRUPTED = """
import ctypes, signal, sys, nonsmooth
signal.signal(signal.SIGINT, signal.default_int_handler)
fun = ctypes.CDLL(sys.argv[1]).slow
fun.restype = ctypes.c_double
fun.argtypes = ctypes.c_int, *[ctypes.POINTER(ctypes.c_double)] * 2, ctypes.c_void_p
try:
    nonsmooth.minimize(fun, [3, 3])
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("compiled") / "b.so"
    command = ["cc", "-shared", "-fPIC", "-xc", "-o", path, "-"]
    subprocess.run(command, input=SOURCE, text=True, check=True)
    return ctypes.CDLL(path)


@pytest.mark.parametrize("method", METHODS)
def test_a_ctypes_function_runs_without_the_gil(library, method):
    result = minimize(PROTOTYPE(("b", library)), START, method=method)
    assert_array_equal(result.history.x, minimize(b, START, method=method, jac=True).history.x)
    assert ctypes.c_int.in_dll(library, "calls_with_gil").value == 0


def test_a_low_level_callable_brings_its_data(library):
    centre = ctypes.c_double(7)
    data = ctypes.cast(ctypes.pointer(centre), ctypes.c_void_p)
    fun = scipy.LowLevelCallable(PROTOTYPE(("b", library)), data)
    assert_allclose(minimize(fun, START, jac=True).x, (7, -2), atol=1e-6)


def test_a_numba_cfunc_is_taken():
    @numba.cfunc("float64(intc, CPointer(float64), CPointer(float64), voidptr)")
    def fun(n, x, g, data):
        g[0], g[1] = np.sign(x[0] - 1), np.sign(x[1] + 2)
        return abs(x[0] - 1) + abs(x[1] + 2)

    assert_allclose(minimize(fun, START).x, MINIMIZER, atol=1e-6)


def test_callbacks_and_constraints_still_work(library):
    points, half_plane = [], {"type": "ineq", "fun": sum}
    fun = PROTOTYPE(("b", library))
    assert minimize(fun, START, callback=points.append).nit == len(points)
    assert_allclose(minimize(fun, START, constraints=half_plane).x, (2, -2), atol=1e-6)


def test_ctrl_c_stops_the_run(library):
    command = [sys.executable, "-c", INTERRUPTED, library._name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "called\n"
        process.send_signal(signal.SIGINT)
        assert process.stdout.read().split()[-1] == "interrupted"


def test_another_signature_is_refused(library):
    with pytest.raises(TypeError, match=r"must have the signature 'double \(int"):
        minimize(library["b"], START)
