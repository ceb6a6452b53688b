"""The certificate and the multipliers of a result, copied out of the state."""

import numpy as np

from ._constraints import Constraints, Linear
from ._result import Record
from ._state import State


def certificate(state: State) -> Record:
    """The cuts that have weight, and the test that they were put to."""
    weights = state["cut_weights"]
    rows = weights[: state["cut_count"]].nonzero()[0]
    return Record(
        points=state["cut_points"].take(rows, 0),
        subgradients=state["cut_subgradients"].take(rows, 0),
        values=state["cut_values"][rows],
        weights=weights[rows],
        spreads=state["cut_spreads"][rows],
        owners=state["cut_owners"][rows],
        x_scale=state["x_scale"].copy(),
        measures=state["measures"].copy(),
        limits=state["limits"].copy(),
    )


def multipliers(state: State, constraints: Constraints, cuts: Record) -> Record:
    """One array for the bounds, and one for each constraint, in the user's order."""
    sizes = state.sizes
    of_bounds = state["bound_multipliers"].copy() if sizes.bounds else np.zeros(sizes.n)
    if not constraints.all:
        return Record(bounds=of_bounds, constraints=[])
    linear = state["row_multipliers"].copy()
    nonlinear = np.bincount(cuts.owners, cuts.weights, sizes.nonlinear + 1)[1:]
    each = [(linear if isinstance(c, Linear) else nonlinear)[c.rows] for c in constraints.all]
    return Record(bounds=of_bounds, constraints=each)
