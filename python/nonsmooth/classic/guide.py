"""The PNEW family, as the user's guide to PNEW defines it."""

from ._call import Result
from ._statistics import stat

__all__ = [
    "Result",
    "stat",
]
