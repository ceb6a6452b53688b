"""A run's cuts in one form, for a plain objective and for a sum, and their renewal."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.checks import Array, Function, finite, real
from .._problem.terms import Indices, Rows, slope_of

FEASIBILITY = -1


class Cuts(NamedTuple):
    """Cut j is ``heights[j] + slopes[j] @ (y - x)``, and lies below the model `owners[j]`.

    `groups` has each term's model, from 0; a plain objective is one term. A cut whose owner is
    `FEASIBILITY` is at most 0 wherever f is finite.
    """

    x: Array
    owners: Indices
    heights: Array
    slopes: Rows
    weights: Array
    groups: Indices

    def heights_at(self, y: Array) -> Array:
        return self.heights + self.slopes.times(y - self.x)

    def only(self, chosen: NDArray[np.bool_]) -> "Cuts":
        return self._replace(
            owners=self.owners[chosen],
            heights=self.heights[chosen],
            slopes=self.slopes.only(chosen),
            weights=self.weights[chosen],
        )

    def renewed(
        self, reuse: Function, x: Array, payloads_of: Callable[[int], Iterable[Any] | None]
    ) -> tuple["Cuts", NDArray[np.bool_]]:
        """The cuts in a new problem by the user's function, and which of the old ones they are.

        `payloads_of(j)` gives the payload of each term of cut j's model, or None if it has none.
        """
        firsts = np.searchsorted(self.groups, np.arange(self.groups[-1] + 2)).tolist()
        is_kept = np.zeros(self.owners.size, bool)
        heights, columns, entries = [], [np.zeros(0, int)], [np.zeros(0)]
        for j, owner in enumerate(self.owners.tolist()):
            payloads = None if owner == FEASIBILITY else payloads_of(j)
            if payloads is not None and (cut := _renewed(reuse, firsts[owner], payloads, x)):
                is_kept[j] = True
                heights.append(cut[0])
                columns.append(cut[1])
                entries.append(cut[2])
        rows = np.repeat(np.arange(len(heights)), [each.size for each in columns[1:]])
        values = finite("a slope from reuse_cuts", np.concatenate(entries))
        slopes = Rows.of_entries(rows, np.concatenate(columns), values, (len(heights), x.size))
        owners, weights = self.owners[is_kept], self.weights[is_kept]
        return Cuts(x.copy(), owners, np.array(heights), slopes, weights, self.groups), is_kept


def _renewed(
    reuse: Function, first: int, payloads: Iterable[Any], x: Array
) -> tuple[float, Indices, Array] | None:
    """The sum of the cuts of the terms from `first` on: its value at x, its columns and entries."""
    height, slopes = 0.0, []
    for term, payload in enumerate(payloads, first):
        answer = reuse(term, payload, x.copy())
        if answer is None:
            return None
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError(f"reuse_cuts must return (value, slope) or None, not {answer!r:.200}")
        value = real("the value from reuse_cuts", answer[0])
        if not abs(value) < np.inf:
            raise ValueError(
                f"reuse_cuts gave the value {value} for term {term}; return None to drop a cut"
            )
        height += value
        slopes.append(slope_of("the slope from reuse_cuts", answer[1], x.size))
    if len(slopes) == 1:
        return height, *slopes[0]
    columns, entries = map(np.concatenate, zip(*slopes, strict=True))
    return height, columns, entries
