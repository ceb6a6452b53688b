"""Objectives in plain NumPy, with jac="numpy": beside CVXPY, and beside a subgradient by hand.

It needs CVXPY, and for the nonconvex problems a solver for its nlp=True, such as `unopy`.
"""

import warnings

import numpy as np
from timing import clock

import nonsmooth

la = np.linalg
QUIET = {"IPOPT": {"print_level": 0}, "UNO": {"logger": "SILENT"}}


def convex():
    """Each has a start, its objective, and the same in CVXPY."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 100))
    y = np.sign(A[:, :8].sum(1) + rng.normal(size=300))
    yield (
        "sparse logistic regression",
        np.zeros(100),
        lambda w: np.logaddexp(0, -y * (A @ w)).mean() + 0.02 * abs(w).sum(),
        lambda cp, w: cp.mean(cp.logistic(-cp.multiply(y, A @ w))) + 0.02 * cp.norm1(w),
    )
    R = 0.01 * rng.standard_t(4, size=(500, 30))
    yield (
        "mean of the worst losses",
        np.zeros(30),
        lambda w: np.sort(R[:, 0] - R[:, 1:] @ w[1:] - w[0] / 9)[-25:].mean() + 0.01 * w @ w,
        lambda cp, w: (
            cp.sum_largest(R[:, 0] - R[:, 1:] @ w[1:] - w[0] / 9, 25) / 25
            + 0.01 * cp.sum_squares(w)
        ),
    )
    S = np.cov(rng.normal(size=(30, 60)))
    yield (
        "largest eigenvalue",
        np.zeros(30),
        lambda d: la.eigvalsh(S - np.diag(d))[-1] + d.mean(),
        lambda cp, d: cp.lambda_max(S - cp.diag(d)) + cp.mean(d),
    )
    series = np.sin(np.arange(20_000) / 900) + rng.normal(size=20_000)
    yield (
        "trend filter",
        series,
        lambda x: ((x - series) ** 2).sum() / 2 + 30 * abs(np.diff(x, 2)).sum(),
        lambda cp, x: cp.sum_squares(x - series) / 2 + 30 * cp.norm1(cp.diff(x, 2)),
    )
    image = np.kron(rng.random((4, 4)), np.ones((25, 25))) + rng.normal(0, 0.2, (100, 100))
    yield (
        "total variation",
        image,
        lambda u: (
            ((u - image) ** 2).sum()
            + np.hypot(np.diff(u, axis=0)[:, :-1], np.diff(u)[:-1]).sum() / 3
        ),
        lambda cp, u: cp.sum_squares(u - image) + cp.tv(u) / 3,
    )


def nonconvex():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(240, 30)), rng.normal(size=30)
    b = (A @ truth) ** 2 + rng.laplace(size=240)
    yield (
        "robust phase retrieval",
        truth + 0.3 * rng.normal(size=30),
        lambda x: abs((A @ x) ** 2 - b).mean(),
        lambda cp, x: cp.mean(cp.abs(cp.square(A @ x) - b)),
    )
    t = np.linspace(0, 4, 200)
    y = 3 * np.exp(-0.5 * t) + 2 * np.exp(-3 * t) + 0.02 * rng.laplace(size=200)
    yield (
        "L1 fit of two exponentials",
        np.array([1, 0.2, 1, 2]),
        lambda p: abs(p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - y).sum(),
        lambda cp, p: cp.norm1(p[0] * cp.exp(-p[1] * t) + p[2] * cp.exp(-p[3] * t) - y),
    )
    u, v = rng.normal(size=(2, 20))
    M = np.outer(u, v) + 0.05 * rng.laplace(size=(20, 20))
    yield (
        "robust factors",
        np.r_[u, v] + 0.2 * rng.normal(size=40),
        lambda x: abs(np.outer(x[:20], x[20:]) - M).sum() + 0.01 * x @ x,
        lambda cp, x: cp.sum(cp.abs(cp.outer(x[:20], x[20:]) - M)) + 0.01 * cp.sum_squares(x),
    )


def dense():
    """Each has a start, its objective, and the same with a subgradient."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1000, 2000)) / 30
    b = A[:, :100].sum(1) + 0.1 * rng.normal(size=1000)

    def groups(w):
        r, rows = A @ w - b, w.reshape(-1, 4)
        sizes = la.norm(rows, axis=1, keepdims=True)
        slopes = np.divide(rows, sizes, out=0 * rows, where=sizes > 0)
        return r @ r / 2 + 0.5 * sizes.sum(), r @ A + 0.5 * slopes.ravel()

    yield (
        "group lasso, 1,000 x 2,000",
        np.zeros(2000),
        lambda w: ((A @ w - b) ** 2).sum() / 2 + 0.5 * la.norm(w.reshape(-1, 4), axis=1).sum(),
        groups,
    )
    for m, n in (1000, 250), (50_000, 80):
        B, c = rng.normal(size=(m, n)), rng.laplace(size=m)
        yield (
            f"L1 regression, {m:,} x {n}",
            np.zeros(n),
            lambda x, B=B, c=c: abs(B @ x - c).sum(),
            lambda x, B=B, c=c: (abs(r := B @ x - c).sum(), np.sign(r) @ B),
        )


def scalable(n):
    """Those of `nonsmooth.problems`, by their slugs."""
    hilbert = 1 / (np.arange(n)[:, None] + np.arange(1, n + 1))

    def cb3(u, v):
        return u**4 + v**2, (2 - u) ** 2 + (2 - v) ** 2, 2 * np.exp(v - u)

    def crescent(u, v):
        return u**2 + (v - 1) ** 2 + v - 1, -(u**2) - (v - 1) ** 2 + v + 1

    def chained(term):
        return lambda x: term(x[:-1], x[1:])

    return {
        "gen-maxq": lambda x: (x**2).max(),
        "gen-mxhilb": lambda x: abs(hilbert @ x).max(),
        "chained-lq": chained(lambda u, v: np.sum(np.maximum(0, u**2 + v**2 - 1) - u - v)),
        "chained-cb3-1": chained(lambda u, v: np.max(cb3(u, v), axis=0).sum()),
        "chained-cb3-2": chained(lambda u, v: max(each.sum() for each in cb3(u, v))),
        "active-faces": lambda x: np.log1p(abs(np.append(x, x.sum()))).max(),
        "brown2": chained(lambda u, v: np.sum(abs(u) ** (v**2 + 1) + abs(v) ** (u**2 + 1))),
        "chained-mifflin2": chained(
            lambda u, v: np.sum(2 * (u**2 + v**2 - 1) + 1.75 * abs(u**2 + v**2 - 1) - u)
        ),
        "chained-crescent1": chained(lambda u, v: max(each.sum() for each in crescent(u, v))),
        "chained-crescent2": chained(lambda u, v: np.maximum(*crescent(u, v)).sum()),
    }


def timed(call, *args, **options):
    begun = clock()
    return call(*args, **options), clock() - begun


def by_cvxpy(model, x0, **options):
    import cvxpy as cp

    x = cp.Variable(x0.shape, value=x0)
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(model(cp, x))).solve(**options)
    return x.value


def line(name, result, *others):
    print(f"  {name:<30}{result.status.name:<9}{result.method:<15}{result.nfev:>6}", *others)


def main():
    import cvxpy as cp

    nonlinear = [name for name in QUIET if name in cp.installed_solvers()]
    sets = [(convex, {"solver": "CLARABEL"})]
    sets += [(nonconvex, {"solver": name, "nlp": True, **QUIET[name]}) for name in nonlinear[:1]]
    for problems, options in sets:
        print(f"calls; time over that of CVXPY with {options['solver']}; our value less theirs")
        _, x0, fun, model = next(problems())  # both load their libraries
        nonsmooth.minimize(fun, x0, jac="numpy"), by_cvxpy(model, x0, **options)
        for name, x0, fun, model in problems():
            result, ours = timed(nonsmooth.minimize, fun, x0, jac="numpy")
            x, theirs = timed(by_cvxpy, model, x0, **options)
            line(name, result, f"{ours / theirs:6.2f} {result.fun / fun(x) - 1:9.0e}")

    print("calls; time over that with a subgradient by hand; its calls and seconds")
    for name, x0, fun, both in dense():
        result, ours = timed(nonsmooth.minimize, fun, x0, jac="numpy")
        other, theirs = timed(nonsmooth.minimize, both, x0, jac=True)
        line(name, result, f"{ours / theirs:6.2f} {other.nfev:6} {theirs:6.2f}")

    print("the scalable problems in 1,000 variables, from perturbed starts: calls; gap")
    rng = np.random.default_rng(0)
    for slug, fun in scalable(1000).items():
        problem = nonsmooth.problems.get(slug, n=1000)
        result = nonsmooth.minimize(fun, problem.x0 * rng.uniform(0.9, 1.1, 1000), jac="numpy")
        line(slug, result, f"{(result.fun - problem.best) / (abs(problem.best) or 1):9.0e}")
