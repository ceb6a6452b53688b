"""The classic routines, as ACM TOMS Algorithm 811 (2001) defines them."""

from ._bundle import Pbun, Pnew
from ._call import Edition, Result
from ._modules import plqdf1
from ._pmin import Pmin
from ._statistics import stat
from ._workspace import Workspace

__all__ = [
    "Result",
    "Workspace",
    "pbunl",
    "pbuns",
    "pbunu",
    "plqdf1",
    "pminl",
    "pmins",
    "pminu",
    "pnewl",
    "pnews",
    "pnewu",
    "stat",
]

_pbun = Pbun(Edition.TOMS811)
pbunu, pbuns, pbunl = _pbun.pbunu, _pbun.pbuns, _pbun.pbunl
_pnew = Pnew(Edition.TOMS811)
pnewu, pnews, pnewl = _pnew.pnewu, _pnew.pnews, _pnew.pnewl
_pmin = Pmin(Edition.TOMS811)
pminu, pmins, pminl = _pmin.pminu, _pmin.pmins, _pmin.pminl
