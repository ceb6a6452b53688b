"""How accurate a constraint's values are. It cannot be satisfied any better than that."""

import numpy as np

from .._core.checks import Array
from .constraint_differences import far_values, terms_of
from .differences import EPS, ROOT_EPS, Differences, irregular
from .noise import NoiseSampler

_ROUNDING = 100 * EPS  # of the terms: up to this, an error is no noise
_MOST_NOISE = 1e-2  # of the terms: more is a jump
_STALE = 10  # the factor by which the terms may change before the noise is sampled again
_SHORT_MOVE = 1e-3  # of x: over it the slopes at both ends bound the change
_MOST_VAIN_SAMPLES = 5
_PROBES = (1e-2, -1e-2, 1e-5)  # of x: the first move that stays in the domain shows the terms

Linearization = tuple[Array, Array, Array]  # a point, with the values and the Jacobian there


class ConstraintNoise:
    """`level` bounds each value's error at the last point; 0 stands for rounding."""

    def __init__(self, region: Differences, size: int) -> None:
        self._region, self.level = region, np.zeros(size)
        self._terms = np.zeros(size)
        self._first_terms: Array | None = None  # by the first Jacobian after the sample
        self._vain_samples = 0

    def sample(self, x: Array, values: Array, sizes: Array) -> bool:
        """Measure it anew, and tell whether it is much more than was thought."""
        if self._vain_samples >= _MOST_VAIN_SAMPLES and not self.level.any():
            return False
        region, way = self._region, sizes * irregular(x.size, 3)
        # A row that happens to be constant must not lead the lines far away.
        box = np.maximum(region.lower, x - way / 10), np.minimum(region.upper, x + way / 10)
        nearby = Differences(region.evaluate, *box)
        for share in _PROBES:
            changes = abs(far_values(region, nearby.moved(x, share * way)) - values) / share
            if np.isfinite(changes).all():
                break
        changes = np.nan_to_num(changes, posinf=0)
        self._terms, before = abs(values) + changes, self.level
        found = np.zeros(values.size)
        if changes.any():
            row = int((changes / np.maximum(self._terms, 1e-300)).argmax())
            found = NoiseSampler(nearby, x, values, row).estimate(ROOT_EPS * way)
        is_noise = (found > _ROUNDING * self._terms) & (found <= _MOST_NOISE * self._terms)
        self.level = np.where(is_noise, found, 0.0)
        self._vain_samples += not is_noise.any()
        self._first_terms = None
        return bool((self.level > 3 * before).any())

    @property
    def share(self) -> float:
        """The largest error of a value, over its terms."""
        return float((self.level / np.maximum(self._terms, 1e-300)).max(initial=EPS))

    def follow(self, x: Array, values: Array, sizes: Array, jacobian: Array) -> None:
        """Noise that was found far away must not loosen the constraint here."""
        if not (is_noisy := self.level > 0).any():
            return
        terms = np.maximum(terms_of(sizes, values, jacobian)[is_noisy], 1e-300)
        if self._first_terms is None:
            self._first_terms = terms
        elif (abs(np.log(terms / self._first_terms)) > np.log(_STALE)).any():
            self.sample(x, values, sizes)


def is_unexplained(x: Array, values: Array, jacobian: Array, last: Linearization) -> bool:
    """Over a short move, a value has changed otherwise than the gradients at its ends allow."""
    move = x - last[0]
    if abs(move).max() > _SHORT_MOVE * abs(x).max():
        return False
    predicted = np.sort([jacobian @ move, last[2] @ move], axis=0)
    change = values - last[1]
    miss = abs(change - np.clip(change, *predicted))
    allowed = abs(jacobian - last[2]) @ abs(move) + _ROUNDING * terms_of(x, values, jacobian)
    return bool((miss > allowed).any())
