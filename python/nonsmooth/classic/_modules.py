"""The modules of the solvers, called on a `Workspace`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nonsmooth import _classic

from . import _checks
from ._checks import Funder
from ._pmin import Piece, evaluate_pieces
from ._workspace import Workspace, arguments

_PLQDF1 = """
    nf na nc x ix xl xu af afd ia iaa ag ar az cf ic cl cu cg g h s kbf kbc idecf
    eta0 eta2 eta9 eps7 eps9 xnorm umax gmax n iterq
"""
_PDDBQ = """
    nf na nc x ix xl xu f fo fp fub af afd ia iaa ag ar az ic cl cu cg g h s xo go xs gs p r rp
    to kbf kbc idecf eta0 eta2 eta9 eps7 eps9 tolf tolg eta umax gmax gnorm snorm xnorm n mal
    nit mos ntesf ntesx iterq iterd iters iterm
"""
_PS1L05 = """
    nit nf x xo s r rp f fo fp p po pp to g snorm rmin rmax fmin fmax tols tolp eta mes mes2
    iters
"""
_PDDXQ1 = """
    nf na nc x ix xl xu af afd ia iaa ag ar az cf ic cl cu cg g h s f kbf kbc idecf eta0 eta2
    eta9 eps7 eps9 tolg umax gmax gnorm snorm xnorm n iterq iterd iterm
"""
_PS0LA2 = """
    nf na x xo s r f fo po rmin rmax fmin fmax af kd ld iext nit kit tols mes nred mred iters
"""
_SEARCH_WORDS = 64  # as in fortran/classic/search_modules.f90


def _check_piece_types(work: Workspace) -> None:
    _checks.require("ia", work.ia, np.abs(work.ia) <= 4, "one of 0, 1, 2, 3")


def plqdf1(work: Workspace) -> None:
    """Minimize z + s'Bs/2, where z bounds the pieces af + ag s, and x + s is feasible.

    Parameters
    ----------
    work : Workspace
        In: `af`, `ag`, `ia` (2 for a piece <= z, 1 for -piece <= z, 3 for both, 0 to ignore it),
        and B in `h` as `idecf` says (0 itself, 1 its factors, 9 its inverse, 10 its diagonal). With
        `kbf` > 0 also `x`, `ix`, `xl`, `xu`; with `kbc` > 0 also `cf`, `ic`, `cl`, `cu`, `cg`.

        Out: `iterq` (2 if solved, negative if not), `s`, z in `xnorm`, the Lagrangian's gradient in
        `g`, and the `nf - n` active items in `iaa` with their multipliers in `az`.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 2, af=[1, 0], ag=[[1], [-1]], ia=[2, 2], h=[1], idecf=10)
    >>> classic.plqdf1(work)  # minimize max(1 + s, -s) + s**2 / 2
    >>> print(work.iterq, work.s)
    2 [-0.5]
    """
    passed = arguments(work, _PLQDF1)
    _check_piece_types(work)
    _classic.plqdf1(1, *passed)


def _direction(work: Workspace, newton: int) -> None:
    passed = arguments(work, _PDDBQ)
    _checks.require("na", work.na, work.na >= 2, "at least 2")
    sizes = work.nf, work.na, work.nc, int(work.kbf > 0), int(work.kbc > 0), newton
    if work.nit <= 1:
        work._kept.update(sizes=sizes, bundle=np.zeros(_classic.direction_words(*sizes)))
    elif work._kept.get("sizes") != sizes:
        raise ValueError("nit must be 1 in the first call, and after a change of kbf or kbc")
    # PDDBQ1 has no matrices, and would need room for them only here.
    matrices = arguments(work, "hf ah") if newton else [np.zeros(1)] * 2
    _classic.pddbq(work._kept["bundle"], newton, *passed[:24], *matrices, *passed[24:])


def pddbq1(work: Workspace) -> None:
    """Take the last search's cut into the proximal bundle, and find the next direction.

    Parameters
    ----------
    work : Workspace
        In: `nit`, the centre `x` with `fo` and `fp`, the last trial's `f`, `g` and `p`, the steps
        `r`, `rp` and `iters`, and the weight `to`; with `mos` = 2, the secant rule sets it from
        `xo`, `go`.

        Out: `s`, `snorm`, the aggregate in `go`, `gnorm`, `gmax`; or `iterm` = 4 at a minimum.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 4, nit=1, x=[3], f=9, fo=10, g=[6], iters=2, mos=1)
    >>> classic.pddbq1(work)
    >>> print(work.go, work.s < 0)
    [6.] [ True]
    """
    _direction(work, 0)


def pddbq2(work: Workspace) -> None:
    """`pddbq1` for the bundle-Newton method.

    Parameters
    ----------
    work : Workspace
        As for `pddbq1`, with the last trial's Hessian in `hf`.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 4, nit=1, x=[3], f=9, fo=10, g=[6], iters=2, mos=1, hf=[2])
    >>> classic.pddbq2(work)  # Newton's step for x**2
    >>> print(work.s)
    [-3.]
    """
    _direction(work, 1)


def _requests(work: Workspace, routine: Any, names: str, kept: str) -> Iterator[None]:
    """Each pause asks for values at `work.x`."""
    passed, wanted = arguments(work, names), np.zeros(1, np.intc)
    words = work._kept.setdefault(kept, np.zeros(_SEARCH_WORDS))
    while True:
        routine(words, wanted, *passed)
        if not wanted[0]:
            return
        yield


def ps1l05(funder: Funder, work: Workspace) -> None:
    """The line search of the bundle methods, from `xo` along `s`, and the next weight `to`.

    Parameters
    ----------
    funder : callable
        ``funder(x)`` returns f and a subgradient.
    work : Workspace
        In: `xo`, `fo`, `s`, `snorm`, the slopes `po`, `p` and `pp`, the limits `rmin` and `rmax` of
        the step, `tols`, `tolp`, `eta`, `mes` and `mes2`.

        Out: the last trial's `x`, `f`, `g`, `p` and step `r`; the centre's step `rp` and value
        `fp`; and `iters`, which is 5 for a serious, 9 for a short and 10 for a null step.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 4, xo=[3], fo=9, s=[-2], snorm=2, po=-12, p=-12, pp=-12)
    >>> work.rmin, work.rmax, work.tols, work.tolp, work.mes = 1e-3, 100, 0.01, 0.5, 2
    >>> classic.ps1l05(lambda x: (x @ x, 2 * x), work)
    >>> print(work.iters, work.x)
    5 [1.]
    """
    _checks.function("funder", funder)
    for _ in _requests(work, _classic.ps1l05, _PS1L05, "ps1l05"):
        work.f, work.g = _checks.evaluate(funder, work.x)


def pf1hs1(funder: Funder, work: Workspace) -> None:
    """The Hessian from differences of the gradient. `uf1hs1` is the same routine.

    Parameters
    ----------
    funder : callable
        ``funder(x)`` returns f and a subgradient.
    work : Workspace
        In: `x`, `g` and `eta1`, whose root is the relative step.

        Out: `hf`.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 1, x=[3], g=[6])
    >>> classic.pf1hs1(lambda x: (x @ x, 2 * x), work)
    >>> print(work.hf.round(5))
    [2.]
    """
    _checks.function("funder", funder)
    for _ in _requests(work, _classic.pf1hs1, "nf x hf g gs eta1", "pf1hs1"):
        work.g = _checks.evaluate(funder, work.x)[1]


def pddxq1(work: Workspace) -> None:
    """`plqdf1` as PMIN calls it.

    Parameters
    ----------
    work : Workspace
        As for `plqdf1`. It also sets `gnorm`, `snorm`, `iterd`, and perhaps `iterm`.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 2, af=[1, 0], ag=[[1], [-1]], ia=[2, 2], h=[1], idecf=1)
    >>> classic.pddxq1(work)
    >>> print(work.s, work.snorm)
    [-0.5] 0.5
    """
    passed = arguments(work, _PDDXQ1)
    _check_piece_types(work)
    _classic.pddxq1(*passed)


def ps0la2(fun: Piece, work: Workspace) -> None:
    """PMIN's line search.

    Parameters
    ----------
    fun : callable
        ``fun(ka, x)`` is the value of function `ka`, counted from 1.
    work : Workspace
        In: `xo`, `fo`, `s`, the slope `po`, the limits `rmin` and `rmax` of the step, `iext`,
        `tols` and `mes`.

        Out: `x`, `r`, `f`, `af`, and `iters`, which is positive if a step was found.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 2, xo=[3], fo=3, f=3, s=[-2], po=-2, iext=-1)
    >>> work.rmin, work.rmax, work.tols, work.mes = 1e-3, 1, 1e-4, 1
    >>> classic.ps0la2(lambda ka, x: x[0] if ka == 1 else -x[0], work)
    >>> print(work.iters > 0, work.x)
    True [1.]
    """
    _checks.function("fun", fun)
    for _ in _requests(work, _classic.ps0la2, _PS0LA2, "ps0la2"):
        evaluate_pieces(fun, work.x, work.af[: work.na])


def pudbg1(work: Workspace) -> None:
    """The BFGS update of a matrix in its factors.

    Parameters
    ----------
    work : Workspace
        In: the factors in `h`, the step `xo` = `r` `s`, the gradient `g`, its change `go`, the old
        slope along the step in `po`, and the choices `met` and `mec`.

        Out: `h`, and `iterh`, which is 0 if it was updated.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(1, 1, h=[1], s=[-6], r=0.25, xo=[-1.5], g=[3], go=[-3], po=-9)
    >>> classic.pudbg1(work)  # after a step on x**2 from 3
    >>> print(work.h)
    [2.]
    """
    _classic.pudbg1(*arguments(work, "nf h g s xo go r po nit kit iterh met mec"))
