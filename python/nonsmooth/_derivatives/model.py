"""What is known of a vector function: its last linearization, and its errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.checks import Array
from .differences import Differences


class Model:
    """All that it learns is in public attributes, which are numbers or arrays."""

    def __init__(self, region: Differences) -> None:
        self._region = region
        self.x = self.values = self.jacobian = np.zeros(0)
        self.noise: Array = np.zeros(())  # each value's error, where it is more than rounding
        self.sampled_at = -1.0  # the size of the terms then; 0 until a Jacobian tells, -1 if never
        self.vain_samples = 0

    @property
    def is_known(self) -> bool:
        return bool(self.x.size)

    def facts(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {name: np.asarray(fact) for name, fact in vars(self).items() if name[0] != "_"}

    def take_facts(self, facts: Mapping[str, Any]) -> None:
        for name in self.facts().keys() & facts.keys():
            is_array = isinstance(getattr(self, name), np.ndarray)
            setattr(self, name, np.array(facts[name]) if is_array else facts[name].item())
