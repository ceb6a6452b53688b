"""The array that holds the cuts of a sum's terms, as in fortran/methods/term_bundle/bundle.f90."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .. import _driver
from .checks import LARGEST_INTEGER
from .memory import TooLargeError
from .state import Parts

_BINDING = SimpleNamespace(
    state_words=_driver.bundle_words,
    locate=_driver.locate_in_bundle,
    prepare=lambda sizes, memory: None,  # zeros are an empty bundle
)

_SCALARS = ("count", "pending", "centre", "newest")
_MARKS = ("owners", "places", "idle", "inherited")
_OF_A_CUT = (*_MARKS, "values", "errors", "lowered", "weights", "first_half")
_OF_A_PLACE = ("points", "users", "spreads", "squares")
_OF_A_TERM = ("centre_values", "nonconvex", "shapes")
PARTS = (*_SCALARS, "starts", "columns", "entries", *_OF_A_CUT, *_OF_A_PLACE, *_OF_A_TERM)
OPTIONAL_PARTS = ("inherited", "shapes")  # 0 where a checkpoint lacks them


class BundleSizes(NamedTuple):
    n: int
    terms: int
    cuts: int = 0
    entries: int = 0
    points: int = 0

    @property
    def binding(self) -> Any:
        return _BINDING


class Bundle(Parts[BundleSizes]):
    def contents(self) -> dict[str, Any]:
        """Views of all that lasts from one step to the next, without the unused room."""
        count, used = int(self["count"] + self["pending"]), self["users"].nonzero()[0]
        ends = {
            "starts": count + 1,
            **dict.fromkeys(("columns", "entries"), self["starts"][count]),
            **dict.fromkeys(_OF_A_CUT, count),
            **dict.fromkeys(_OF_A_PLACE, used[-1] + 1 if used.size else 0),
        }
        return {name: self[name][: ends[name]] if name in ends else self[name] for name in PARTS}

    def is_consistent(self) -> bool:
        """Whether the indices of a bundle without spare room, as from a file, stay within it."""
        sizes, starts = self.sizes, self["starts"]
        ranges: dict[str, Any] = {
            "count": (0, sizes.cuts),
            "pending": (0, sizes.cuts - self["count"]),
            "centre": (0, sizes.points),
            "starts": (0, sizes.entries),
            "columns": (1, sizes.n),
            "owners": (0, sizes.terms),
        }
        places = self["places"][: self["count"]][self["owners"][: self["count"]] > 0]
        return bool(
            all(((low <= self[k]) & (self[k] <= high)).all() for k, (low, high) in ranges.items())
            and (starts[:-1] <= starts[1:]).all()
            and ((places >= 1) & (places <= sizes.points)).all()
        )

    def with_rows(self, slopes: Any, values: Any, owners: Any, points: int = 0) -> "Bundle":
        """Itself or a larger copy, with these pending rows, and room for that many more points."""
        starts, columns, entries = slopes
        bundle = self.with_room(values.size, entries.size, points=points)
        first = int(bundle["count"] + bundle["pending"])
        start, last = int(bundle["starts"][first]), first + values.size
        bundle["starts"][first : last + 1] = start + starts
        np.add(columns, 1, out=bundle["columns"][start : start + columns.size])
        bundle["entries"][start : start + entries.size] = entries
        bundle["values"][first:last], bundle["owners"][first:last] = values, owners
        bundle["pending"] += values.size
        return bundle

    def with_room(self, cuts: int, entries: int, terms: int = 0, points: int = 0) -> "Bundle":
        """Itself or a larger copy, with room for that many more of each, and two further points."""
        count, sizes = int(self["count"] + self["pending"]), self.sizes
        points += int(np.count_nonzero(self["users"])) + 2
        needed = count + cuts, int(self["starts"][count]) + entries, points
        if not terms and all(want <= room for want, room in zip(needed, sizes[2:], strict=True)):
            return self
        if max(needed) >= LARGEST_INTEGER:
            raise TooLargeError("the terms' cuts have too many entries for 32-bit indices")
        # Room that is never written takes no memory.
        rooms = (
            room if 2 * want <= room else min(4 * want + 16, LARGEST_INTEGER - 1)
            for want, room in zip(needed, sizes[2:], strict=True)
        )
        larger = Bundle(BundleSizes(sizes.n, sizes.terms + terms, *rooms))
        for name, part in self.contents().items():
            larger[name].reshape(-1)[: part.size] = part.reshape(-1)
        return larger
