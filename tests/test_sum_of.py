"""Sums whose terms are evaluated side by side."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nonsmooth import minimize, sum_of

X0 = np.zeros(3)


class Block:
    """Some rows of an L1 regression. Each copy that is unpickled leaves a line in `log`."""

    def __init__(self, seed, log=None):
        self.a, self.log = np.random.default_rng(seed).normal(size=(8, 4)), log

    def __call__(self, x):
        residuals = self.a[:, 1:] @ x - self.a[:, 0]
        return abs(residuals).sum(), np.sign(residuals) @ self.a[:, 1:], np.sign(residuals)

    def __setstate__(self, state):
        vars(self).update(state)
        if self.log:
            with open(self.log, "a") as file:
                file.write(f"{os.getpid()} {self.a[0, 0]}\n")


def blocks(log=None):
    return [Block(seed, log) for seed in range(4)]


@pytest.fixture(scope="module")
def serial():
    return minimize(sum_of(blocks()), X0, jac=True)


def test_the_primal_has_an_entry_for_each_part(serial):
    balance = sum(w @ block.a[:, 1:] for w, block in zip(serial.primal, blocks(), strict=True))
    proof = serial.certificate
    assert_allclose(balance, proof.weights @ proof.subgradients, atol=1e-12)
    assert abs(balance) @ proof.x_scale <= proof.limits[1]


def test_threads_give_the_serial_iterates(serial):
    with ThreadPoolExecutor(3) as pool:
        result = minimize(sum_of(blocks(), pool), X0, jac=True)
    assert_array_equal(result.history.fun, serial.history.fun)


def test_processes_get_each_part_once(serial, tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = minimize(sum_of(blocks(tmp_path / "log"), pool), X0, jac=True)
    assert_array_equal(result.history.fun, serial.history.fun)
    arrivals = (tmp_path / "log").read_text().splitlines()
    assert 4 <= len(arrivals) == len(set(arrivals)) <= 8


def test_a_dask_cluster_may_lose_a_worker(serial, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        victims = []

        def kill_a_worker(intermediate_result):
            if intermediate_result.nit == 5:
                victims.append(int((tmp_path / "log").read_text().split()[0]))
                os.kill(victims[0], signal.SIGKILL)

        fun = sum_of(blocks(tmp_path / "log"), client)
        result = minimize(fun, X0, jac=True, callback=kill_a_worker)
        without_jac = minimize(np.linalg.norm, [1.0], executor=client, maxfev=20)
    assert victims
    assert_array_equal(result.history.fun, serial.history.fun)
    assert without_jac.fun == minimize(np.linalg.norm, [1.0], maxfev=20).fun
    copies = (tmp_path / "log").read_text().splitlines()
    assert len(set(copies)) == len(copies)  # no worker has received a part twice


class Counting:
    """An executor of the user's own, which works at once."""

    tasks = 0

    def submit(self, function, *args):
        self.tasks += 1
        future = Future()
        future.set_result(function(*args))
        return future


def test_many_parts_go_in_batches_and_keep_their_order():
    def part(c, x):
        return abs(x[0] - c), np.sign(x - c), c

    parts = [partial(part, c) for c in np.sqrt(np.arange(2001))]
    executor = Counting()
    executor._max_workers = 4
    f, g, payload = sum_of(parts, executor)([3.0])
    assert executor.tasks <= 100
    assert (f, g, payload) == sum_of(parts)([3.0])
    with ThreadPoolExecutor(2) as pool:
        assert sum_of(parts, pool)([3.0]) == (f, g, payload)
    with pytest.raises(TypeError, match=r"parts\[2001\] cannot be pickled"):
        sum_of([*parts, lambda x, lock=threading.Lock(): 0], executor)  # noqa: B008


def test_values_alone_are_summed():
    assert sum_of([np.sum, np.max])([1, 2]) == 5
    assert sum_of(np.square)([1, 2]) == 5


def test_a_fault_in_a_part_is_named_or_passed_on():
    with pytest.raises(ValueError, match=r"subgradient of parts\[1\]"):
        sum_of([Block(0), lambda x: (0.0, [1])])(X0)
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError):
        sum_of([Block(0), lambda x: 1 / 0], pool)(X0)
    with pytest.raises(ValueError, match="parts is empty"):
        sum_of([])


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_parts_may_write_into_the_same_arrays(serial, kind):
    value, slope, signs = np.zeros(()), kind(np.ones((1, 3))), np.zeros(8)

    def reusing(block, x):
        value[...], (slope.data if sparse.issparse(slope) else slope)[:], signs[:] = block(x)
        return value, slope, {"signs": signs}

    result = minimize(sum_of([partial(reusing, block) for block in blocks()]), X0, jac=True)
    assert_allclose(result.x, serial.x)
    assert_allclose([each["signs"] for each in result.primal], serial.primal)


def test_threads_that_write_into_the_same_array_are_told():
    slope, turns = np.zeros(1), [threading.Event(), threading.Event()]

    def part(k, x):
        turns[k].set()
        turns[1 - k].wait(5)
        time.sleep(0.2 * k)
        slope[:] = k
        return 0.0, slope

    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="the same array"):
        sum_of([partial(part, 0), partial(part, 1)], pool)([0.0])


def test_workers_get_data_that_have_changed(tmp_path):
    parts = blocks(log := tmp_path / "log")
    fun = sum_of(parts, Counting())
    minimize(fun, X0, jac=True)
    parts[2].a[:, 0] += 1
    assert minimize(fun, X0, jac=True).fun == minimize(sum_of(parts), X0, jac=True).fun
    parts[1].a[:, 0] += 1
    assert fun(X0)[0] == sum_of(parts)(X0)[0]
    assert len(log.read_text().splitlines()) == len(parts) + 2
