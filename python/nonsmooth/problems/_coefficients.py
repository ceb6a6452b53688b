"""The tables of numbers in the problems' definitions."""

import json
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ._problem import Array


@cache
def _tables() -> Any:
    text = resources.files(__package__).joinpath("coefficients.json").read_text(encoding="utf-8")
    return json.loads(text)


@cache
def coefficients(slug: str, names: str) -> tuple[Array, ...]:
    """The arrays of one problem, for a list of names separated by spaces."""
    return tuple(np.array(_tables()[slug][name], dtype=float) for name in names.split())
