"""Called in turn, the modules give the iterates of the solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import Recorded

from nonsmooth import classic, problems
from nonsmooth.classic import Workspace, toms811

SHORT_STEP, NULL_STEP, OPTIMAL = 9, 10, 4


def bundle_by_modules(funder, x0, iterations, met, eta, hessian=None):
    """PBUN, or PNEW if `hessian(work)` fills in HF."""
    work = Workspace(x0.size, x0.size + 3, x=x0, eta=eta, tolf=1e-8, tolg=1e-6, tols=0.01, tolp=0.5)
    work.mes, work.rmin, work.iters = 2, 1e-3, 2
    work.mos, work.mes2 = (met, 1) if hessian else {1: (1, 1), 2: (1, 2), 3: (2, 1)}[met]
    work.f, work.g = funder(work.x.copy())
    work.fo = work.f + min(np.sqrt(abs(work.f)), abs(work.f) / 10)
    if hessian:
        hessian(work)
    for work.nit in range(1, iterations + 1):
        (classic.pddbq2 if hessian else classic.pddbq1)(work)
        assert work.iterd == 1
        work.po = work.p = work.go @ work.s
        work.pp, work.fo, work.xo, work.go = work.g @ work.s, work.f, work.x, work.g
        work.rmax = min(1000, 1e10 * work.gnorm) / work.snorm
        classic.ps1l05(funder, work)
        if hessian:
            hessian(work)
        if work.iters in (SHORT_STEP, NULL_STEP):
            work.x = work.xo + work.rp * work.s
        work.xo = work.x - work.xo
    return work


@pytest.mark.parametrize("met", [1, 2, 3])
def test_the_modules_give_the_iterates_of_pbunu(met):
    p = problems.get("rosen-suzuki")
    whole, parts = Recorded(p.fun), Recorded(p.fun)
    result = classic.pbunu(whole, p.x0, met=met, eta=0.01, mit=20)
    work = bundle_by_modules(parts, p.x0, result.stat.nit, met, 0.01)
    assert_allclose(parts.points, whole.points, rtol=0, atol=1e-8)
    assert work.fp == pytest.approx(result.f, rel=1e-10)


@pytest.mark.parametrize("analytic", [True, False])
def test_the_modules_give_the_iterates_of_pnewu(analytic):
    p = problems.get("cb2")
    whole, parts = Recorded(p.fun), Recorded(p.fun)

    def hessian(work):
        if analytic:
            work.hf = p.hess(work.x)
        else:
            classic.uf1hs1(parts, work)

    result = classic.pnewu(whole, p.x0, mos=2, eta=0.01, mit=8, hes=p.hess if analytic else None)
    bundle_by_modules(parts, p.x0, result.stat.nit, 2, 0.01, hessian)
    assert_allclose(parts.points, whole.points, rtol=0, atol=1e-10 if analytic else 1e-6)


def test_the_direction_module_shows_its_bundle_and_recognizes_the_minimum():
    p = problems.get("cb2")
    work = bundle_by_modules(p.fun, p.x0, 3, 1, 0.0)
    work.nit += 1
    classic.pddbq1(work)
    active = work.iaa[: work.nf - work.n] - 1
    assert work.mal == 5
    assert (work.ia[active] == -2).all()
    assert_allclose(work.ag[work.mal - 1], work.g)
    assert_allclose(work.ag[0], -work.to * work.s)
    work.nit, work.tolg, work.rp = work.nit + 1, 1e9, 0
    classic.pddbq1(work)
    assert (work.iterm, work.nit) == (OPTIMAL, 4)


def test_a_bundle_must_begin_with_its_first_iteration():
    with pytest.raises(ValueError, match="nit must be 1"):
        classic.pddbq1(Workspace(2, 5, nit=2))


def test_the_modules_give_the_iterates_of_pminu():
    p = problems.get("mm-rosen-suzuki")
    n, m = p.n, p.pieces(p.x0).size
    whole, parts = Recorded(p.pieces), Recorded(p.pieces)
    result = toms811.pminu(lambda k, x: whole(x)[k - 1], lambda k, x: p.jac(x)[k - 1], m, p.x0)

    work = Workspace(n, m, x=p.x0, h=np.eye(n), idecf=1, ia=[2] * m, iext=-1, kit=1, met=3, mec=1)
    work.tolg, work.tols, work.mes = 1e-6, 1e-4, 1
    work.af, work.ag = [parts(work.x)[k] for k in range(m)], p.jac(work.x)
    work.f = work.af[:m].max()
    for work.nit in range(1, result.stat.nit + 1):
        toms811.pddxq1(work)
        if work.iterm == OPTIMAL:
            break
        work.xo, work.go, work.fo, work.po = work.x, work.g, work.f, work.g @ work.s
        work.rmin, work.rmax = 1e-10 * work.gnorm / work.snorm, 1000 / work.snorm
        toms811.ps0la2(lambda k, x: parts(x)[k - 1], work)
        assert work.iters > 0
        work.ag, active = p.jac(work.x), slice(n - work.n)
        work.g = -work.az[active] @ work.ag[work.iaa[active] - 1]
        work.xo, work.go, work.po = work.x - work.xo, work.g - work.go, work.r * work.po
        toms811.pudbg1(work)
    assert_allclose(parts.points, whole.points, rtol=0, atol=1e-8)
    assert work.f == pytest.approx(-44)
