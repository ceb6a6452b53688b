"""Giving a new run what an earlier one has learned."""

import numpy as np

from ._result import Result
from ._run import Run


def warm_start(run: Run, earlier: Result, reuse_cuts: bool) -> None:
    """The metric's shape carries over, and if f is the same, the cuts of the certificate."""
    if not isinstance(earlier, Result):
        raise TypeError(f"warm_start must be a nonsmooth.Result, not {type(earlier).__name__}")
    if earlier.x.size != run.x.size:
        raise ValueError(f"warm_start has {earlier.x.size} variables, but x0 has {run.x.size}")
    state = run.state
    for name, part in vars(earlier).get("_learned", {}).items():
        if name in state:
            state[name] = part
    # A payload could not be told for a cut from another run.
    if not reuse_cuts or earlier.primal is not None:
        return
    cuts = earlier.certificate
    rows = np.argsort(-cuts.weights)[: max(state["cut_values"].size - 2, 0)]
    rows = rows[cuts.spreads[rows] == 0]
    state["cut_count"] = rows.size
    for part, name in ("points", "points"), ("subgradients", "subgradients"), ("values", "fun"):
        state[f"cut_{part}"][: rows.size] = cuts[name][rows]
