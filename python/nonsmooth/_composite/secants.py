"""The Hessians of the functions that `nonsmooth.smooth` wraps, from their Jacobians."""

from enum import Enum, auto

import numpy as np

from .._core.checks import Array
from .._tracing.nodes import Opaque

_SKIP = 1e-6  # the cosine below which a symmetric rank-one update is unsafe
_STEP = 1e-4  # of the differences of gradients that may themselves be differences


class Source(Enum):
    UPDATES = auto()
    NOTHING = auto()  # a model without curvature is a bound on what the true one allows
    DIFFERENCES = auto()


class Secants:
    """For each call on the tape, an estimate of the Hessian of its weighted results."""

    def __init__(self) -> None:
        self.source = Source.UPDATES
        self._known: dict[int, tuple[Opaque, Array]] = {}

    def __bool__(self) -> bool:
        return bool(self._known)

    def __call__(self, number: int, node: Opaque, weights: Array) -> Array:
        point, weights = node.point.ravel(), weights.ravel()
        last, hessian = self._known.get(number, (node, np.zeros((point.size, point.size))))
        if last.jacobian.shape != node.jacobian.shape:
            last, hessian = node, np.zeros((point.size, point.size))
        if self.source is Source.NOTHING:
            return 0 * hessian
        if self.source is Source.DIFFERENCES:
            hessian = _by_differences(node, weights)
        elif (step := point - last.point.ravel()).any():
            hessian = _updated(hessian, step, weights @ (node.jacobian - last.jacobian))
        self._known[number] = node, hessian
        return hessian


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    if not hessian.any():
        hessian = max(float(step @ change), 0.0) / (step @ step) * np.eye(step.size)
    miss = change - hessian @ step
    if abs(miss @ step) <= _SKIP * np.linalg.norm(change) * np.linalg.norm(step):
        return hessian
    return np.asarray(hessian + np.outer(miss, miss) / (miss @ step))


def _by_differences(node: Opaque, weights: Array) -> Array:
    point = node.point.ravel()
    steps: Array = _STEP * np.where(
        point == 0, abs(point).max() or 1.0, np.maximum(abs(point), _STEP * abs(point).max())
    )
    moved = ((point + move).reshape(node.point.shape) for move in np.diag(steps))
    changes = np.array([weights @ (node.jacobian_at(each) - node.jacobian) for each in moved])
    hessian = np.nan_to_num(changes / steps[:, None], posinf=0.0, neginf=0.0)
    return np.asarray((hessian + hessian.T) / 2)
