"""The rules for NumPy's functions that move, reduce, order or combine elements."""

from collections.abc import Callable
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.stride_tricks import sliding_window_view

from .._core.checks import Function
from .array import (
    FUNCTIONS,
    UFUNCS,
    Outcome,
    Traced,
    active_tape,
    gathered,
    is_traced,
    lift,
    plain,
    record,
)
from .errors import LeftTrace
from .nodes import Maximum, Sorted, Sum, Transform
from .tape import fixed, read
from .ufuncs import choice, linear, note_branch, squared_size

_MOVES = """reshape ravel transpose matrix_transpose swapaxes moveaxis rollaxis squeeze expand_dims
    flip fliplr flipud rot90 roll tile repeat take take_along_axis compress delete resize diag
    diagflat diagonal tril triu broadcast_to split array_split hsplit vsplit dsplit copy"""
_JOINS = "concatenate stack hstack vstack dstack column_stack block"


def rule(*functions: Any) -> Callable[[Function], Function]:
    def enter(function: Function) -> Function:
        FUNCTIONS.update(dict.fromkeys(functions, function))
        return function

    return enter


def _traced(indices: Any) -> Any:
    if isinstance(indices, list | tuple):
        return type(indices)(map(_traced, indices))
    return Traced(active_tape(), indices)


def _moved(function: Function, array: Any, *args: Any, **options: Any) -> Any:
    return _traced(function(lift(array).indices, *args, **options))


def _each_moved(function: Function, *arrays: Any, **options: Any) -> Any:
    return _traced(function(*(lift(array).indices for array in arrays), **options))


def _joined(function: Function, arrays: Any, *args: Any, dtype: Any = None, **options: Any) -> Any:
    def indices(part: Any) -> Any:
        is_nested = function is np.block and isinstance(part, list)
        return [indices(each) for each in part] if is_nested else lift(part).indices

    return _traced(function([indices(part) for part in arrays], *args, **options))


FUNCTIONS.update({getattr(np, name): partial(_moved, getattr(np, name)) for name in _MOVES.split()})
FUNCTIONS.update(
    {getattr(np, name): partial(_joined, getattr(np, name)) for name in _JOINS.split()}
)
_each: Any
for _each in (sliding_window_view, np.fft.fftshift, np.fft.ifftshift):
    FUNCTIONS[_each] = partial(_moved, _each)
for _each in (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid):
    FUNCTIONS[_each] = partial(_each_moved, _each)
for _each in (
    np.shape,
    np.ndim,
    np.size,
    np.iscomplexobj,
    np.isrealobj,
    np.diag_indices_from,
    np.triu_indices_from,
    np.tril_indices_from,
    np.array2string,
):
    FUNCTIONS[_each] = partial(lambda f, a, *args, **more: f(plain(a), *args, **more), _each)


@rule(np.array)
def _array(given: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, **_: Any) -> Any:
    array = lift(given)
    if dtype is not None and np.dtype(dtype) != array.dtype:
        array = array.astype(dtype)
    array = array.copy() if copy else array
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape)


@rule(np.asarray, np.asanyarray, np.ascontiguousarray)
def _asarray(given: Any, dtype: Any = None, *_: Any, copy: Any = False, **__: Any) -> Any:
    return _array(given, dtype, copy=copy)


def filled(shape: Any, value: Any, dtype: Any = None) -> Any:
    """An array that can take traced values, unless it is one of integers."""
    if not is_traced(value) and np.dtype(dtype) not in (float, complex):
        return np.full(shape, value, dtype)
    array = _traced(np.full(shape, lift(value).indices))
    return array.astype(complex) if np.dtype(dtype) == complex else array


@rule(np.full_like)
def full_like(a: Any, fill_value: Any, dtype: Any = None, *_: Any, shape: Any = None) -> Any:
    like = lift(a) if is_traced(a) else np.asarray(a)
    return filled(like.shape if shape is None else shape, fill_value, dtype or like.dtype)


for _each, _value in ((np.zeros_like, 0.0), (np.empty_like, 0.0), (np.ones_like, 1.0)):
    FUNCTIONS[_each] = partial(lambda v, a, *args, **more: full_like(a, v, *args, **more), _value)


@rule(np.where)
def _where(condition: Any, *branches: Any) -> Any:
    if is_traced(condition):
        condition = gathered(condition) != 0
    if isinstance(condition, Outcome) and condition.comparison and condition.dtype == bool:
        high, low = (np.where(level, *branches) for level in (condition.high, condition.low))
        if is_traced(branches):
            return choice(condition, high, low)
        return Outcome.of(condition.comparison, condition.mask, high, low)
    mask = plain(condition) != 0
    if not is_traced(branches):
        return np.where(mask, *branches)
    return _traced(np.where(mask, *(lift(branch).indices for branch in branches)))


@rule(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, chosen in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, chosen, default)
    return default


@rule(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Any:
    return _each_moved(np.append, arr, values, axis=axis)


@rule(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    return _traced(np.insert(lift(arr).indices, obj, lift(values).indices, axis))


@rule(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", **options: Any) -> Any:
    if mode == "constant":
        options["constant_values"] = lift(options.get("constant_values", 0.0)).indices
    elif mode not in ("edge", "reflect", "symmetric", "wrap") or options:
        raise LeftTrace("Of np.pad, only the modes that repeat elements are traced.")
    return _moved(np.pad, array, pad_width, mode, **options)


@rule(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any, wrap: bool = False) -> None:
    if not isinstance(a, Traced):
        raise LeftTrace("A plain array cannot take values that depend on x: add np.diag(...).")
    a.tape.was_written = True
    np.fill_diagonal(a.indices, lift(val).indices, wrap)


def _reduction(last: Function, neutral: float, combine: Function) -> Function:
    """From a function that reduces the last axis."""

    def reduced(
        a: Any,
        axis: Any = None,
        dtype: Any = None,
        *,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> Any:
        array = lift(a) if where is True else lift(_where(where, a, neutral))
        shape, every = array.shape, range(array.ndim)
        if axis is None and initial is None and array.size and not keepdims:
            return last(array.reshape(-1))
        axes = every if axis is None else normalize_axis_tuple(axis, array.ndim)
        others = [k for k in every if k not in axes]
        rows = array.transpose([*others, *axes])
        rows = rows.reshape([*(shape[k] for k in others), prod(shape[k] for k in axes)])
        if not rows.shape[-1] and (initial is not None or np.isfinite(neutral)):
            rows = filled((*rows.shape[:-1], 1), neutral)
        result = last(rows) if initial is None else combine(last(rows), initial)
        return result.reshape([1 if k in axes else shape[k] for k in every]) if keepdims else result

    return reduced


def _row_sums(rows: Traced) -> Traced:
    return record(Sum(fixed(rows.indices)), read(rows.tape.values, rows.indices).sum(-1))


def _row_maxima(rows: Traced) -> Traced:
    values = rows.value
    return record(Maximum(fixed(rows.indices), values), values.max(-1))


def _row_products(rows: Any) -> Any:
    while (count := rows.shape[-1]) > 1:
        pairs = rows[..., : count // 2] * rows[..., (count + 1) // 2 :]
        rows = np.concatenate([pairs, rows[..., count // 2 : (count + 1) // 2]], -1)
    return rows[..., 0]


def _row_log_sums(rows: Any) -> Any:
    top = np.nan_to_num(rows.value.max(-1), posinf=0.0, neginf=0.0)
    return np.log(_row_sums(np.exp(rows - top[..., None]))) + top


total = _reduction(lambda rows: linear(_row_sums, rows), 0.0, np.add)
largest = _reduction(_row_maxima, -np.inf, np.maximum)
smallest = _reduction(lambda rows: -_row_maxima(-rows), np.inf, np.minimum)
product = _reduction(_row_products, 1.0, np.multiply)
log_sum = _reduction(_row_log_sums, -np.inf, np.logaddexp)


def along(last: Function, a: Any, axis: int | None) -> Any:
    """From a function that transforms the last axis."""
    array = lift(a)
    if axis is None:
        return last(array.flatten())
    return last(array.swapaxes(axis, -1).copy()).swapaxes(axis, -1)


def _running_sums(rows: Traced) -> Traced:
    node = Transform(rows.indices, lambda weights: weights[..., ::-1].cumsum(-1)[..., ::-1])
    return record(node, rows.value.cumsum(-1))


def _running(ufunc: Any, a: Any, axis: int | None = None, dtype: Any = None) -> Any:
    def by_doubling(rows: Any) -> Any:
        for k in range((rows.shape[-1] - 1).bit_length()):
            rows[..., 1 << k :] = ufunc(rows[..., 1 << k :], rows[..., : -(1 << k)])
        return rows

    return along(partial(linear, _running_sums) if ufunc is np.add else by_doubling, a, axis)


for _each, _reduced in (
    (np.add, total),
    (np.maximum, largest),
    (np.minimum, smallest),
    (np.multiply, product),
    (np.logaddexp, log_sum),
):
    for _name, _rule in (("reduce", _reduced), ("accumulate", partial(_running, _each))):
        UFUNCS[f"{_each.__name__}.{_name}"] = partial(
            lambda f, a, axis=0, **more: f(a, axis, **more), _rule
        )


def _count(a: Any, axis: Any, keepdims: bool, where: Any = True) -> Any:
    return np.broadcast_to(where, np.shape(a)).sum(axis, keepdims=keepdims)


@rule(np.mean)
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False, **more: Any
) -> Any:
    array = lift(a)
    sums = total(array, axis, keepdims=keepdims, **more)
    count = _count(array, axis, keepdims, **more) if more else array.size // max(sums.size, 1)
    return sums / count


@rule(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    array, shares = gathered(a), gathered(weights)
    if shares.shape != array.shape:
        shares = shares.reshape([-1 if k == axis % array.ndim else 1 for k in range(array.ndim)])
    return (array * shares).sum(axis, keepdims=keepdims) / shares.sum(axis, keepdims=keepdims)


@rule(np.var)
def _var(
    a: Any, axis: Any = None, dtype: Any = None, *, ddof: int = 0, keepdims: Any = False
) -> Any:
    array = lift(a)
    sums = total(squared_size(array - _mean(array, axis, keepdims=True)), axis, keepdims=keepdims)
    return sums / (array.size // sums.size - ddof)


def _skipping_nan(function: Function, a: Any, *args: Any, **options: Any) -> Any:
    return function(a, *args, where=~np.isnan(plain(a)), **options)


@rule(np.sort)
def _sort(a: Any, axis: int | None = -1, *_: Any, **__: Any) -> Any:
    def rising(rows: Traced) -> Traced:
        node = Sorted(rows.indices, rows.value.argsort(-1))
        return record(node, rows.tape.values[node.ordered])

    return along(rising, a, axis)


@rule(np.quantile)
def _quantile(a: Any, q: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    array = lift(a)
    rows = _sort(array.ravel()) if axis is None else np.moveaxis(_sort(array, axis), axis, 0)
    place = np.asarray(q) * (len(rows) - 1)
    share = (place % 1).reshape(place.shape + (1,) * (rows.ndim - 1))
    result = (1 - share) * rows[place.astype(int)] + share * rows[np.ceil(place).astype(int)]
    kept = [1 if axis is None or k == axis % array.ndim else n for k, n in enumerate(array.shape)]
    return result.reshape([*place.shape, *kept]) if keepdims else result


def _ranking(function: Function, places: slice, a: Any, *args: Any, **options: Any) -> Any:
    """Indices are constants, until the neighbours at these places of the order change over."""
    array, usual = lift(a), None if function in (np.argmax, np.argmin) else -1
    axes = args[1:] if function is np.argpartition else args
    axis = axes[0] if axes else options.get("axis", usual)
    rows = array.ravel() if axis is None else array.swapaxes(axis, -1)
    ordered = _moved(np.take_along_axis, rows, rows.value.argsort(-1)[..., places], -1)
    note_branch(ordered[..., 1:], ordered[..., :-1])
    return function(array.value, *args, **options)


def _on_zeros(function: Function, a: Any, *args: Any, **options: Any) -> Any:
    return function(lift(a) != 0, *args, **options)


def _on_ties(function: Function, a: Any, b: Any, *args: Any, **options: Any) -> Any:
    if np.shape(a) == np.shape(b) or function is not np.array_equal:
        note_branch(a, b)
    return function(plain(a), plain(b), *args, **options)


@rule(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    array = gathered(a)
    for ufunc, limit in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        if limit is not None and not (np.isscalar(limit) and np.isinf(limit)):
            array = ufunc(array, gathered(limit))
    return array


@rule(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    rows = lift(a).swapaxes(axis, -1)

    def end(given: Any) -> list[Any]:
        if given is None:
            return []
        part = lift(given)
        return [part.swapaxes(axis, -1) if part.ndim else filled((*rows.shape[:-1], 1), part)]

    if prepend is not None or append is not None:
        rows = np.concatenate([*end(prepend), rows, *end(append)], -1)
    for _ in range(n):
        rows = rows[..., 1:] - rows[..., :-1]
    return rows.swapaxes(axis, -1)


@rule(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    """A row of its matrix has three neighbouring entries, which three combs tell apart."""
    array = lift(f)
    axes = range(array.ndim) if axis is None else normalize_axis_tuple(axis, array.ndim)

    def slopes(spacing: Any, rows: Traced) -> Any:
        places = np.arange(count := rows.shape[-1])
        near = np.clip(places - 1, 0, max(count - 3, 0))[:, None] + np.arange(min(count, 3))
        combs = np.gradient(np.eye(3)[places % 3], spacing, axis=0, edge_order=edge_order)  # type: ignore[call-overload]
        return (rows[..., near] * combs[places[:, None], near % 3]).sum(-1)

    steps = spacings if len(spacings) == len(axes) else (spacings or (1.0,)) * len(axes)
    each = [along(partial(slopes, h), array, k) for h, k in zip(steps, axes, strict=True)]
    return each[0] if len(each) == 1 else tuple(each)


@rule(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    rows = np.moveaxis(gathered(y), axis, -1)
    if x is not None:
        dx = np.diff(np.moveaxis(gathered(x), axis if np.ndim(x) > 1 else 0, -1))
    return (dx * (rows[..., 1:] + rows[..., :-1])).sum(-1) / 2


@rule(np.interp)
def _interp(x: Any, xp: Any, fp: Any) -> Any:
    at, knots, values = map(gathered, (x, xp, fp))
    right = np.searchsorted(plain(knots), plain(at), "right").clip(1, len(knots) - 1)
    share = np.clip((at - knots[right - 1]) / (knots[right] - knots[right - 1]), 0, 1)
    return values[right - 1] + share * (values[right] - values[right - 1])


@rule(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    sums = filled(max(minlength, np.max(x) + 1), 0.0)
    _add_at(sums, x, weights)
    return sums


def _add_at(array: Any, key: Any, terms: Any) -> None:
    if not isinstance(array, Traced):
        raise LeftTrace("np.add.at needs an array made from x, as by np.zeros_like(x, shape=...).")
    places, added = np.broadcast_arrays(
        np.arange(array.size).reshape(array.shape)[key], lift(terms).indices
    )

    def summed(part: Traced) -> Traced:
        node = Transform(part.indices, lambda weights: weights[..., places.ravel()])
        return record(node, np.bincount(places.ravel(), part.value, array.size))

    array += linear(summed, _traced(added.flatten())).reshape(array.shape)


@rule(np.nan_to_num)
def _nan_to_num(x: Any, *args: Any, **options: Any) -> Any:
    return _where(np.isfinite(plain(x)), x, np.nan_to_num(plain(x), *args, **options))


@rule(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    at = gathered(x)
    return reduce(lambda y, coefficient: y * at + coefficient, gathered(p), np.zeros(at.shape))


@rule(np.cross)
def _cross(a: Any, b: Any) -> Any:
    a, b, after, before = gathered(a), gathered(b), [1, 2, 0], [2, 0, 1]
    return a[..., after] * b[..., before] - a[..., before] * b[..., after]


@rule(np.sinc)
def _sinc(x: Any) -> Any:
    angle, is_small = np.pi * lift(x), abs(plain(x)) < 1e-4
    safe = _where(is_small, 1.0, angle)
    return _where(is_small, 1 - angle**2 / 6 + angle**4 / 120, np.sin(safe) / safe)


UFUNCS["add.at"] = _add_at
FUNCTIONS.update(
    {
        np.sum: total,
        np.prod: product,
        **dict.fromkeys((np.max, np.amax), largest),
        **dict.fromkeys((np.min, np.amin), smallest),
        np.nansum: partial(_skipping_nan, total),
        np.nanmean: partial(_skipping_nan, _mean),
        np.nanmax: partial(_skipping_nan, largest),
        np.nanmin: partial(_skipping_nan, smallest),
        np.ptp: lambda a, *args, **more: largest(a, *args, **more) - smallest(a, *args, **more),
        np.std: lambda *args, **more: np.sqrt(_var(*args, **more)),
        np.cumsum: partial(_running, np.add),
        np.cumprod: partial(_running, np.multiply),
        np.trace: lambda a, *args, **more: total(lift(a).diagonal(*args, **more), -1),
        np.ediff1d: lambda a: _diff(lift(a).ravel()),
        np.partition: lambda a, kth, axis=-1: _sort(a, axis),
        np.median: lambda a, axis=None, **more: _quantile(a, 0.5, axis, **more),
        np.percentile: lambda a, q, *args, **more: _quantile(a, np.divide(q, 100), *args, **more),
        np.argmax: partial(_ranking, np.argmax, slice(-2, None)),
        np.argmin: partial(_ranking, np.argmin, slice(2)),
        np.argsort: partial(_ranking, np.argsort, slice(None)),
        np.argpartition: partial(_ranking, np.argpartition, slice(None)),
        **{f: partial(_on_zeros, f) for f in (np.any, np.all, np.nonzero, np.count_nonzero)},
        **{f: partial(_on_ties, f) for f in (np.isclose, np.allclose, np.array_equal)},
        **dict.fromkeys(
            (np.round, np.around),
            lambda a, decimals=0: np.rint(lift(a) * 10.0**decimals) / 10.0**decimals,
        ),
        np.real: lambda a: lift(a).real,
        np.imag: lambda a: lift(a).imag,
        np.angle: lambda z, deg=False: (
            np.arctan2(lift(z).imag, lift(z).real) * (180 / np.pi if deg else 1)
        ),
        np.result_type: lambda *given: np.result_type(
            *(lift(each).dtype if is_traced(each) else each for each in given)
        ),
    }
)
