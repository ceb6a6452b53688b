"""The rules for products, linear algebra, convolutions and Fourier transforms."""

import re
import string
from collections import namedtuple
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.stride_tricks import sliding_window_view

from .._core.checks import Function
from .array import FUNCTIONS, UFUNCS, Traced, gathered, lift, plain, record
from .errors import LeftTrace
from .functions import along, rule
from .nodes import LogDeterminant, Product, Solution, SparseProduct, Spectrum, Transform
from .ufuncs import bilinear, is_complex, is_same, joined, note_branch, operand, squared_size

_Slogdet = namedtuple("_Slogdet", "sign logabsdet")
_Eigen = namedtuple("_Eigen", "eigenvalues eigenvectors")
_Singular = namedtuple("_Singular", "U S Vh")


def _real_product(a: Any, b: Any) -> Any:
    left, right = operand(a), operand(b)
    return record(Product(left, right), left.value @ right.value)


def _sparse_product(matrix: Any, b: Any) -> Any:
    def real(part: Any, columns: Traced) -> Traced:
        node = SparseProduct(columns.tape.keep(part), columns.indices.copy())
        return record(node, part @ columns.value)

    right = lift(b)
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    result = bilinear(real, matrix, right.reshape(len(right), -1))
    return result[:, 0] if right.ndim == 1 else result


def matmul(a: Any, b: Any) -> Any:
    if hasattr(a, "tocsr"):
        return _sparse_product(a, b)
    if hasattr(b, "tocsr"):
        return _sparse_product(b.T, lift(a).T).T
    a, b = gathered(a), gathered(b)
    if not (a.ndim and b.ndim):
        raise ValueError("matmul: an operand is a scalar")
    if a.ndim == 1 and is_same(a, b):
        return np.square(a).sum()
    if not (isinstance(a, Traced) or isinstance(b, Traced)):
        return a @ b
    result = bilinear(
        _real_product, a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    )
    result = result[..., 0, :] if a.ndim == 1 else result
    return result[..., 0] if b.ndim == 1 else result


def _arranged(array: Any, labels: str, *groups: str) -> Any:
    """With an axis for each group of labels, and summed over the labels of none."""
    wanted, sizes = "".join(groups), dict(zip(labels, array.shape, strict=True))
    if unwanted := tuple(k for k, label in enumerate(labels) if label not in wanted):
        array, labels = array.sum(unwanted), "".join(c for c in labels if c in wanted)
    array = array.transpose([labels.index(label) for label in wanted])
    return array.reshape([prod(sizes[label] for label in group) for group in groups])


def _contracted(a: Any, left: str, b: Any, right: str, later: str) -> tuple[Any, str]:
    """The product of two, summed over the labels that are not needed later."""
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    stack = "".join(c for c in left if c in right and c in later)
    inner = "".join(c for c in left if c in right and c not in later)
    rows = "".join(c for c in left if c not in right and c in later)
    columns = "".join(c for c in right if c not in left and c in later)
    if left == right and is_same(a, b):
        result = _arranged(np.square(a), left, stack)
    else:
        result = matmul(
            _arranged(a, left, stack, rows, inner), _arranged(b, right, stack, inner, columns)
        )
    return result.reshape([sizes[c] for c in stack + rows + columns]), stack + rows + columns


@rule(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise LeftTrace("Give np.einsum its subscripts as a string.")
    arrays = [gathered(each) for each in operands]
    inputs, arrow, output = re.sub(r"\s", "", subscripts).partition("->")
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)
    pairs = list(zip(inputs.split(","), arrays, strict=True))
    hidden = [array.ndim - len(term) + 3 if "..." in term else 0 for term, array in pairs]
    terms = [t.replace("...", spare[:k][::-1]) for (t, _), k in zip(pairs, hidden, strict=True)]
    output = output.replace("...", spare[: max(hidden)][::-1])
    sizes: dict[str, int] = {}
    for term, array in zip(terms, arrays, strict=True):
        sizes.update((c, n) for c, n in zip(term, array.shape, strict=True) if sizes.get(c, 1) == 1)

    factors = []
    for term, array in zip(terms, arrays, strict=True):
        labels, is_plain = "".join(dict.fromkeys(term)), not isinstance(array, Traced)
        full = np.broadcast_to(array if is_plain else array.indices, [sizes[c] for c in term])
        diagonal = np.einsum(f"{term}->{labels}", full)
        factors.append((diagonal if is_plain else Traced(array.tape, diagonal), labels))
    while len(factors) > 1:
        (a, left), others = factors[0], factors[1:]
        b, right = others.pop(max(range(len(others)), key=lambda k: len({*left} & {*others[k][1]})))
        later = output + "".join(labels for _, labels in others)
        factors = [_contracted(a, left, b, right, later), *others]
    return _arranged(*factors[0], *output)


@rule(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = gathered(a), gathered(b)
    own, other = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    left, right = string.ascii_lowercase[: a.ndim], list(string.ascii_uppercase[: b.ndim])
    for i, j in zip(np.atleast_1d(own), np.atleast_1d(other), strict=True):
        right[j] = left[i]
    free = "".join(c for c in [*left, *right] if (c in left) != (c in right))
    return _einsum(f"{left},{''.join(right)}->{free}", a, b)


@rule(np.dot)
def dot(a: Any, b: Any) -> Any:
    if hasattr(a, "tocsr") or hasattr(b, "tocsr"):
        return matmul(a, b)
    a, b = gathered(a), gathered(b)
    if not (a.ndim and b.ndim):
        return a * b
    return matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


@rule(np.inner)
def _inner(a: Any, b: Any) -> Any:
    a, b = gathered(a), gathered(b)
    return dot(a, b.T) if b.ndim <= 2 else _tensordot(a, b, (-1, -1))


def _conjugate(a: Any) -> Any:
    return a.conj() if is_complex(a) else a


def _vecdot(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = gathered(a), gathered(b)
    return (squared_size(a) if is_same(a, b) else _conjugate(a) * b).sum(axis)


@rule(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = gathered(a), gathered(b)
    first, second = (np.arange(m.size).reshape(m.shape) for m in (a, b))
    spread = np.kron(first, np.ones_like(second)), np.kron(np.ones_like(first), second)
    return a.ravel()[spread[0]] * b.ravel()[spread[1]]


@rule(np.convolve)
def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    short, long = sorted((np.atleast_1d(gathered(a)), np.atleast_1d(gathered(v))), key=len)
    count = len(short)
    before = {"full": count - 1, "same": count // 2, "valid": 0}[mode]
    after = count - 1 - before if mode == "same" else before
    return matmul(sliding_window_view(np.pad(long, (before, after)), count), short[::-1])


@rule(np.correlate)
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = gathered(a), gathered(v)
    if len(a) < len(v):
        return _conjugate(_correlate(v, a, mode))[::-1]
    return convolve(a, _conjugate(v)[::-1], mode)


def _fourier(rows: Any, count: int | None) -> Any:
    """Its matrix is symmetric, so the transposed map is the conjugate transform."""
    count = count or rows.shape[-1]
    widths = [(0, 0)] * (rows.ndim - 1) + [(0, max(count - rows.shape[-1], 0))]
    rows = np.pad(rows[..., :count], widths)

    def transposed(weights: Any) -> Any:
        back = np.fft.fft(weights[..., :count] - 1j * weights[..., count:])
        return np.concatenate([back.real, -back.imag], -1)

    values, parts = np.fft.fft(rows.value), lift(np.concatenate([rows.real, rows.imag], -1))
    both = record(
        Transform(parts.indices, transposed), np.concatenate([values.real, values.imag], -1)
    )
    return joined(both[..., :count], both[..., count:])


def _fft(kind: str, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
    def transformed(rows: Any) -> Any:
        count = n or (2 * rows.shape[-1] - 2 if kind == "irfft" else rows.shape[-1])
        is_inverse, half = kind[0] == "i", count // 2 + 1
        if kind == "irfft":  # the other half is conjugate, and adds the same real part
            rows = rows[..., :half]
            places = np.arange(rows.shape[-1])
            rows = rows * np.where((places == 0) | (2 * places == count), 1.0, 2.0)
        result = _fourier(rows.conj(), count).conj() if is_inverse else _fourier(rows, count)
        result = result.real if kind == "irfft" else result[..., : half if kind == "rfft" else None]
        power = 0.5 if norm == "ortho" else is_inverse != (norm == "forward")
        return result / count**power if power else result

    return along(transformed, a, axis)


def _fftn(kind: str, usual: Any, a: Any, s: Any = None, axes: Any = None, norm: Any = None) -> Any:
    array = lift(a)
    axes = axes or usual or range(-len(s or array.shape), 0)
    kinds = [kind.replace("r", "")] * (len(axes) - 1) + [kind]
    steps = list(zip(kinds, s or [None] * len(axes), axes, strict=True))
    for each, count, axis in steps if kind == "irfft" else steps[::-1]:
        array = _fft(each, array, count, axis, norm)
    return array


for _kind in ("fft", "ifft", "rfft", "irfft"):
    FUNCTIONS[getattr(np.fft, _kind)] = partial(_fft, _kind)
    FUNCTIONS[getattr(np.fft, _kind + "2")] = partial(_fftn, _kind, (-2, -1))
    FUNCTIONS[getattr(np.fft, _kind + "n")] = partial(_fftn, _kind, None)


def _for_each(function: Function, *stacks: Any) -> Any:
    """From a function of matrices, for stacks of them."""
    arrays = [gathered(stack) for stack in stacks]
    shape = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    if not shape:
        return function(*(array.copy() for array in arrays))
    arrays = [np.broadcast_to(array, shape + array.shape[-2:]) for array in arrays]
    each = gathered([function(*(array[k].copy() for array in arrays)) for k in np.ndindex(shape)])
    return each.reshape(shape + each.shape[1:])


def _as_real(matrix: Any) -> Any:
    """The real matrix that acts as this one does. It has each singular value twice."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _real_only(matrix: Any, name: str) -> Traced:
    if is_complex(matrix):
        raise LeftTrace(f"No derivative of {name} is known for complex matrices.")
    return lift(matrix)


@rule(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    def one(matrix: Any, right: Any) -> Any:
        if is_complex(matrix) or is_complex(right):
            both = one(_as_real(matrix), np.vstack([right.real, right.imag]))
            return joined(*np.split(both, 2))
        left, columns = operand(matrix), lift(right)
        solution = np.linalg.solve(left.value, columns.value)
        return record(Solution(left, columns.indices, solution), solution)

    b = gathered(b)
    return _for_each(one, a, b[:, None])[..., 0] if b.ndim == 1 else _for_each(one, a, b)


@rule(np.linalg.inv)
def inv(a: Any) -> Any:
    return solve(a, np.eye(lift(a).shape[-1]))


@rule(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    def one(matrix: Any) -> Any:
        values = _real_only(matrix, "a determinant").value
        return record(LogDeterminant(matrix.indices, values), np.linalg.slogdet(values)[1])

    return _Slogdet(np.linalg.slogdet(plain(a))[0], _for_each(one, a))


@rule(np.linalg.det)
def det(a: Any) -> Any:
    """Small matrices are expanded, which also serves where they are singular."""
    array = lift(a)
    if (order := array.shape[-1]) > 3:
        sign, size = _slogdet(array)
        return sign * np.exp(size)
    if order == 1:
        return array[..., 0, 0]
    minors = (det(np.delete(array[..., 1:, :], k, -1)) for k in range(order))
    return sum((-1) ** k * array[..., 0, k] * minor for k, minor in enumerate(minors))


@rule(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    def one(matrix: Any) -> Any:
        factor = np.zeros_like(_real_only(matrix, "cholesky"))
        for k in range(len(matrix)):
            column = matrix[k:, k] - factor[k:, :k] @ factor[k, :k]
            factor[k:, k] = column / column[0] ** 0.5
        return factor

    np.linalg.cholesky(plain(a), upper=upper)  # for its error
    return _for_each(one, lift(a).mT).mT if upper else _for_each(one, a)


@rule(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    array = lift(a) if n >= 0 else inv(a)
    return reduce(matmul, [array] * abs(n), np.eye(array.shape[-1]))


@rule(np.linalg.eigvalsh)
def eigvalsh(a: Any, UPLO: str = "L") -> Any:
    def one(matrix: Any) -> Any:
        if is_complex(matrix):
            return one(_as_real(np.tril(matrix) + np.tril(matrix, -1).conj().T))[1::2]
        indices = np.tril(matrix.indices) + np.tril(matrix.indices, -1).T
        values, vectors = np.linalg.eigh(matrix.tape.values[indices])
        return record(Spectrum("eigenvalues", indices, vectors, vectors), values)

    return _for_each(one, a if UPLO.upper() == "L" else lift(a).mT)


def svdvals(a: Any) -> Any:
    def one(matrix: Any) -> Any:
        if is_complex(matrix):
            return one(_as_real(matrix))[::2]
        left, values, right = np.linalg.svd(matrix.value, full_matrices=False)
        node = Spectrum("singular values", matrix.indices, left[:, ::-1], right[::-1].T)
        return record(node, values[::-1])[::-1]

    return _for_each(one, a)


@rule(np.linalg.eigvals)
def eigvals(a: Any) -> Any:
    def one(matrix: Any) -> Any:
        values, right = np.linalg.eig(_real_only(matrix, "eigvals").value)
        left = np.linalg.pinv(right, rcond=0).T
        real = record(Spectrum(None, matrix.indices, left, right), values.real)
        if not is_complex(values):
            return real
        return joined(real, record(Spectrum(None, matrix.indices, -1j * left, right), values.imag))

    return _for_each(one, a)


class _Vectors:
    """They may be unpacked, but not used."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise LeftTrace("Eigenvalues and singular values are traced, but not their vectors.")

    __getattr__ = __getitem__ = __array__ = __array_ufunc__ = __matmul__ = __mul__ = _refuse


@rule(np.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: Any = 0) -> Any:
    return _Singular(_Vectors(), svdvals(a), _Vectors()) if compute_uv else svdvals(a)


def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    array = lift(x)
    if ord == 2:
        return np.sqrt(squared_size(array).sum(axis, keepdims=keepdims))
    if ord == 0:
        note_branch(array, 0.0)
        return (array.value != 0).sum(axis, float, keepdims=keepdims)
    if ord in (1, np.inf, -np.inf):
        reduction = {1: np.sum, np.inf: np.max, -np.inf: np.min}[ord]
        return reduction(abs(array), axis, keepdims=keepdims)  # type: ignore[operator]
    return (abs(array) ** ord).sum(axis, keepdims=keepdims) ** (1 / ord)


@rule(np.linalg.norm)
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    array: Any = lift(x)
    axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
    if ord in (None, "fro") or len(axes) == 1:
        order = 2 if ord in (None, "fro") else ord
        return _vector_norm(array, axis=axes, keepdims=keepdims, ord=order)
    matrices = np.moveaxis(array, axes, (-2, -1))
    if ord in ("nuc", 2, -2):
        values = svdvals(matrices)
        result = values.sum(-1) if ord == "nuc" else values[..., 0 if ord == 2 else -1]
    else:
        sums = abs(matrices).sum(-2 if abs(ord) == 1 else -1)
        result = sums.max(-1) if ord > 0 else sums.min(-1)
    return np.expand_dims(result, axes) if keepdims else result


@rule(np.cov)
def _cov(m: Any, *, rowvar: bool = True, bias: bool = False, ddof: int | None = None) -> Any:
    rows = np.atleast_2d(lift(m) if rowvar else lift(m).T)
    rows = rows - rows.mean(1, keepdims=True)
    count = rows.shape[1] - (1 - bias if ddof is None else ddof)
    return (rows @ _conjugate(rows).T / count).squeeze()


UFUNCS.update(matmul=matmul, vecdot=_vecdot)
FUNCTIONS.update(
    {
        np.vdot: lambda a, b: _vecdot(gathered(a).ravel(), gathered(b).ravel()),
        np.outer: lambda a, b: gathered(a).reshape(-1, 1) * gathered(b).ravel(),
        np.linalg.matmul: matmul,
        np.linalg.vecdot: _vecdot,
        np.linalg.multi_dot: lambda arrays: reduce(matmul, arrays),
        np.linalg.vector_norm: _vector_norm,
        np.linalg.matrix_norm: lambda x, *, keepdims=False, ord=None: norm(
            x, ord, (-2, -1), keepdims
        ),
        np.linalg.svdvals: svdvals,
        np.linalg.cond: lambda x: (values := svdvals(x))[..., 0] / values[..., -1],
        np.linalg.eigh: lambda a, UPLO="L": _Eigen(eigvalsh(a, UPLO), _Vectors()),
        np.linalg.eig: lambda a: _Eigen(eigvals(a), _Vectors()),
    }
)
