"""The lower bound of a run that is under way. It is worked out only when it is asked for."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import Array
from .._result.bound import best_bound, is_below, is_refuted, lower_bound, model_of
from .record import record

if TYPE_CHECKING:
    from .run import Run


class RunningBound:
    """A method drops cuts, so the best bound that has been read is remembered."""

    def __init__(self) -> None:
        self.best = -np.inf
        self._had_wrong_cuts = False
        self._low_point: Array | None = None  # where the model was lowest when last minimized

    def so_far(self, run: "Run") -> float:
        if run.cuts_refuted and not self._had_wrong_cuts:
            self.best, self._had_wrong_cuts = -np.inf, True
        return self.best

    def of_result(self, facts: dict[str, Any]) -> Callable[[], float]:
        """For the result of a run that may go on, whose later bounds must be no lower."""
        had_wrong_cuts = self._had_wrong_cuts

        def bound() -> float:
            if had_wrong_cuts != self._had_wrong_cuts:
                return best_bound(facts)
            found = best_bound(facts | {"lower_bound": self.best})
            self.best = max(self.best, found)
            return found

        return bound

    def read(self, run: "Run", wanted: float = -np.inf, solves: bool = True) -> float:
        """It may be less than the cuts prove if that is less than `wanted`.

        Unless it `solves` a linear program, the method's own weights are all that is tried.
        """
        if not run.has_cuts:
            return -np.inf
        facts, proved = record(run), -np.inf
        # No bound exceeds the model's value at a feasible point, such as the next trial.
        points = [y for y in (run.x, self._low_point) if y is not None and wanted > self.best]
        if not is_refuted(facts) and any(is_below(facts, y, wanted) for y in points):
            return self.best
        model = None if is_refuted(facts) else model_of(facts)
        if model is not None and solves:
            proved, self._low_point = model.bound(wanted)
        elif model is not None:
            with np.errstate(all="ignore"):
                proved = model.proved_by(model.cuts.weights, model.cuts.x)
        self.best = lower_bound(facts, model, proved)
        return self.best
