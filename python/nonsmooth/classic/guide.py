"""The PNEW family, as the user's guide to PNEW defines it."""

from . import _bundle
from ._call import Edition as _Edition
from ._call import Result
from ._modules import pddbq2, pf1hs1, plqdf1, ps1l05
from ._statistics import stat
from ._workspace import Workspace

__all__ = [
    "Result",
    "Workspace",
    "pddbq2",
    "pf1hs1",
    "plqdf1",
    "pnewl",
    "pnews",
    "pnewu",
    "ps1l05",
    "stat",
]

_pnew = _bundle.Pnew(_Edition.GUIDE)
pnewu, pnews, pnewl = _pnew.pnewu, _pnew.pnews, _pnew.pnewl
