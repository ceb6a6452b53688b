"""The classic routines, as ACM TOMS Algorithm 811 (2001) defines them."""

from ._call import Result
from ._modules import plqdf1
from ._statistics import stat
from ._workspace import Workspace

__all__ = [
    "Result",
    "Workspace",
    "plqdf1",
    "stat",
]
