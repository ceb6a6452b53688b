"""With TEST_SEED=k in the environment, every test draws other random numbers.

A test need do nothing for that but take them from `numpy.random.default_rng(seed)` or Hypothesis.
Equal seeds still give equal numbers. The package, the manual and other libraries keep theirs.
"""

import os
import sys
from pathlib import Path

import numpy as np

SHIFT = int(os.environ.get("TEST_SEED", "0"))
_ROOT = Path(__file__).resolve().parents[1]
_default_rng = np.random.default_rng


def _shifted_rng(seed=None):
    caller = Path(sys._getframe(1).f_code.co_filename).resolve()
    is_ours = any(caller.is_relative_to(_ROOT / folder) for folder in ("tests", "tools"))
    if is_ours and isinstance(seed, int | np.integer | list | tuple):
        seed = np.random.SeedSequence(seed, spawn_key=[SHIFT])
    return _default_rng(seed)


if SHIFT:
    np.random.default_rng = _shifted_rng
