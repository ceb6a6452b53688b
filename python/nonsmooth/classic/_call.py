"""One call of a classic solver: its checked arguments go in, and its requests are answered."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nonsmooth import _classic
from nonsmooth._core.checks import LARGEST_INTEGER
from nonsmooth._core.memory import TooLargeError, exceeded_limit
from nonsmooth._core.state import Need, Parts

from . import _checks
from ._checks import Array, Funder, Integers
from ._statistics import Counters


class Edition(IntEnum):
    """As in fortran/classic/editions.f90."""

    REPORT = 1
    TOMS811 = 2
    GUIDE = 3


class SolverId(IntEnum):
    """As in fortran/classic/solvers.f90."""

    PBUN = 1
    PNEW = 2
    PMIN = 3
    PVAR = 4
    VMC = 5


@dataclass(frozen=True)
class Routine:
    """A solver in one edition, with the names of the entries of its IPAR and RPAR."""

    solver: SolverId
    edition: Edition
    ipar: tuple[str, ...]  # "" for an entry that is not used
    rpar: tuple[str, ...]
    choices: Mapping[str, Collection[int]] = field(default_factory=dict)  # 0 included


def _no_codes() -> Integers:
    return np.zeros(0, np.intc)


@dataclass(frozen=True, eq=False)
class Result:
    """What a classic solver returns.

    Attributes
    ----------
    x, f, gmax, iterm
        The Fortran arguments.
    cf, af : ndarray
        The values at `x` of the linear constraints, and of PMIN's functions.
    stat
        The counters of this call alone.
    ipar, rpar : ndarray
        The parameters that were used, with their defaults filled in.
    ix, ic : ndarray
        The types of the limits, negative where a limit was active at the end: -1 or -3 for a lower
        one, -2 or -4 for an upper one, -5 or -6 for an equality.

    Examples
    --------
    >>> from nonsmooth import classic, problems
    >>> p = problems.get("cb2")
    >>> result = classic.pbunu(p.fun, p.x0, mit=3)
    >>> result.iterm, result.stat.nit
    (12, 3)
    """

    x: Array
    f: float
    gmax: float
    iterm: int
    stat: Counters
    cf: Array = field(repr=False)
    af: Array = field(repr=False)
    ipar: Integers = field(repr=False)
    rpar: Array = field(repr=False)
    ix: Integers = field(repr=False, default_factory=_no_codes)
    ic: Integers = field(repr=False, default_factory=_no_codes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A result pickled by release 1.0.0 has no marks.
        vars(self).update({"ix": _no_codes(), "ic": _no_codes()} | state)


class _Sizes(NamedTuple):
    """`classic_sizes` of fortran/classic/run.f90."""

    solver: int
    edition: int
    n: int
    na: int
    bounds: int
    rows: int

    @property
    def binding(self) -> ModuleType:
        return _classic

    def require_room(self) -> None:
        cuts = self.na or self.n + 3
        largest = self.n * max(cuts, self.rows, self.n * (self.solver != SolverId.PBUN))
        needed = 8 * (largest if largest > LARGEST_INTEGER else _classic.state_words(self))
        if largest > LARGEST_INTEGER or exceeded_limit(needed):
            raise TooLargeError(
                f"With {self.n:,} variables and na = {cuts:,}, {SolverId(self.solver).name} needs"
                f" at least {needed / 1e9:,.1f} GB of memory, which is more than it can have or"
                " index. Lower na, or use nonsmooth.minimize with method='limited-memory'."
            )


def checked_region(n: int, *arguments: ArrayLike) -> dict[str, Any]:
    """Nothing, (ix, xl, xu) or (ix, xl, xu, ic, cl, cu, cg), by their names in the state."""
    parts: dict[str, Any] = {}
    if arguments:
        ix = parts["ix"] = _checks.codes("ix", arguments[0], n)
        # A fixed variable stays at its start, whatever its limits hold.
        used = np.where(abs(ix) < 5, ix, 0)
        parts["lower"], parts["upper"] = _checks.limits(("xl", "xu"), used, *arguments[1:3])
    if arguments[3:]:
        ic = parts["ic"] = _checks.codes("ic", arguments[3])
        parts["row_lower"], parts["row_upper"] = _checks.limits(("cl", "cu"), ic, *arguments[4:6])
        parts["normals"] = _checks.finite("cg", _checks.rows("cg", arguments[6], ic.size, n))
    return parts


def _checked_parameters(
    routine: Routine, ipar: ArrayLike | None, rpar: ArrayLike | None, named: Mapping[str, Any]
) -> dict[str, Any]:
    counts = len(routine.ipar), len(routine.rpar)
    integers = _checks.integers("ipar", np.zeros(counts[0]) if ipar is None else ipar, counts[0])
    reals = _checks.reals("rpar", np.zeros(counts[1]) if rpar is None else rpar, counts[1])
    parts: dict[str, Any] = {"ipar": integers, "rpar": reals}
    for name, value in named.items():
        if name in routine.ipar:
            integers[routine.ipar.index(name)] = _checks.integer(name, value)
        elif name in routine.rpar:
            reals[routine.rpar.index(name)] = _checks.real(name, value)
        elif name == "iprnt":
            parts[name] = _checks.integer(name, value)
        else:
            known = list(dict.fromkeys(filter(None, [*routine.ipar, *routine.rpar, "iprnt"])))
            nearest = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"it has {', '.join(known)}"
            raise TypeError(f"{routine.solver.name} has no parameter {name!r}; {hint}")

    for i, name in enumerate(routine.ipar):
        _checks.integer(f"{name} (ipar[{i}])", integers[i], routine.choices.get(name))
    for i, (name, value) in enumerate(zip(routine.rpar, reals, strict=True)):
        valid = not np.isnan(value) if name == "tolb" else value >= 0
        _checks.require(
            f"{name} (rpar[{i}])", value, valid, "a number" if name == "tolb" else ">= 0"
        )
    return parts


class Call:
    """Iterate over `requests()`, answer each in `state`, and then take `result()`."""

    def __init__(
        self,
        routine: Routine,
        x: ArrayLike,
        region: tuple[ArrayLike, ...],
        ipar: ArrayLike | None,
        rpar: ArrayLike | None,
        named: Mapping[str, Any],
        na: int,
        option: int = 0,
    ) -> None:
        start = _checks.point("x", x)
        parts = checked_region(start.size, *region) | _checked_parameters(
            routine, ipar, rpar, named
        )
        rows = len(parts.get("ic", ()))
        sizes = _Sizes(routine.solver, routine.edition, start.size, na, int(bool(region)), rows)
        sizes.require_room()
        self.state = Parts(sizes)
        for name, value in {"x": start, "option": option, **parts}.items():
            self.state[name] = value

    def requests(self) -> Iterator[int]:
        """The bits of `Need`, for the point `state["x"]`. Output goes to `sys.stdout` meanwhile."""
        memory, count, lines = self.state.memory, self.state["line_count"], self.state["lines"]
        while True:
            request = _classic.step(memory)
            if count:
                for line in lines[: int(count)]:
                    print(line.tobytes().decode().rstrip())
                count[...] = 0
            if not request:
                return
            yield request

    def solve(self, funder: Funder, hes: Funder | None = None) -> Result:
        """Answer every request with FUNDER or HES."""
        _checks.function("funder", funder)
        x, f, g, hessian = (self.state[name] for name in ("x", "f", "g", "hessian"))
        for request in self.requests():
            if hes is not None and request == Need.HESSIAN:
                hessian[:] = _checks.packed("the matrix from hes", hes(x.copy()), x.size)
            else:
                f[...], g[:] = _checks.evaluate(funder, x)
        return self.result()

    def result(self) -> Result:
        state = self.state
        return Result(
            x=state["x"].copy(),
            f=float(state["f"]),
            gmax=float(state["gmax"]),
            iterm=int(state["iterm"]),
            stat=Counters(*state["stat"].tolist()),
            cf=state["cf"].copy(),
            af=state["pieces"].copy(),
            ipar=state["ipar"].copy(),
            rpar=state["rpar"].copy(),
            ix=state["ix"].copy(),
            ic=state["ic"].copy(),
        )


def bundle_dimension(na: int) -> int:
    """NA of a solver that has a bundle."""
    number = _checks.integer("na", na)
    _checks.require("na", number, number == 0 or number >= 2, "at least 2, or 0 for n + 3")
    return number
