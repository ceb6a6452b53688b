"""PLQDF1 and the classic feasible start, against solved cases."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nonsmooth import classic

DATA = json.loads((Path(__file__).parent / "data" / "qp_cases.json").read_text())
SOLVABLE = [case for case in DATA["cases"] if case["solution"]["iterq"] == 2]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=[case["name"] for case in cases])


def solved(case):
    work = classic.Workspace(**case["input"])
    classic.plqdf1(work)
    return work


def multipliers(work):
    """Those of the pieces, the constraints and the bounds."""
    pieces, constraints, bounds = np.zeros(work.na), np.zeros(work.nc), np.zeros(work.nf)
    for item, value in zip(work.iaa[: work.nf - work.n], work.az, strict=False):
        if item > work.nc:
            pieces[item - work.nc - 1] += value
        else:
            (constraints if item > 0 else bounds)[abs(item) - 1] += value
    return {"pieces": pieces, "constraints": constraints, "bounds": bounds}


def product_of_triangle(packed, order):
    lower = np.zeros((order, order))
    lower[np.tri(order, dtype=bool)] = packed[: order * (order + 1) // 2]
    return lower @ lower.T


@each(DATA["cases"])
def test_iterq_says_whether_there_is_a_solution(case):
    assert solved(case).iterq == case["solution"]["iterq"]


@each(SOLVABLE)
def test_the_solution_is_the_exact_one(case):
    work, solution = solved(case), case["solution"]
    size = min(1, np.abs(work.ag).max()) or 1
    assert_allclose(work.s, solution["d"], rtol=1e-10, atol=1e-10 * size)
    assert_allclose(work.g, solution["g"], rtol=1e-10, atol=1e-10 * size)
    assert_allclose(work.xnorm, solution["z"], rtol=1e-10, atol=1e-10 * size**2)
    assert_allclose(work.afd, work.ag @ work.s, atol=1e-10)

    found = multipliers(work)
    combined = found["pieces"] @ work.ag + found["constraints"] @ work.cg + found["bounds"]
    assert_allclose(-combined, work.g, atol=1e-10)
    if solution["multipliers_unique"]:
        for kind, expected in solution["multipliers"].items():
            assert_allclose(found[kind], expected, atol=1e-9)


@each([case for case in SOLVABLE if "original" in case and case["solution"]["multipliers_unique"]])
def test_the_working_set_its_factor_and_the_marks_are_the_originals(case):
    work, original = solved(case), case["original"]
    order = len(original["iaa"])
    assert_array_equal(work.iaa[: work.nf - work.n], original["iaa"])
    assert_allclose(
        product_of_triangle(work.ar, order), product_of_triangle(original["ar"], order), atol=1e-9
    )
    for name in {"ia", "ix", "ic", "h", "idecf"} & set(original):
        expected = np.array(original[name])
        if name in ("ia", "ix", "ic"):
            expected[expected == 4] = 3  # Both mean two-sided and not active.
        assert_allclose(getattr(work, name), expected, atol=1e-12, err_msg=name)


def test_a_nan_is_a_failure():
    for af, ag in ([0, np.nan], [1, -1]), ([0, 0], [1, np.nan]):
        work = classic.Workspace(1, 2, af=af, ag=ag, ia=[2, 2], h=[1], idecf=10)
        classic.plqdf1(work)
        assert work.iterq < 0
