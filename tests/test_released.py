"""What release 1.1.0 wrote opens whole, and its runs go on."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from released import CALLS, RUNS, SHOR, A, B, plain

from nonsmooth import Solver, Status, minimize

FOLDER = Path(__file__).parent / "data" / "1.1.0"


def unpacked(name):
    return lzma.decompress((FOLDER / f"{name}.xz").read_bytes())


def unpickled(name):
    return pickle.loads(unpacked(f"{name}.pickle"))


def assert_holds(now, then):
    """A later release may add entries."""
    if isinstance(then, dict):
        for name in then:
            assert_holds(now[name], then[name])
    else:
        np.testing.assert_equal(now, then)


@pytest.fixture(params=RUNS)
def stopped(request, tmp_path):
    """A run, the path of its checkpoint, and the entries of that."""
    path = tmp_path / "run.npz"
    path.write_bytes(unpacked(f"{request.param}.npz"))
    with np.load(path) as file:
        return RUNS[request.param], path, dict(file)


def test_a_checkpoint_keeps_every_entry_when_it_is_written_again(stopped):
    """This pins the stored names: a part of the state that is renamed must not drop its entry."""
    run, path, stored = stopped
    solver = Solver.load(path, constraints=run.arguments.get("constraints"))
    solver.save(path)
    assert solver.result.status == Status.BUDGET_SPENT
    assert_array_equal(solver.result.x, stored["best_x"])
    assert_array_equal(solver.result.history.fun, stored["history"][:, 1])
    # The request and the slot of the best cut belong to the step that was under way.
    for name in "format", "settings", "state", "x", "cut_best", "con_best":
        stored.pop(name, None)
    with np.load(path) as again:
        for name, entry in stored.items():
            assert_array_equal(again[name], entry, name)


def test_a_checkpoint_goes_on_to_the_minimum(stopped):
    run, path, stored = stopped
    result = run(checkpoint=path, resume=True, maxfev=20_000)
    assert result.success and result.fun == pytest.approx(run.minimum, rel=1e-5)
    assert_array_equal(result.history.fun[: len(stored["history"])], stored["history"][:, 1])


@pytest.mark.parametrize("name", CALLS)
def test_a_pickled_result_opens_whole(name):
    result, contents = unpickled(name)
    assert_holds(plain(result), contents)
    assert_holds(plain(pickle.loads(pickle.dumps(result))), contents)
    assert type(result) is type(CALLS[name]()) and repr(result)


def test_a_pickled_result_warms_a_start():
    old, _ = unpickled("minimize")
    box = [(None, 1.0)] + [(None, None)] * 4
    warm = minimize(SHOR.fun, old.x, jac=True, bounds=box, warm_start=old)
    cold = minimize(SHOR.fun, old.x, jac=True, bounds=box)
    assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-6)
    assert warm.history.fun.tolist() != cold.history.fun.tolist()


def test_a_pickled_estimator_predicts_and_fits_again():
    model, contents = unpickled("estimator")
    expected = A @ [contents["intercept_"], *contents["coef_"]]
    assert_allclose(model.predict(A[:, 1:]), expected, atol=1e-12)
    assert_allclose(model.fit(A[:, 1:], B).predict(A[:, 1:]), expected, atol=1e-12)


def test_a_pickled_solver_goes_on():
    solver, contents = unpickled("solver")
    for name in "x", "fun", "nfev", "history":
        assert_holds(plain(solver.result[name]), contents[name])
    while not solver.done:
        solver.tell(*SHOR.fun(solver.ask()))
    assert solver.result.success and solver.result.fun == pytest.approx(SHOR.best, rel=1e-6)
