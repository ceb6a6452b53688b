"""The certificate and the multipliers of a result, copied out of the state."""

import numpy as np

from .._core.checks import Array
from .._core.state import State
from .._problem.constraints import Constraints, Linear, row_matrix
from .result import Record


def _weighted_cuts(state: State, store: str) -> Record:
    weights = state[f"{store}_weights"]
    rows = weights[: state[f"{store}_count"]].nonzero()[0]
    return Record(
        points=state.rows(f"{store}_points", rows),
        subgradients=state.rows(f"{store}_subgradients", rows),
        fun=state[f"{store}_values"][rows],
        weights=weights[rows],
        spreads=state[f"{store}_spreads"][rows],
        errors=state[f"{store}_errors"][rows],
    )


def _nonlinear_multipliers(state: State) -> Array:
    count = int(state["con_count"])
    owners, weights = state["con_owners"][:count], state["con_weights"][:count]
    return np.bincount(owners, weights, state.sizes.nonlinear + 1)[1:].astype(np.float64)


def _forces(state: State, others: Record | None) -> Array:
    """The sizes of the constraints' terms in the normal, where the imbalance asks for anything."""
    forces = np.zeros(state.sizes.n)
    if state.sizes.rows and state["imbalance_limit"] < 1:
        forces += abs(state["row_multipliers"]) @ abs(row_matrix(state))
    if others is not None and state["imbalance_limit"] < 1:
        forces += abs(others.weights) @ abs(others.subgradients)
    return forces


def certificate(state: State) -> Record:
    """The cuts that have weight, and the test that they were put to."""
    cuts, sizes = _weighted_cuts(state, "cut"), state.sizes
    normal = state["bound_multipliers"].copy() if sizes.bounds else np.zeros(sizes.n)
    if sizes.rows:
        normal += state["row_multipliers"] @ row_matrix(state)
    cuts["constraint_cuts"] = cuts["terms"] = None
    if sizes.nonlinear:
        cuts["constraint_cuts"] = others = _weighted_cuts(state, "con")
        rows = state["con_weights"][: state["con_count"]].nonzero()[0]
        others["indices"] = state["con_owners"][rows] - 1
        normal += others.weights @ others.subgradients
    cuts.update(
        normal=normal,
        forces=_forces(state, cuts["constraint_cuts"]),
        f_scale=float(state["f_scale"]),
        x_scale=state["x_scale"].copy(),
        measures=state["measures"].copy(),
        limits=state["limits"].copy(),
        imbalance=float(state["imbalance"]),
        imbalance_limit=float(state["imbalance_limit"]),
    )
    return cuts


def multipliers(state: State, constraints: Constraints) -> Record:
    """One array for the bounds, and one for each constraint, in the user's order."""
    sizes = state.sizes
    of_bounds = state["bound_multipliers"].copy() if sizes.bounds else np.zeros(sizes.n)
    if not constraints.all:
        return Record(bounds=of_bounds, constraints=[])
    linear, nonlinear = state["row_multipliers"].copy(), _nonlinear_multipliers(state)
    each = [(linear if isinstance(c, Linear) else nonlinear)[c.rows] for c in constraints.all]
    return Record(bounds=of_bounds, constraints=each)
