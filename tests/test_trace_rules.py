"""Every rule of the tracer, against plain NumPy and against differences."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats
from scipy.spatial.distance import cdist, pdist
from scipy.special import logsumexp

from nonsmooth._tracing.elementwise import RULES, ufunc_named
from nonsmooth._tracing.function import TracedFunction

pytestmark = pytest.mark.filterwarnings("ignore:invalid value")  # in an unused branch

N = 6
_rng = np.random.default_rng(0)
A, B, V = _rng.normal(size=(4, N)), _rng.normal(size=(3, 3)), _rng.normal(size=N)
Z, S = A + 1j * A[::-1], sparse.csr_array(A * (A > 0))
TABLE, COLUMN = pd.DataFrame(A), pd.Series(V[:4])
la = np.linalg


def wide(x):
    return x.reshape(2, 3)


def square(x):
    return np.concatenate([x, x[:3] ** 2]).reshape(3, 3) + B


def definite(x):
    return square(x) @ square(x).T + np.eye(3)


def z(x):
    return x[:3] + 1j * x[3:]


def parts(value):
    return np.concatenate([np.ravel(value.real), np.ravel(value.imag)])


def through_views(x):
    y = x.copy()
    first, rows = y * y, y.reshape(2, 3)
    rows[0] *= rows[1]
    rows.T[1][0] = np.sin(y[5])
    y[y < 0.3] = 0.1
    return first + y


def into_a_plain_array(x):
    curve = np.zeros(N)
    curve += x**2
    return curve


def into_a_buffer(x):
    r, table = np.zeros(3), np.empty((2, 2))
    r[0], r[1:] = x[0] * x[1], x[2:4] ** 2
    table[:] = 1
    table[0][1] = x[5]
    return np.r_[r, table.ravel(), 1:3]


def through_an_alias(x):
    total = np.zeros(N)

    def add(to):
        to += x**2

    add(total)
    return total * x


def with_a_reused_constant(x):
    work, total = np.empty((2000, N)), 0
    for k in range(2):
        work[:] = V + k
        total = total + np.sin(work @ x).mean()
    return total


def scattered(x):
    sums = np.zeros_like(x, shape=3)
    np.add.at(sums, [0, 2, 0, 0, 2, 2], x**2)
    return sums


class Model:
    data = A

    def predict(self, x):
        return self.data.dot(x)

    def __call__(self, x):
        return float(max(self.predict(x) ** 2))


FORMS = [
    # Operators, indexing and broadcasting.
    lambda x: (1 - x) * (2 + x) / (3 * x) - 1 / x + (-x) ** 3 + 2**x + x**x + x**0.5 + +(x**1),
    lambda x: x[:, None] * x[::-1] - x[[0, 0, 1, 2, 3, 3]] + x[V > 0].sum(),
    lambda x: [x[0] * x[1], x[2:4] ** 2, 3.0],
    lambda x: sum(a * b for a, b in zip(x, x[::-1], strict=True)),
    lambda x: (5 * x) % 2 + (5 * x) // 2 + np.floor(4 * x) * x + np.round(x, 1) * x,
    lambda x: abs(x - 0.5) ** 2 + la.norm(x) ** 2 + (abs(z(x)) ** 2).sum(),
    through_views,
    into_a_plain_array,
    with_a_reused_constant,
    scattered,
    # Moves.
    lambda x: np.tile(np.roll(x, 2), 2) * np.repeat(np.flip(x), 2),
    lambda x: np.diag(x[:3]) @ np.triu(square(x)) * np.tril(square(x).T) + np.trace(square(x)),
    lambda x: np.vstack([wide(x), B]) * np.column_stack([x[:5], V[:5], x[1:]]),
    lambda x: np.block([[wide(x), np.eye(2)]]) ** 2 + np.hstack([1, x[:4]]),
    lambda x: np.pad(x, 1, constant_values=2) * np.pad(x, 1, "edge") * np.append(x, [1, x[0]]),
    lambda x: np.insert(x, 2, 7.0) * np.delete(np.r_[x, x], [0, 1, 2, 3, 4]),
    lambda x: np.multiply(*np.split(x, 2)) + np.multiply(*np.meshgrid(x[:3], x[3:])),
    lambda x: np.full_like(x, 2.0) * np.ones_like(x) * x + np.zeros_like(x) + x.astype(float),
    # Reductions and orders.
    lambda x: wide(x).sum(0) * wide(x).mean(1, keepdims=True) + x.prod() + np.sum(x, where=V > 0),
    lambda x: wide(x).max(1) * np.min(wide(x), axis=-1) + np.ptp(x) + np.max(x, initial=0.5),
    lambda x: x.std() * wide(x).var(0, ddof=1) + np.average(wide(x), 0, [1, 3]),
    lambda x: x.cumsum() * x.cumprod() + np.maximum.accumulate(x) + np.logaddexp.reduce(x),
    lambda x: np.sort(x) ** 2 + np.median(x) * np.percentile(wide(x), [30, 80], axis=1).sum(),
    lambda x: x[x.argmax()] * x[np.argsort(x)] + np.partition(x, 3)[3:].sum(),
    lambda x: np.nansum(x * np.where(V > 0, np.nan, 1)) ** 2 + np.nan_to_num(x),
    lambda x: np.diff(x**2, 2, prepend=1, append=x[:1]) + np.trapezoid(x, x**2),
    lambda x: np.gradient(x**2, V.cumsum() + 5 * np.arange(N)) + np.gradient(wide(x))[1].ravel(),
    lambda x: np.interp(x, [0, 0.4, 0.7], x[:3] ** 2) + np.polyval(x, V) + np.polyval(V, x),
    lambda x: np.bincount([0, 2, 2, 1, 0, 0], x**2) + np.cross(x[:3], x[3:]) + np.sinc(x[:3]),
    # Kinks and choices.
    lambda x: abs(x - 0.5) * np.clip(x, 0.3, 0.6) + np.hypot(x, x[::-1]) + np.fmax(x, 0.5) ** 2,
    lambda x: np.where(x > 0.5, x**2, -x) + x * (0.3 - (x < 0.4)) + np.sign(x - 0.5) * x**2,
    lambda x: np.where(x > 0.5, np.sqrt(x - 0.5 + (x > 0.5)), 0) + np.where(x < 0.3, 2, 3) * x,
    lambda x: np.select([x < 0.3, x < 0.6], [x**2, x**3], 1) + (x[x > 0.5] ** 2).sum(),
    lambda x: ((x > 0.3) & (x < 0.7)) * x**2 + ~(x > 0.5) * x + (x > 0.4).astype(float) * x,
    lambda x: np.divide(1, x, out=np.zeros_like(x), where=V > 0) + np.copysign(x, V),
    lambda x: [la.norm(x - 0.5, order) for order in (None, 1, 3, np.inf, -np.inf)],
    lambda x: [la.norm(wide(x), order) for order in ("fro", "nuc", 1, 2, -2, np.inf)],
    lambda x: la.norm(wide(x), axis=1) + la.vector_norm(wide(x), axis=1, ord=1),
    # Products and linear algebra.
    lambda x: (A @ x) * (x @ A.T) + x @ x + np.dot(x, x[::-1]) + x.dot(V) + np.vdot(V, x),
    lambda x: wide(x) @ square(x) + np.outer(x[:2], x[3:]) + np.inner(wide(x), B),
    lambda x: x.reshape(2, 1, 3) @ square(x) + np.multiply.outer(x[:2], x[3:])[:, None],
    lambda x: np.einsum("ij,jk,ik->i", wide(x), square(x), wide(x)) + np.einsum("ii", square(x)),
    lambda x: np.einsum("...j,...j", wide(x), wide(x)) + np.einsum("ij,k->i", wide(x), V),
    lambda x: np.tensordot(wide(x), square(x), 1) + np.kron(x[:2, None], x[3:]),
    lambda x: (S @ x) * (x @ S.T) + S.dot(x) + sparse.csr_matrix(S) * x + (S @ x[:, None])[:, 0],
    lambda x: la.solve(square(x) + 9 * np.eye(3), x[:3]) + la.solve(B + 9 * np.eye(3), x[3:]),
    lambda x: la.inv(definite(x)) + la.cholesky(definite(x)) + la.matrix_power(square(x), 2),
    lambda x: [la.det(square(x)), la.slogdet(definite(x))[1], la.det(np.diag(x + 2) + 0.1)],
    lambda x: la.eigvalsh(square(x)) + la.eigh(definite(x))[0] + la.svd(square(x))[1],
    lambda x: la.eigvals(square(x)).real.max() + abs(la.eigvals(square(x))).max(),
    lambda x: la.eigvalsh(np.stack([definite(x), square(x)])) + np.cov(wide(x)).sum(),
    lambda x: [np.convolve(x, x[:k], mode) for k in (3, 4) for mode in ("full", "same", "valid")],
    lambda x: [np.correlate(x[:k], V[:5], m) for k in (2, 6) for m in ("full", "same", "valid")],
    # Complex numbers.
    lambda x: parts(z(x) * z(x).conj() / (1 + z(x)) + z(x) ** 3 + z(x) ** -2 + z(x) ** 0.3),
    lambda x: parts(
        np.exp(1j * x[:3]) * np.log(z(x)) + np.sqrt(z(x)) + np.sin(z(x)) + np.tanh(z(x))
    ),
    lambda x: (
        abs(Z @ x) + np.angle(z(x)).sum() + la.norm(z(x)) + parts(np.vdot(z(x), z(x) ** 2))[1]
    ),
    lambda x: parts(la.solve(square(x) + 9j * np.eye(3), z(x))) + la.norm(square(x) + 1j * B, 2),
    lambda x: la.eigvalsh(definite(x) + 1j * (B - B.T)),
    lambda x: parts(np.fft.fft(x**2) + np.fft.ifft(z(x), 6) + np.fft.fft(x, norm="ortho")),
    lambda x: np.fft.irfft(np.fft.rfft(x) ** 2) + np.fft.irfft(z(x), 5).sum(),
    lambda x: parts(np.fft.fft2(wide(x) ** 2) + np.fft.irfft2(np.fft.rfft2(wide(x)), (2, 3))),
    # Element by element.
    lambda x: np.vander(x[:3]) + np.polynomial.polynomial.polyval(x[:3], x),
    lambda x, data={"A": A}: np.logaddexp(0, data["A"].dot(x)),
    # By stand-ins.
    lambda x: np.logaddexp(0, A.dot(x)) + A.T.dot(A).dot(x).sum() + V.dot(x),
    lambda x: max(x[0], x[1] ** 2, 0.4) * min(v * v for v in x) + sorted(x)[2],
    lambda x: float(x[0]) * math.exp(x[1]) + math.hypot(x[2], x[3]) + math.log(x[4], 3),
    lambda x: np.max([x, x**2, 1 - x], axis=0) + np.asarray(x, float) * np.array(x, dtype=float),
    lambda x: la.norm(np.array([[x[0], 1], [x[1] ** 2, x[2]]]), 2) + np.maximum.reduce([x, 1 - x]),
    lambda x: logsumexp(x) + special.softmax(wide(x), axis=1) + scipy.linalg.norm(x, 1),
    lambda x: stats.norm.logpdf(V, x, x[0]) + stats.norm.cdf(x),
    lambda x: cdist(wide(x), B).sum() + pdist(square(x)),
    lambda x: special.expit(COLUMN - TABLE @ x) * COLUMN,
    lambda x: special.pseudo_huber(0.5, x) + special.betaln(x, 2 * x) + np.deg2rad(x) ** 2,
    into_a_buffer,
    through_an_alias,
    Model(),
]


def elementwise(name):
    ufunc = ufunc_named(name)
    if ufunc.nin == 1:
        return lambda x: ufunc(x + (name == "arccosh"))
    if name == "huber":
        return lambda x: ufunc(0.5, x)
    return lambda x: [ufunc(x[:3], x[3:]), ufunc(x, 0.45), ufunc(0.45, x)]


def flat(answer):
    answers = answer if isinstance(answer, list) else [answer]
    return np.concatenate([np.ravel(each) for each in answers]).astype(float)


def by_differences(function, x, step=1e-6):
    """None if a kink lies within the steps."""
    ahead, behind = ([function(x + s * move) for move in np.eye(N)] for s in (step, -step))
    ahead, behind = (np.array(ahead) - function(x)).T / step, (function(x) - behind).T / step
    is_smooth = abs(ahead - behind).max() <= 1e-3 * (1 + abs(ahead).max())
    return (ahead + behind) / 2 if is_smooth else None


def hessian(trace, weights):
    """The sum of J' W J over the nodes."""
    tape = trace.tape
    adjoint = tape.adjoint(np.bincount(trace.elements, weights, tape.size))
    slopes, total = np.nan_to_num(tape.jacobian(np.arange(tape.size))), np.zeros((N, N))
    for node in tape.nodes:
        for entries in node.curvature(adjoint[node.out]):
            first, second, sizes = (each.ravel() for each in np.broadcast_arrays(*entries))
            total += slopes[first].T @ np.nan_to_num(sizes[:, None] * slopes[second])
    return total + total.T


@pytest.mark.parametrize(
    "fun", [*map(elementwise, RULES), *FORMS], ids=[*RULES, *map(str, range(len(FORMS)))]
)
@settings(max_examples=2, phases=[Phase.generate], deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32))
def test_values_and_derivatives_are_those_of_the_plain_function(fun, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.1, 0.9, N)
    while (expected := by_differences(lambda y: flat(fun(y)), x)) is None:
        x = rng.uniform(0.1, 0.9, N)
    traced = TracedFunction(fun, (), "fun")
    traced.trace(x)  # later calls take shortcuts
    trace = traced.trace(x)
    tape, close = trace.tape, {"rtol": 1e-5, "atol": 1e-6 * (1 + abs(expected).max())}
    np.testing.assert_allclose(trace.values, flat(fun(x)), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose([tape.gradient(k) for k in trace.elements], expected, **close)
    forward = tape.jacobian(np.tile(trace.elements, 10 * N))[: trace.values.size]
    np.testing.assert_allclose(forward, expected, **close)

    weights = rng.normal(size=trace.values.size)

    def gradient(y):
        tape, elements, _ = traced.trace(y)
        return tape.adjoint(np.bincount(elements, weights, tape.size))[1 : N + 1]

    has_second_order = not any(type(node).__name__ == "Spectrum" for node in tape.nodes)
    if has_second_order and (expected := by_differences(gradient, x)) is not None:
        atol = 1e-6 * (1 + abs(expected).max())
        np.testing.assert_allclose(hessian(trace, weights), expected, rtol=1e-5, atol=atol)
