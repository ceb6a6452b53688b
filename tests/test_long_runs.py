"""A run of days is not lost to its own safety net, nor mixed up with another."""

import contextlib
import datetime
import decimal
import errno
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from objectives import METHODS, Recorded, l1_fit, value_of
from scipy.optimize import NonlinearConstraint

from nonsmooth import Solver, _driver, minimize, problems
from nonsmooth._core import cgroups
from nonsmooth._core.threads import thread_count

FIT = l1_fit(30, 5)[0]
X0 = np.zeros(5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def run(path):
    def go(fun=FIT, x0=X0, jac=True, **options):
        return minimize(fun, x0, jac=jac, checkpoint=path, resume=True, **options)

    return go


def failing_at(call, fun, error=KeyboardInterrupt):
    def fail(x):
        if len(recorded.points) == call:
            raise error
        return fun(x)

    return (recorded := Recorded(fail))


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("how", ["finished", "spent", "interrupted"])
def test_the_file_of_another_function_is_refused_and_kept(run, path, how, jac):
    fun, other = (f if jac else value_of(f) for f in (FIT, l1_fit(30, 5, seed=1)[0]))
    if how == "interrupted":
        with pytest.raises(KeyboardInterrupt):
            run(failing_at(20, fun), jac=jac)
    else:
        run(fun, jac=jac, maxfev=20 if how == "spent" else None)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="of another problem: at its best point fun was"):
        run(other, jac=jac)
    assert path.read_bytes() == before
    assert run(fun, jac=jac, maxfev=10**5).success


def test_the_file_of_another_constraint_is_refused(run):
    run(constraints=NonlinearConstraint(lambda x: x @ x, 0, 1), maxfev=9)
    with pytest.raises(ValueError, match=r"another problem.*constraints\[0\]"):
        run(constraints=NonlinearConstraint(lambda x: 2 * x @ x + 0.1, 0, 1))


def test_a_random_error_does_not_make_another_problem(run):
    rng = np.random.default_rng(0)

    def noisy(x):
        return FIT(x)[0] + 1e-4 * rng.normal(), FIT(x)[1]

    run(noisy, maxfev=5)
    assert run(noisy, maxfev=10).nfev == 10


@pytest.mark.filterwarnings("error")
def test_what_a_resumed_run_cannot_change_gets_a_warning(run):
    first = run(maxfev=3, max_step=2.0)
    run(x0=first.x, max_step=2.0)
    with pytest.warns(UserWarning, match="x0 has no effect"):
        run(x0=X0 + 1)
    with pytest.warns(UserWarning, match="max_step=3.0 has no effect"):
        run(max_step=3.0)
    with pytest.raises(ValueError, match="Did you mean 'maxfev'"):
        run(maxfevs=500)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [3, 17])
def test_a_raised_budget_gives_the_iterates_of_an_unbroken_run(run, method, budget):
    p = problems.get("maxquad")
    whole = minimize(p.fun, p.x0, jac=True, method=method, maxfev=300)
    run(p.fun, p.x0, method=method, maxfev=budget)
    assert_array_equal(run(p.fun, p.x0, maxfev=300).history.fun, whole.history.fun)


@pytest.fixture
def on_a_disk_that_fills(monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fun(x):
        if len(recorded.points) == 5:
            monkeypatch.setattr(os, "fsync", no_space)
        return FIT(x)

    return (recorded := Recorded(fun))


@pytest.mark.parametrize("seconds", [0, 60])
def test_a_full_disk_costs_one_warning_and_no_result(run, path, on_a_disk_that_fills, seconds):
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        assert run(on_a_disk_that_fills, checkpoint_seconds=seconds).success
    assert len(caught) == 1 and os.listdir(path.parent) == [path.name]
    assert Solver.load(path).result.nfev == (0 if seconds else 4)


def test_a_run_can_be_resumed_while_the_disk_is_full(run, on_a_disk_that_fills):
    with pytest.warns(RuntimeWarning):
        run(on_a_disk_that_fills, checkpoint_seconds=0)
    with pytest.warns(RuntimeWarning):
        assert run().success


@pytest.mark.filterwarnings("error")
def test_a_full_disk_does_not_hide_the_exception(run, on_a_disk_that_fills):
    with pytest.raises(ZeroDivisionError) as caught:
        run(failing_at(8, on_a_disk_that_fills, ZeroDivisionError))
    assert "checkpoint was not written" in caught.value.__notes__[0]


def test_a_path_that_cannot_be_written_is_refused_before_any_work(tmp_path):
    fun = Recorded(FIT)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        minimize(fun, X0, jac=True, checkpoint=tmp_path / "no" / "run.npz")
    assert not fun.points


@pytest.mark.parametrize("where", ["constraint", "callback", "hess", "step"])
def test_ctrl_c_anywhere_leaves_a_file_that_goes_on_alike(run, path, where, monkeypatch):
    p, step = problems.get("shor"), _driver.step

    def options(wrap):
        return {
            "constraint": {"constraints": NonlinearConstraint(wrap(lambda x: x @ x), 0, 5, double)},
            "callback": {"callback": wrap(len)},
            "hess": {"method": "pnew", "hess": wrap(p.hess)},
            "step": {},
        }[where]

    def double(x):
        return 2 * x

    def fun(x):
        return *p.fun(x), x

    whole = minimize(fun, p.x0, jac=True, **options(lambda f: f))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if where == "step":  # Python notices the signal when Fortran returns
            after = failing_at(whole.nfev - 1, int)
            patch.setattr(_driver, "step", lambda memory: after(step(memory)))
        run(fun, p.x0, **options(lambda f: failing_at(6, f)))
    with np.load(path) as file:
        assert file["evaluations"] >= 4
    resumed = run(fun, p.x0, **options(lambda f: f))
    assert_array_equal(resumed.history.fun, whole.history.fun)
    assert_array_equal(resumed.primal, whole.primal)


def test_a_relative_path_does_not_follow_the_working_directory(path, monkeypatch):
    (elsewhere := path.parent / "elsewhere").mkdir()
    monkeypatch.chdir(path.parent)
    result = minimize(lambda x: os.chdir(elsewhere) or FIT(x), X0, jac=True, checkpoint=path.name)
    assert Solver.load(path).result.nfev == result.nfev and not os.listdir(elsewhere)


@pytest.mark.parametrize(
    "key",
    [
        datetime.date(2020, 1, 1),
        ("unit", datetime.datetime(2020, 1, 1, 6)),
        np.datetime64("2020-01-01T06", "ns"),
        np.int32(3),
        decimal.Decimal("1.5"),
        frozenset([1]),
        b"bytes",
        errno,
    ],
    ids=lambda key: type(key).__name__,
)
def test_any_key_of_a_payload_survives(run, key):
    def fun(x):
        return *FIT(x), {key: x, "other": 1.0}

    expected = minimize(fun, X0, jac=True).primal[key]
    run(fun, maxfev=9)
    for _ in "resumed", "finished":
        assert_array_equal(run(fun, maxfev=999).primal[key], expected)


def test_a_key_known_only_by_its_address_does_not_stop_the_run(run):
    for key, budget in (object(), 2), (object(), 999):
        result = run(lambda x, key=key: (*FIT(x), {key: x}), maxfev=budget)
    assert result.success and key in result.primal


KILLED_IN_MID_WRITE = """
import os, sys, nonsmooth
os.fsync = lambda _: os._exit(1)
nonsmooth.Solver([0.0] * 5).save(sys.argv[1])
"""


def test_the_draft_of_a_killed_write_is_cleared_away(tmp_path):
    path, neighbour = tmp_path / "run[1].npz", tmp_path / ".run1.npz.0123abcd.tmp"
    subprocess.run([sys.executable, "-c", KILLED_IN_MID_WRITE, path])
    assert len(os.listdir(tmp_path)) == 1
    neighbour.touch()
    minimize(FIT, X0, jac=True, checkpoint=path, resume=True)
    assert set(tmp_path.iterdir()) == {path, neighbour}


@pytest.mark.parametrize("other_build", [False, True])
def test_resuming_needs_no_more_memory_than_the_run(path, other_build, monkeypatch):
    centre = np.linspace(1, 2, 30_000)

    def peak(**options):
        tracemalloc.start()
        try:
            minimize(
                lambda x: (abs(x - centre) @ centre, np.sign(x - centre) * centre, x),
                np.zeros(centre.size),
                jac=True,
                method="limited-memory",
                checkpoint=path,
                **options,
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    unbroken = peak(maxfev=30)
    path.unlink()
    peak(maxfev=25)
    if other_build:
        monkeypatch.setattr("nonsmooth._run.checkpoint._build", lambda: "another")
    assert peak(maxfev=30, resume=True) <= 1.05 * unbroken


@pytest.mark.parametrize("exits", [False, True])
def test_a_signal_handler_may_save_during_a_step(path, monkeypatch, exits):
    def finished(solver):
        while not solver.done:
            solver.tell(*FIT(solver.ask()))
        return solver.result

    def handled(memory):
        if solver.result.nfev == 7:
            solver.save(path)
            at_once.write_bytes(path.read_bytes())
        request = step(memory)
        if exits and solver.result.nfev == 8:
            raise SystemExit
        return request

    whole, solver, step = finished(Solver(X0)), Solver(X0), _driver.step
    at_once = path.with_name("killed.npz")
    with monkeypatch.context() as patch, contextlib.suppress(SystemExit):
        patch.setattr(_driver, "step", handled)
        finished(solver)
    assert_array_equal(finished(Solver.load(path)).history.fun, whole.history.fun)
    rescued = finished(Solver.load(at_once))
    assert_array_equal(rescued.history.fun[:7], whole.history.fun[:7])
    assert rescued.success and rescued.fun == pytest.approx(whole.fun)


@pytest.mark.skipif(os.name != "posix", reason="modes and folders that can be synced")
def test_a_save_keeps_the_mode_and_syncs_the_folder(path, monkeypatch):
    synced = []
    Solver(X0).save(path)
    path.chmod(0o600)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    Solver(X0).save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert synced == [path.stat().st_ino, path.parent.stat().st_ino]


def test_a_checkpoint_leaves_out_memory_that_was_never_written(run, path):
    def fun(x):
        return abs(x - 1) @ np.arange(1.0, 3001), np.sign(x - 1) * np.arange(1.0, 3001)

    run(fun, np.zeros(3000), maxfev=3)
    assert path.stat().st_size < 3e6
    whole = minimize(fun, np.zeros(3000), jac=True, maxfev=6)
    assert_array_equal(run(fun, np.zeros(3000), maxfev=6).history.fun, whole.history.fun)


@pytest.mark.parametrize(
    ("own", "files", "threads"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "3000", "cpu/cpu.cfs_period_us": "1000"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}, 8),
    ],
)
def test_threads_stay_within_the_quota_of_a_container(tmp_path, monkeypatch, own, files, threads):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_OWN", tmp_path / "own")
    monkeypatch.setattr(cgroups, "cpu_quota", cgroups.cpu_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    assert thread_count() == threads


def test_a_differenced_constraint_goes_on_with_what_it_had_learned(run):
    ball = NonlinearConstraint(lambda x: np.round(x @ x, 7), 0, 0.5)
    whole = minimize(FIT, X0, jac=True, constraints=ball)
    run(constraints=ball, maxfev=whole.nfev // 2)
    assert_array_equal(run(constraints=ball, maxfev=9999).history.fun, whole.history.fun)
