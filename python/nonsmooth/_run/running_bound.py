"""The lower bound of a run that is under way. It is worked out only when it is asked for."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.checks import Array
from .._result.bound import is_refuted, lower_bound, model_of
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

    def read(self, run: "Run", wanted: float = -np.inf, solves: bool = True) -> float:
        """It may be less than the cuts prove if that is less than `wanted`.

        Unless it `solves` a linear program, the method's own weights are all that is tried.
        """
        facts, proved = record(run), -np.inf
        model = model_of(facts) if run.has_cuts and not is_refuted(facts) else None
        if model is not None and not solves:
            with np.errstate(all="ignore"):
                proved = model.proved_by(model.cuts.weights, model.cuts.x)
        elif model is not None:
            # No bound exceeds the model's value at a feasible point, such as the next trial.
            points = [y for y in (run.x, self._low_point) if y is not None and wanted > -np.inf]
            if any(model.is_below(y, wanted) for y in points):
                return min(self.best, np.nextafter(wanted, -np.inf))
            proved, self._low_point = model.bound(wanted)
        self.best = lower_bound(facts, model, proved)
        return self.best
