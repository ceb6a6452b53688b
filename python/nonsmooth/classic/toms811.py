"""The classic routines, as ACM TOMS Algorithm 811 (2001) defines them."""

from ._call import Result
from ._statistics import stat

__all__ = [
    "Result",
    "stat",
]
