"""The PNEW family, as the user's guide to PNEW defines it."""

from ._bundle import Pnew
from ._call import Edition, Result
from ._modules import plqdf1
from ._statistics import stat
from ._workspace import Workspace

__all__ = [
    "Result",
    "Workspace",
    "plqdf1",
    "pnewl",
    "pnews",
    "pnewu",
    "stat",
]

_pnew = Pnew(Edition.GUIDE)
pnewu, pnews, pnewl = _pnew.pnewu, _pnew.pnews, _pnew.pnewl
