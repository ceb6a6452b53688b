"""The formats of a checkpoint, and the steps from each to the next.

docs/reference/checkpoint-format.md describes the present one. A format is fixed once it is
released, and has files in tests/data.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from .archive import Archive, damaged

FORMAT = 3

Settings = dict[str, Any]

_OF_A_STORE = "count best points subgradients values spreads errors weights owners sources stamps"
STORES = ("cut", "con")

# The entries that mean the same to every build. These names are released, and never change.
_STORED = [
    *"""
    tol max_evaluations max_iterations status evaluations iterations stationarity
    first_x first_f first_slope best_x best_f best_violation best_source best_constraints reach
    largest_slopes f_scale x_scale measures limits constraint_slack constraint_unit
    violated_sides row_starts row_columns row_entries term_units
    lower upper normals row_lower row_upper constraint_lower constraint_upper
    bound_multipliers row_multipliers metric_root nonconvex x
    atol stated_noise noise rounding limited_by imbalance imbalance_limit at_edge
    sampled_noise sampled_at least_error evidence stated_convex growth is_flat
    """.split(),  # noqa: SIM905
    *(f"{store}_{name}" for store in STORES for name in _OF_A_STORE.split()),
]
# Each with the part of the state that it holds. If a file lacks it, that part keeps its default.
# A part that is renamed gets its new name here.
FACTS = {name: name for name in _STORED}


def _from_format_1(settings: Settings, facts: Archive) -> None:
    # It has only the start that was moved into the region, which is x0 where there is none.
    if not (facts["lower"].size or facts["row_lower"].size):
        facts["x0"] = facts["first_x"]
    facts["imbalance"] = facts["imbalance_limit"] = np.inf  # its test did not measure that


def _from_format_2(settings: Settings, facts: Archive) -> None:
    settings |= {"late": False, "proved_gap": False, "shapes": None, "payload_types": []}
    facts["by_differences"] = "least_error" in facts and facts["least_error"] > 0
    facts["lower_bound"] = -np.inf
    facts.drop("state")


_MIGRATIONS: dict[int, Callable[[Settings, Archive], None]] = {1: _from_format_1, 2: _from_format_2}


def up_to_date(facts: Archive) -> Settings:
    """Bring the entries of a file of any known format to the present one; return its settings."""
    entry = facts["format"]
    if entry.shape or entry.dtype.kind != "i" or entry < 1:
        raise damaged(facts.name, f"its format is {entry}")
    if (version := int(entry)) > FORMAT:
        raise ValueError(
            f"{facts.name} has checkpoint format {version}, but this release reads up to format"
            f" {FORMAT}. If a newer release of nonsmooth wrote it, upgrade."
        )
    try:
        settings: Settings = json.loads(str(facts["settings"]))
    except json.JSONDecodeError as error:
        raise damaged(facts.name, error) from None
    for older in range(version, FORMAT):
        _MIGRATIONS[older](settings, facts)
    return settings
