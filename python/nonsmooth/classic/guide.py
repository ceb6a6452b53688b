"""The PNEW family, as the user's guide to PNEW defines it."""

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
