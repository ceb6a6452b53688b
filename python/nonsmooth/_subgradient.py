"""`check_subgradient`: compare a subgradient with differences of the function."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import Array, Function, function, point, real, reals
from ._core.methods import Real
from ._derivatives.differences import EPS, Differences, irregular
from ._problem.bounds import read_bounds
from ._problem.functions import as_tuple
from ._problem.shapes import Shapes
from ._run.any_shape import flattened

_MOST_COMPONENTS = 200  # beyond this many, a sample of them is checked
_OFFSETS = (1e-3, -1e-2)  # of the points near x, in the variables' sizes
_STEPS = (1e-6, 1e-8, 1e-4, 1e-10)


@dataclass(frozen=True)
class SubgradientCheck:
    """What `check_subgradient` has found. It is true if nothing is wrong, and prints as a sentence.

    Attributes
    ----------
    ok : bool
    message : str
    x : ndarray or None
        Where the fault is.
    index : int or None
        The component that is wrong.
    given, expected : float or None
        Its value, and the one that the differences of f give.

    Examples
    --------
    >>> import nonsmooth
    >>> check = nonsmooth.check_subgradient(lambda x: (abs(x[0]), [1.0]), [-2.0])
    >>> bool(check), check.index, check.given, round(check.expected)
    (False, 0, 1.0, -1)
    """

    ok: bool
    message: str
    x: Array | None = None
    index: int | None = None
    given: float | None = None
    expected: float | None = None

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.message


class _Checker:
    def __init__(self, value: Function, region: Differences, rtol: float) -> None:
        self.value, self.region, self.rtol = value, region, rtol
        self.compared = 0

    def disagreement(self, x: Array, f: float, g: Array, i: int, size: Array) -> float | None:
        """The slope in variable i, if every step length that can tell contradicts g[i]."""
        rounding = 16 * EPS * (abs(f) + np.nansum(abs(g * x)))
        # Terms that cancel within f leave more. They are taken to be no larger than at x = 1.
        cancellation = rounding + 16 * EPS * np.nansum(abs(g))
        expected = None
        for share in _STEPS:
            slopes, step = [], share * size[i]
            for side in (step, -step):
                y = x.copy()
                y[i] += side
                if (np.clip(y, self.region.lower, self.region.upper) == y).all():
                    slopes.append((self.value(y) - f) / (y[i] - x[i]))
            if not slopes or not np.isfinite(slopes).all():
                continue
            if rounding / step > 0.1 * max(abs(g[i]), *map(abs, slopes)) > 0:
                continue
            # At a kink, any slope between the two one-sided ones is right.
            miss = max(min(slopes) - g[i], g[i] - max(slopes))
            if miss <= self.rtol * max(map(abs, slopes)) + rounding / step:
                self.compared += 1
                return None
            if expected is None and miss > cancellation / step:
                expected = float(np.mean(slopes))
        return expected


def check_subgradient(
    fun: Function,
    x: ArrayLike,
    jac: Function | bool = True,
    args: Any = (),
    *,
    bounds: Any = None,
    rtol: float = 1e-3,
) -> SubgradientCheck:
    """Look for a fault in the subgradient at `x` and at two points nearby.

    A component is right if it lies between the slopes of f on its two sides. At `x` itself, which
    may be on several kinks at once, so is any value that the points nearby bracket.

    Parameters
    ----------
    fun, jac, args, bounds
        As in `minimize`; `jac` is True or callable.
    x : array_like
        The point to look at.
    rtol : float
        How far a component may be off, relative to the slopes.

    Examples
    --------
    >>> import numpy as np
    >>> import nonsmooth
    >>> print(nonsmooth.check_subgradient(lambda x: (abs(x).sum(), np.sign(x)), [0.0, 2.0]))
    The subgradient agrees with the differences of f.
    """
    function("fun", fun)
    if shapes := Shapes.of(x, "x"):
        given = flattened(shapes, {"fun": fun, "x": x, "jac": jac, "bounds": bounds})
        check = check_subgradient(**given, args=args, rtol=rtol)
        return check if check.x is None else replace(check, x=shapes.shaped(check.x))
    centre, extra = point("x", x), as_tuple(args)
    if jac is not True and not callable(jac):
        raise TypeError(f"jac must be True or callable, not {jac!r}")

    def value(y: Array) -> float:
        answer = fun(y.copy(), *extra)
        if jac is True and not (isinstance(answer, tuple | list) and len(answer) > 1):
            raise TypeError(f"with jac=True, fun must return (f, g), not {answer!r:.200}")
        return real("the value of fun", answer[0] if jac is True else answer)

    def subgradient(y: Array) -> Array:
        g = jac(y.copy(), *extra) if callable(jac) else fun(y.copy(), *extra)[1]
        return reals("the subgradient", g, y.size)

    region = Differences(list, *(read_bounds(bounds, centre.size)[0] or (-np.inf, np.inf)))
    centre = np.clip(centre, region.lower, region.upper)
    if not np.isfinite(value(centre)):
        return SubgradientCheck(False, "f is not finite at x.", centre)
    size = np.maximum(abs(centre), min(abs(centre).max(), 1.0) * 1e-3 or 1.0)
    checker = _Checker(value, region, Real(0.0, 1.0).checked("rtol", rtol))
    nearby = [region.moved(centre, share * size * irregular(size.size)) for share in _OFFSETS]
    components = np.unique(np.linspace(0, size.size - 1, _MOST_COMPONENTS).round().astype(int))
    seen: list[Array] = []
    for y in (*nearby, centre):
        if not np.isfinite(f := value(y)):
            continue
        seen.append(g := subgradient(y))
        for i in components.tolist():
            if not np.isfinite(g[i]):
                message = f"Component {i} of the subgradient is {g[i]} at x = {y}."
                return SubgradientCheck(False, message, y, i, float(g[i]))
            expected = checker.disagreement(y, f, g, i, size)
            if expected is None or (y is centre and _is_bracketed(g[i], seen[:-1], i)):
                continue
            message = (
                f"Component {i} of the subgradient is {g[i]:.6g} at x = {y}, but the differences of"
                f" f give {expected:.6g}."
            )
            return SubgradientCheck(False, message, y, i, float(g[i]), expected)
    if not checker.compared:
        return SubgradientCheck(True, "Nothing could be compared: f changes too little near x.")
    return SubgradientCheck(True, "The subgradient agrees with the differences of f.")


def _is_bracketed(component: float, others: list[Array], i: int) -> bool:
    slopes = [other[i] for other in others]
    return bool(slopes) and min(slopes) <= component <= max(slopes)
