"""The cuts in a sum's bundle: all of them, and those behind its certificate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.checks import Array
from .._problem.terms import Indices, Rows
from .cuts import Cuts
from .result import Record


def cuts_of(bundle: Mapping[str, Any], groups: Indices, x: Array) -> Cuts:
    """From the contents of a bundle, with their heights at x. They share its memory."""
    count = int(bundle["count"])
    starts, places = bundle["starts"][: count + 1], bundle["places"][:count]
    slopes = Rows(starts, bundle["columns"][: starts[-1]] - 1, bundle["entries"][: starts[-1]])
    rows, offsets = slopes.row_of_each(), np.vstack([x, x - bundle["points"]])
    changes = np.bincount(rows, slopes.entries * offsets[places[rows], slopes.columns], count)
    heights, weights = bundle["values"][:count] + changes, bundle["weights"][:count]
    return Cuts(x, bundle["owners"][:count] - 1, heights, slopes, weights, groups)


def term_cuts(bundle: Mapping[str, Any], weights: Array, groups: Indices) -> Record:
    """Those with weight. Their subgradients stay compressed, and each point is given once."""
    count = int(bundle["count"])
    has_weight, lengths = weights[:count] != 0, np.diff(bundle["starts"][: count + 1])
    rows, entries = np.flatnonzero(has_weight), np.flatnonzero(np.repeat(has_weight, lengths))
    places, where = np.unique(bundle["places"][rows], return_inverse=True)
    is_origin = places == 0
    return Record(
        groups=groups.copy(),
        indices=bundle["owners"][rows] - 1,
        weights=weights[rows],
        fun=bundle["values"][rows],
        subgradients=(
            bundle["entries"][entries],
            bundle["columns"][entries] - 1,
            np.concatenate([[0], lengths[rows].cumsum()]),
        ),
        points=np.where(is_origin[:, None], 0, bundle["points"][places - 1]),
        spreads=np.where(is_origin, 0, bundle["spreads"][places - 1]),
        places=where,
    )
