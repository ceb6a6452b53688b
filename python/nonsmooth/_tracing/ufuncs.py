"""The rules for ufuncs: elementwise nodes, complex arithmetic by parts, and comparisons."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._core.checks import Function
from .array import UFUNCS, Outcome, Traced, active_tape, gathered, lift, plain, record
from .elementwise import RULES, special, ufunc_named
from .errors import LeftTrace
from .nodes import Choice, Elementwise, Operand
from .tape import Comparison, fixed, read

_STEPS = ("floor", "ceil", "trunc", "rint")


def operand(given: Any) -> Operand:
    """Of what has been gathered."""
    if isinstance(given, Traced):
        return Operand(read(given.tape.values, given.indices), fixed(given.indices))
    return Operand(active_tape().keep(given) if given.ndim else given, None)


def is_complex(given: Any) -> bool:
    return bool((given.indices if isinstance(given, Traced) else given).dtype.kind == "c")


def is_same(a: Any, b: Any) -> bool:
    both = isinstance(a, Traced) and isinstance(b, Traced)
    return both and a.shape == b.shape and bool((a.indices == b.indices).all())


def joined(real: Any, imaginary: Any) -> Traced:
    return Traced(active_tape(), np.asarray(lift(real).indices + 1j * lift(imaginary).indices))


def linear(function: Function, a: Any) -> Any:
    """A real linear function, of an array that may be complex."""
    return joined(function(a.real), function(a.imag)) if is_complex(a) else function(a)


def bilinear(function: Function, a: Any, b: Any) -> Any:
    if not is_complex(b):
        return linear(lambda part: function(part, b), a)
    if not is_complex(a):
        return linear(lambda part: function(a, part), b)
    return joined(
        function(a.real, b.real) - function(a.imag, b.imag),
        function(a.real, b.imag) + function(a.imag, b.real),
    )


def squared_size(z: Any) -> Any:
    return z.real**2 + z.imag**2 if is_complex(z) else z**2


def _complex_power(a: Any, b: Any) -> Any:
    if isinstance(b, Traced) or b.ndim or b != round(b.real):
        return np.exp(b * np.log(a + 0j))
    if b.real < 0:
        return 1 / _complex_power(a, -b)
    if b.real <= 1:
        return a.copy() if b else np.ones_like(a)
    half = _complex_power(a, b.real // 2)
    return half * half * a if b.real % 2 else half * half


_COMPLEX: dict[str, Function] = {
    "add": lambda a, b: joined(a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: joined(a.real - b.real, a.imag - b.imag),
    "negative": partial(linear, np.negative),
    "multiply": partial(bilinear, np.multiply),
    "divide": lambda a, b: (
        a * b.conj() / squared_size(b) if is_complex(b) else linear(lambda part: part / b, a)
    ),
    "power": _complex_power,
    "square": lambda z: z * z,
    "absolute": lambda z: np.sqrt(squared_size(z)),
    "exp": lambda z: np.exp(z.real) * joined(np.cos(z.imag), np.sin(z.imag)),
    "log": lambda z: joined(np.log(squared_size(z)) / 2, np.arctan2(z.imag, z.real)),
    "sqrt": lambda z: np.exp(np.log(z) / 2),
    "sinh": lambda z: (np.exp(z) - np.exp(-z)) / 2,
    "cosh": lambda z: (np.exp(z) + np.exp(-z)) / 2,
    "tanh": lambda z: np.sinh(z) / np.cosh(z),
    "sin": lambda z: np.sinh(1j * z) / 1j,
    "cos": lambda z: np.cosh(1j * z),
}


def _elementwise(name: str, *given: Any) -> Any:
    arrays = [gathered(each) for each in given]
    if any(map(is_complex, arrays)):
        if name not in _COMPLEX:
            raise LeftTrace(f"No derivative of {name} is known for complex numbers.")
        return _COMPLEX[name](*arrays)
    operands = [operand(array) for array in arrays]
    if RULES[name].has_kink and operands[0].indices is None:
        operands.reverse()  # at a tie, a constant's slope of 0 would hide the other piece
    if operands[0].indices is not None and RULES[name].first[0] is None:
        raise LeftTrace(f"The first argument of {name} must not depend on x.")
    result = ufunc_named(name)(*[each[0] for each in operands])
    return record(Elementwise(name, operands, result), result)


def choice(outcome: Outcome, high: Any, low: Any) -> Any:
    """`high` where the comparison has come out true."""
    first, second = lift(high), lift(low)
    if first.is_complex or second.is_complex:
        outcome.plain()
        return Traced(first.tape, np.where(outcome.mask, first.indices, second.indices))
    node = Choice(outcome.mask, first.indices.copy(), second.indices.copy(), outcome.comparison)
    return record(node, first.tape.values[node.chosen])


def _multiply(a: Any, b: Any) -> Any:
    for outcome, other in ((a, b), (b, a)):
        if isinstance(outcome, Outcome) and outcome.comparison:
            return choice(outcome, other * outcome.high, other * outcome.low)
    return _elementwise("square", a) if is_same(a, b) and not a.is_complex else _times(a, b)


_times = partial(_elementwise, "multiply")


def _square(a: Any) -> Any:
    """That of a size just taken is smooth, and a kink would hide that."""
    array = gathered(a)
    last = active_tape().nodes[-1:]
    for node in last if isinstance(array, Traced) else ():
        if getattr(node, "name", "") in ("sqrt", "absolute") and np.array_equal(
            node.out, array.indices
        ):
            value, indices = node.operands[0]  # type: ignore[attr-defined]
            if indices is not None and node.name == "absolute":  # type: ignore[attr-defined]
                return _elementwise("square", Traced(array.tape, indices))
            if indices is not None and (value >= 0).all():
                return Traced(array.tape, indices.copy())
    return _elementwise("square", array)


def _power(base: Any, exponent: Any) -> Any:
    """Squares and roots get nodes of their own, by which norms are found."""
    if np.isscalar(exponent) and exponent in (0.5, 1, 2):
        return {0.5: np.sqrt, 1: np.positive, 2: np.square}[exponent](gathered(base))  # type: ignore[index]
    return _elementwise("power", base, exponent)


def note_branch(left: Any, right: Any) -> Comparison:
    """What follows depends on which of these is the larger."""
    comparison = Comparison(lift(left).real.indices.copy(), lift(right).real.indices.copy())
    active_tape().comparisons.append(comparison)
    return comparison


def _compare(ufunc: Any, a: Any, b: Any) -> Any:
    if b is None or isinstance(b, str):
        return ufunc is np.not_equal
    mask = ufunc(plain(a), plain(b))
    comparison = note_branch(*((b, a) if ufunc in (np.less, np.less_equal) else (a, b)))
    if ufunc in (np.equal, np.not_equal):
        return mask
    return Outcome.of(comparison, mask, np.True_, np.False_)


def _sign(a: Any) -> Any:
    if is_complex(gathered(a)):
        return a / abs(a)
    signs, comparison = np.sign(plain(a)), note_branch(a, 0.0)
    return Outcome.of(comparison, signs > 0, 1.0, -1.0) if np.all(abs(signs) == 1) else signs


def _step(ufunc: Any, a: Any) -> Any:
    values = plain(a)
    note_branch(a, np.floor(values) + 0.5 if ufunc is np.rint else np.rint(values))
    return ufunc(values)


def _ignoring_nan(ufunc: Any, a: Any, b: Any) -> Any:
    a, b = np.where(np.isnan(a), b, a), np.where(np.isnan(b), a, b)
    return ufunc(a, b)


def _of_value(ufunc: Any) -> Callable[..., Any]:
    return lambda *given: ufunc(*map(plain, given))


UFUNCS.update({name: partial(_elementwise, name) for name in RULES})
UFUNCS.update({name: partial(_step, getattr(np, name)) for name in _STEPS})
UFUNCS.update({ufunc.__name__: _of_value(ufunc) for ufunc in (np.isnan, np.isinf, np.isfinite)})
for _each in (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal):
    UFUNCS[_each.__name__] = partial(_compare, _each)
UFUNCS.update(
    multiply=_multiply,
    square=_square,
    power=_power,
    float_power=_power,
    sign=_sign,
    fabs=UFUNCS["absolute"],
    fmax=partial(_ignoring_nan, np.maximum),
    fmin=partial(_ignoring_nan, np.minimum),
    positive=lambda a: lift(a).copy(),
    conjugate=lambda a: joined(z.real, -z.imag) if (z := lift(a)).is_complex else z.copy(),
    reciprocal=lambda a: 1 / lift(a),
    hypot=lambda a, b: np.sqrt(gathered(a) ** 2 + gathered(b) ** 2),
    copysign=lambda a, b: abs(gathered(a)) * np.where(gathered(b) >= 0, 1.0, -1.0),
    heaviside=lambda a, at_0: np.where(plain(a) == 0, at_0, 1.0 * (gathered(a) > 0)),
    floor_divide=lambda a, b: np.floor(gathered(a) / b),
    remainder=lambda a, b: a - np.floor(gathered(a) / b) * b,
    fmod=lambda a, b: a - np.trunc(gathered(a) / b) * b,
    deg2rad=lambda a: lift(a) * (np.pi / 180),
    radians=lambda a: lift(a) * (np.pi / 180),
    rad2deg=lambda a: lift(a) * (180 / np.pi),
    degrees=lambda a: lift(a) * (180 / np.pi),
    # SciPy's.
    betaln=lambda a, b: special().gammaln(a) + special().gammaln(b) - special().gammaln(a + b),
    beta=lambda a, b: np.exp(special().betaln(a, b)),
    loggamma=UFUNCS["gammaln"],
    exp10=lambda a: 10.0 ** lift(a),
    pseudo_huber=lambda width, r: width * (np.hypot(width, r) - width),
    boxcox=lambda a, b: np.log(a) if not np.any(b) else np.expm1(b * np.log(a)) / b,
)
