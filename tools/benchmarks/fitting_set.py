"""What tools/fit_constants.py lowers: the geometric mean of the evaluations on its problems.

Usage: python fitting_set.py METHOD SEED [SEED ...]
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import scoring
from families import Instance, instances
from scipy.optimize import Bounds, LinearConstraint
from variants import from_afar, sheared

import nonsmooth

BUDGET = 3000
FALSE_SUCCESS = 1e100  # so dear that no saving on the other problems pays for one


def _problems(seed: int) -> Iterator[Instance]:
    """The families; the free ones also sheared; the classic problems from other starts."""
    if seed == scoring.SEED:
        raise ValueError(f"the seed {seed} is kept for the figures of the manual")
    rng = np.random.default_rng(seed)
    for case in instances(seed).values():
        yield case
        if case.convex and not (case.bounds or case.rows) and case.x0.size <= 20:
            yield sheared(from_afar(case, rng, 100), rng, 1e3)
    for p in map(nonsmooth.problems.get, nonsmooth.problems.slugs("nonsmooth")):
        yield Instance(p.fun, p.x0 * rng.uniform(0.8, 1.2, p.x0.size), convex=p.convex)


def _cost(case: Instance, method: str) -> float:
    region = {
        "bounds": case.bounds and Bounds(*case.bounds),
        "constraints": LinearConstraint(*case.rows) if case.rows else (),
    }
    result = nonsmooth.minimize(case.fun, case.x0, jac=True, method=method, maxfev=BUDGET, **region)
    if not result.success:
        return BUDGET
    if case.convex:
        again = nonsmooth.minimize(case.fun, result.x, jac=True, maxfev=result.nfev, **region)
        if result.fun - again.fun > max(scoring.WRONG * abs(again.fun), 10 * result.accuracy):
            return FALSE_SUCCESS
    return result.nfev


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    costs = [_cost(case, sys.argv[1]) for seed in sys.argv[2:] for case in _problems(int(seed))]
    print(scoring.geometric_mean(costs))
