"""The classic drivers from Python: parameters, output, counters and bad input."""

import contextlib
import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import MINIMIZER, START, b

from nonsmooth import classic, problems
from nonsmooth.classic import guide, toms811

BUNDLE_DRIVERS = ["pbun", "pnew", "pvar"]
SIGNS = np.array([[1, 2], [1, -2], [-1, 2], [-1, -2]])


def piece(ka, x):
    return SIGNS[ka - 1] @ (x - MINIMIZER)


def gradient(ka, x):
    return SIGNS[ka - 1]


def solve_b(name, *region, funder=b, edition=classic, **named):
    """Any of the four solvers, on the same function."""
    routine = getattr(edition, name + {0: "u", 3: "s", 7: "l"}[len(region)])
    if name == "pmin":
        return routine(lambda ka, x: piece(ka, x) + 0 * funder(x)[0], gradient, 4, START, *region)
    settings = {
        "pvar": {"mex": 1, "xmax": 1.0},
        "pnew": {"xmax": 10.0, "hes": lambda x: np.zeros(3)},
    }
    return routine(funder, START, *region, **settings.get(name, {}) | named)


@pytest.fixture(params=[*BUNDLE_DRIVERS, "pmin"])
def name(request):
    return request.param


def printed(call):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        call()
    return output.getvalue()


def test_the_reports_sample_output_is_reproduced(capfd):
    p = problems.get("maxquad", published=True)
    ours = printed(lambda: classic.pnewu(p.fun, p.x0, hes=p.hess, mos=2, eta=0.01, iprnt=-2))
    sample = (Path(__file__).parent / "data" / "pnew_sample_output.txt").read_text()
    # The report's compiler left out the zero before a decimal point.
    assert ours.replace("0.", ".").replace("=", "= ").split() == sample.split()
    assert capfd.readouterr() == ("", "")


def test_pmin_prints_as_algorithm_811_does():
    p = problems.get("mad2", published=True)
    region = [0, 0], [0, 0], [0, 0], [2], [0], p.constraints[0].ub, p.constraints[0].A
    functions = lambda ka, x: p.pieces(x)[ka - 1], lambda ka, x: p.jac(x)[ka - 1]
    lines = printed(lambda: toms811.pminl(*functions, 3, p.x0, *region, iprnt=-2)).splitlines()
    assert lines[:7] == [
        " ENTRY TO PMIN :",
        " NIT=    0  NFV=    1  NFG=    1  F = 0.60000000D+01  G = 0.1000D+61",
        " NIT=    1  NFV=    2  NFG=    2  F = 0.71468713D+00  G = 0.8270D+00",
        " NIT=    2  NFV=    3  NFG=    3  F =-0.27445350D+00  G = 0.4267D+00",
        " NIT=    3  NFV=    4  NFG=    4  F =-0.30869479D+00  G = 0.3651D+00",
        " NIT=    4  NFV=    5  NFG=    5  F =-0.33035714D+00  G = 0.2781D+00",
        " EXIT FROM PMIN :",
    ]
    assert lines[-1] == " X = -0.8928571D+00  0.1785714D+00"


def test_pvar_prints_as_algorithm_811_does():
    p = problems.get("wolfe")
    ours = printed(lambda: classic.pvaru(p.fun, p.x0, mex=1, eta=1, xmax=1, mit=2, iprnt=-2))
    assert ours.splitlines() == [
        " ENTRY TO PVAR :",
        " NIT=    0  NFV=    1  NFG=    1  F = 0.60207973D+02  G = 0.1329D+02",
        " NIT=    1  NFV=    2  NFG=    2  F = 0.43113601D+02  G = 0.1229D+02",
        " NIT=    2  NFV=    3  NFG=    3  F = 0.26633740D+02  G = 0.1346D+02",
        " EXIT FROM PVAR :",
        " NIT=    2  NFV=    3  NFG=    3  F = 0.26633740D+02  G = 0.7866D+03  ITERM= 12",
        " X =  0.1592718D+01  0.5886160D+00",
    ]


def test_each_edition_has_its_own_defaults():
    used = [solve_b("pnew", edition=edition) for edition in (classic, toms811, guide)]
    assert [r.ipar.tolist() for r in used] == [
        [1, 2, 20, 2, 200, 500, 0],
        [1, 4, 20, 2, 1000, 2000, 0],
        [200, 500, 0, 20, 2],
    ]


def test_keywords_and_arrays_agree_and_the_arrays_stay():
    p = problems.get("shor")
    ipar, rpar = np.array([2, 0, 0, 0, 0, 0, 0]), np.array([0, 0, 0, 0, 0, 0, 0, 0.25, 0])
    by_array, by_name = (
        classic.pbunu(p.fun, p.x0, ipar, rpar),
        classic.pbunu(p.fun, p.x0, met=2, eta=0.25),
    )
    assert_array_equal(by_array.x, by_name.x)
    assert (np.count_nonzero(ipar), np.count_nonzero(rpar)) == (1, 1)
    assert (classic.stat.nit, classic.stat.nfv) == (by_name.stat.nit, by_name.stat.nfv)


@pytest.mark.parametrize(
    ("routine", "settings"),
    [("pbunu", {"met": met, "mes": mes}) for met in (1, 2, 3) for mes in (1, 2)]
    + [("pnewu", {"mos": mos}) for mos in (1, 2)]
    + [("pvaru", {"mex": mex, "xmax": 1}) for mex in (0, 1)],
)
def test_every_variant_solves_cb2(routine, settings):
    p = problems.get("cb2")
    assert getattr(classic, routine)(p.fun, p.x0, **settings).f == pytest.approx(p.best, abs=1e-4)


def test_a_hessian_from_differences_counts_gradients():
    p = problems.get("rosen-suzuki")
    result = classic.pnewu(p.fun, p.x0, mos=2)
    assert result.f == pytest.approx(-44, abs=1e-4)
    assert result.stat.nfh == 0
    assert result.stat.nfg == result.stat.nfv + p.n * (result.stat.nit + 1)


@pytest.mark.parametrize(("iext", "sign", "least"), [(-1, 1, -1), (0, 1, 0.5), (1, -1, -1)])
@pytest.mark.parametrize("settings", [{"met": 1}, {"mes": 4, "mec": 2}, {"mes": 3, "mer": 1}])
def test_pmin_takes_each_kind_of_extremum(iext, sign, least, settings):
    def fun(ka, x):
        return sign * ((x[0] - ka) ** 2 - 1.25 if iext else x[0] - ka)

    def der(ka, x):
        return [sign * (2 * (x[0] - ka) if iext else 1)]

    result = toms811.pminu(fun, der, 2, [5], iext=iext, **settings)
    assert_allclose([*result.x, result.f], [1.5, least], atol=1e-6)


def test_bounds_and_constraints_hold(name):
    bounds = [1, 2], [2, 0], [0, -3]
    assert_allclose(solve_b(name, *bounds).x, (2, -3), atol=1e-5)
    row = [1], [0], [0], [[1, 1]]
    result = solve_b(name, [0, 0], [0, 0], [0, 0], *row)
    assert_allclose([*result.x, *result.cf], (2, -2, 0), atol=1e-4)


def test_inconsistent_constraints_fail(name):
    rows = [1, 2], [3, 0], [0, 2], [1, 1, 1, 1]
    assert solve_b(name, [0, 0], [0, 0], [0, 0], *rows).iterm < 0


@pytest.mark.parametrize("defined_above", [9, 0])
def test_nan_fails(name, defined_above):
    def funder(x):
        return b(x) if x[1] > defined_above else (np.nan, x)

    assert solve_b(name, funder=funder).iterm < 0


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_passes_through_and_the_next_solve_works(name, kind):
    def funder(x):
        raise kind

    with pytest.raises(kind):
        solve_b(name, funder=funder)
    assert_allclose(solve_b(name).x, MINIMIZER, atol=1e-4)


def test_threads_and_nested_solves_do_not_disturb_each_other(name):
    def nesting(x):
        classic.pbunu(b, x)
        return b(x)

    alone = solve_b(name)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: solve_b(name, funder=nesting), range(4)):
            assert (result.x.tolist(), result.stat) == (alone.x.tolist(), alone.stat)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: classic.pbunu(b, []), "x is empty"),
        (lambda: classic.pbunu(b, START, [1, 2]), "ipar has shape"),
        (lambda: classic.pbunu(b, START, met=7), "met"),
        (lambda: classic.pbunu(b, START, etta=1), "did you mean 'eta'"),
        (lambda: classic.pbunu(b, START, na=1), "na is 1"),
        (lambda: classic.pbuns(b, START, [9, 0], START, START), r"ix\[0\] is 9"),
        (lambda: classic.pbunl(b, START, [0, 0], START, START, [1], [0], [0], [1, 2, 3]), "cg"),
        (lambda: classic.pbunu(lambda x: (1.0, [1]), START), "the g from funder"),
        (lambda: classic.pnewu(b, START, hes=lambda x: np.ones(4)), "the matrix from hes"),
        (lambda: classic.pminu(piece, gradient, 0, START), "na is 0"),
        (lambda: classic.pnewu(b, np.zeros(100_000)), "GB of memory"),
    ],
)
def test_bad_input_names_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
