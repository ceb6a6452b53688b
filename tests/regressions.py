"""Data for fits, and their least loss by HiGHS."""

import numpy as np
from scipy.optimize import linprog


def noisy_plane(m, n, seed=0):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(m), rng.normal(size=(m, n - 1))]
    return A, A[:, :4] @ np.arange(1, min(n, 4) + 1) + rng.laplace(size=m)


def pinball(residuals, quantile, weights=1.0):
    return np.sum(weights * residuals * (quantile - (residuals < 0)))


def least_loss(A, b, quantile=0.5, weights=1.0, l1=0.0, bounds=None, constraints=None):
    """The dual program: a slope for each row, penalty and limit, such that they all cancel."""
    m, n = A.shape
    weights, l1 = weights * np.ones(m), l1 * np.ones(n)
    blocks = [(A, b, (quantile - 1) * weights, quantile * weights), (np.eye(n), 0 * l1, -l1, l1)]
    limits = [] if bounds is None else [(np.eye(n), *np.transpose(bounds))]
    limits += [] if constraints is None else [(constraints.A, constraints.lb, constraints.ub)]
    for rows, lower, upper in limits:
        for sign, limit in ((1, lower), (-1, upper)):
            kept = np.isfinite(limit)
            zeros = np.zeros(kept.sum())
            blocks.append((sign * rows[kept], sign * limit[kept], zeros, zeros + np.inf))
    rows, targets, below, above = map(np.concatenate, zip(*blocks, strict=True))
    exact = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    dual = linprog(-targets, A_eq=rows.T, b_eq=0 * l1, bounds=np.c_[below, above], options=exact)
    assert dual.success
    return -dual.fun


def least_largest(A, b):
    """Of the residuals' sizes."""
    sides = np.c_[np.r_[A, -A], -np.ones(2 * len(b))]
    return linprog(np.eye(A.shape[1] + 1)[-1], sides, np.r_[b, -b], bounds=(None, None)).fun
