"""Ask and tell, checkpoints, and warm starts."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import METHODS, START, Recorded, b, l1_fit, value_of
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nonsmooth import Result, Solver, Status, minimize, problems
from nonsmooth._run.formats import FORMAT

FIT = l1_fit(30, 5)[0]
X0 = np.zeros(5)
DATA = Path(__file__).parent / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def advance(solver, fun, steps=None):
    points = []
    while not solver.done and len(points) != steps:
        points.append(solver.ask())
        solver.tell(*fun(points[-1].copy()))
    return points


def with_payload(x):
    return *FIT(x), {"g": FIT(x)[1], (1, "one"): [1, np.ones((2, 2))]}


def rewrite(path, **changes):
    with np.load(path) as file:
        contents = dict(file)
    np.savez(path, **contents | {name: change(contents[name]) for name, change in changes.items()})


def as_from_another_build(path):
    rewrite(path, settings=lambda text: str(text).replace('"build": "', '"build": "other'))


def test_minimize_is_a_loop_on_the_solver():
    solver, fun = Solver(X0), Recorded(FIT)
    minimize(fun, X0, jac=True)
    assert_array_equal(advance(solver, FIT), fun.points)
    assert_array_equal(solver.result.history.fun, [FIT(x)[0] for x in fun.points])


def test_a_wrong_answer_changes_nothing_and_the_end_is_final():
    solver = Solver(START)
    with pytest.raises(ValueError, match="shape"):
        solver.tell(1.0, [1, 2, 3])
    assert_array_equal(solver.ask(), START)
    assert solver.result.status == Status.RUNNING
    advance(solver, b)
    for late in solver.ask, lambda: solver.tell(0, [0, 0]):
        with pytest.raises(RuntimeError, match="has ended"):
            late()


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_has_the_same_iterates(method, path):
    whole, broken = (Solver(X0, method, bounds=[(-1, 1)] * 5) for _ in range(2))
    expected, points = advance(whole, with_payload), advance(broken, with_payload, 9)
    broken.save(path)
    resumed = Solver.load(path)
    assert_array_equal(points + advance(resumed, with_payload), expected)
    assert_array_equal(resumed.result.history.best, whole.result.history.best)
    assert_array_equal(resumed.result.primal["g"], whole.result.primal["g"])
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [0, 12, None])
def test_another_build_goes_on_from_the_plain_facts(method, steps, path):
    solver = Solver(X0, method, bounds=[(-1, 1)] * 5)
    advance(solver, with_payload, steps)
    solver.save(path)
    as_from_another_build(path)
    resumed = Solver.load(path)
    assert_array_equal(resumed.result.x, solver.result.x)
    assert (resumed.done, resumed.result.nfev) == (solver.done, solver.result.nfev)
    advance(resumed, with_payload)
    advance(solver, with_payload)
    assert resumed.result.success
    assert resumed.result.fun == pytest.approx(solver.result.fun, rel=1e-5)
    assert_allclose(resumed.result.primal[1, "one"][1], 1)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_file_of_each_format_opens_whole(version):
    """It holds 15 evaluations of shor with a payload, bounds and a linear constraint."""
    file = DATA / f"checkpoint-{version}.npz"
    p, solver = problems.get("shor"), Solver.load(file)
    with np.load(file) as stored:
        assert stored["format"] == version
        assert_array_equal(solver.result.history.fun, stored["history"][:, 1])
        assert_array_equal(solver.result.x, stored["best_x"])
    assert (solver.result.nfev, solver.result.history.fun[0]) == (15, p.fun(p.x0)[0])
    assert solver.result.fun == p.fun(solver.result.x)[0]
    advance(solver, lambda x: (*p.fun(x), x))
    region = {"bounds": [(0, 1.2)] * 5, "constraints": LinearConstraint(np.ones(5), ub=5)}
    assert solver.result.fun == pytest.approx(minimize(p.fun, p.x0, jac=True, **region).fun)
    assert_allclose(solver.result.primal, solver.result.x, atol=1e-2)


def test_a_file_of_format_1_is_written_again_in_the_present_one(path):
    p, migrated = problems.get("shor"), Solver.load(DATA / "checkpoint-1.npz")
    migrated.save(path)
    with np.load(path) as file:
        assert file["format"] == FORMAT
        assert_array_equal(file["cut_values"], [p.fun(x)[0] for x in file["cut_points"]])
    assert_array_equal(advance(Solver.load(path), p.fun), advance(migrated, p.fun))


def test_a_result_pickled_by_release_1_0_loads_whole_and_warms_a_start():
    """It is of shor, with x as the payload."""
    p, old = problems.get("shor"), pickle.loads((DATA / "result-1.0.0.pickle").read_bytes())
    assert type(old) is Result and old.status is Status.SUCCESS and "SUCCESS" in repr(old)
    assert old.fun == pytest.approx(p.fun(old.x)[0]) and old.history.fun.size == old.nfev
    assert_allclose(old.certificate.weights @ old.certificate.points, old.primal)
    assert old.multipliers.constraints == []
    old.primal, box = None, [(None, 1.0)] + [(None, None)] * 4
    cold = minimize(p.fun, p.x0, jac=True, bounds=box)
    plain = minimize(p.fun, old.x, jac=True, bounds=box)
    for reuse in False, True:
        warm = minimize(p.fun, old.x, jac=True, bounds=box, warm_start=old, reuse_cuts=reuse)
        assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-6)
        assert warm.history.fun.tolist() != plain.history.fun.tolist()


@pytest.mark.parametrize("other_build", [False, True])
def test_nonlinear_constraints_must_be_passed_again(path, other_build):
    constraints = [LinearConstraint(np.ones(5), 0), NonlinearConstraint(lambda x: x @ x, 0, 1)]
    solver = Solver(X0, constraints=constraints)
    advance(solver, FIT, 6)
    solver.save(path)
    if other_build:
        as_from_another_build(path)
    with pytest.raises(ValueError, match="pass all its constraints again"):
        Solver.load(path)
    with pytest.raises(ValueError, match="constraints differ"):
        Solver.load(path, constraints=constraints[1:])
    resumed = Solver.load(path, constraints=constraints)
    for run in solver, resumed:
        advance(run, FIT)
    assert resumed.result.fun == pytest.approx(solver.result.fun, rel=1e-7 * other_build)


@pytest.mark.parametrize("jac", [True, None])
def test_a_spent_budget_can_be_raised(path, jac):
    fun = FIT if jac else value_of(FIT)
    whole = minimize(fun, X0, jac=jac)
    assert not minimize(fun, X0, jac=jac, maxfev=17, checkpoint=path).success
    resumed = minimize(fun, X0, jac=jac, maxfev=10**5, checkpoint=path, resume=True)
    assert_array_equal(resumed.x, whole.x)


def test_an_exception_leaves_a_checkpoint(path):
    fun = Recorded(lambda x: FIT(x) if len(fun.points) < 8 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        minimize(fun, X0, jac=True, checkpoint=path)
    assert Solver.load(path).result.nfev == 7
    with pytest.raises(FileExistsError, match="resume=True"):
        minimize(FIT, X0, jac=True, checkpoint=path)
    with pytest.raises(ValueError, match="size or the bounds differ"):
        minimize(b, START, jac=True, checkpoint=path, resume=True)


KILLED = """
import os, signal, sys, numpy as np, nonsmooth
from objectives import l1_fit
fit, calls = l1_fit(30, 5)[0], []
def fun(x):
    calls.append(x)
    if len(calls) == 12:
        os.kill(os.getpid(), signal.SIGKILL)
    return fit(x)
nonsmooth.minimize(fun, np.zeros(5), jac=True, checkpoint=sys.argv[1], checkpoint_seconds=0)
"""


def test_a_killed_process_is_resumed(path):
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(__file__).parent)
    assert killed.returncode == -signal.SIGKILL
    whole, rest = Recorded(FIT), Recorded(FIT)
    minimize(whole, X0, jac=True)
    minimize(rest, X0, jac=True, checkpoint=path, resume=True)
    best = min(whole.points[:11], key=value_of(FIT))  # its value shows that fun is the same
    assert_array_equal(rest.points, [best, *whole.points[11:]])


def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch):
    solver = Solver(X0)
    solver.save(path)
    earlier = path.read_bytes()
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    advance(solver, FIT, 3)
    with pytest.raises(ZeroDivisionError):
        solver.save(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (earlier, [path.name])


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-3000] + bytes(200) + data[-2800:],
        lambda data: b"x,y\n1,2\n",
    ],
    ids=["empty", "truncated", "overwritten", "text"],
)
def test_a_damaged_file_is_refused(path, damage):
    Solver(X0).save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match="truncated, damaged or not a checkpoint"):
        Solver.load(path)


def test_no_flipped_bit_gives_another_run_or_another_error(path):
    solver = Solver(START)
    advance(solver, b, 3)
    solver.save(path)
    data = path.read_bytes()
    with zipfile.ZipFile(path) as archive:  # two entries of its directory, its end, and a sample
        places = [*range(archive.start_dir, archive.start_dir + 110), *range(-22, 0)]
    for place in [*places, *range(0, len(data), len(data) // 30)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << place % 7
        path.write_bytes(flipped)
        try:
            assert_array_equal(Solver.load(path).ask(), solver.ask())
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_of_a_solver_goes_on_alike_and_apart(clone):
    solver = Solver(X0, constraints=NonlinearConstraint(np.linalg.norm, 0, 1))
    advance(solver, with_payload, 6)
    twin = clone(solver)
    assert_array_equal(advance(twin, with_payload), advance(solver, with_payload))
    assert_array_equal(twin.result.primal["g"], solver.result.primal["g"])


def test_a_second_tell_without_an_ask_warns():
    solver = Solver(START)
    solver.tell(*b(np.array(START)))
    with pytest.warns(UserWarning, match="second tell") as caught:
        solver.tell(*b(np.array(START)))
    assert caught[0].filename == __file__


def test_a_file_from_a_newer_release_is_refused(path):
    Solver(X0).save(path)
    rewrite(path, format=lambda version: version + 1)
    with pytest.raises(ValueError, match=rf"format {FORMAT + 1}.*upgrade"):
        Solver.load(path)


def test_a_warm_start_saves_evaluations_along_a_path():
    """A single path saves between a fifth and three fifths."""
    units, spent = np.geomspace(1, 100, 20), np.zeros(2)

    def penalized(x, fit, weight):
        f, g = fit(x * units)
        return f + weight * x @ x, g * units + 2 * weight * x

    for seed in range(24):
        fit = l1_fit(200, 20, seed)[0]
        warm = minimize(penalized, np.zeros(20), (fit, 10.0), jac=True)
        for weight in 9.0, 8.0, 7.0:
            cold = minimize(penalized, np.zeros(20), (fit, weight), jac=True)
            earlier = pickle.loads(pickle.dumps(warm))
            warm = minimize(penalized, warm.x, (fit, weight), jac=True, warm_start=earlier)
            assert warm.success and warm.fun == pytest.approx(cold.fun, abs=warm.accuracy)
            spent += cold.nfev, warm.nfev
    assert spent[1] < 0.7 * spent[0]


def test_a_warm_start_does_not_cling_to_the_old_kinks():
    p = problems.get("maxquad")
    root, spent = minimize(p.fun, p.x0, jac=True), np.zeros(2)
    for i in range(p.n):
        box = [(None, x - 0.1 * abs(x) if j == i else None) for j, x in enumerate(root.x)]
        spent[0] += minimize(p.fun, p.x0, jac=True, bounds=box).nfev
        spent[1] += minimize(p.fun, root.x, jac=True, bounds=box, warm_start=root).nfev
    assert spent[1] < 0.8 * spent[0]


@pytest.mark.parametrize("method", METHODS)
def test_cuts_can_be_reused_under_new_bounds(method):
    root = minimize(FIT, X0, method=method, jac=True)
    box = [(None, root.x[0] - 0.05)] + [(None, None)] * 4
    settings = {"method": method, "jac": True, "bounds": box}
    child = minimize(FIT, root.x, warm_start=root, reuse_cuts=True, **settings)
    assert child.fun == pytest.approx(minimize(FIT, X0, **settings).fun, rel=1e-5)
    with pytest.raises(ValueError, match="warm_start has 5 variables"):
        minimize(b, START, jac=True, warm_start=root)
