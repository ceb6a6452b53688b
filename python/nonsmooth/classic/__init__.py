"""The classic routines, as the reports of 1997 define them.

The later editions are the modules `toms811` and `guide`.
"""

from . import _bundle, _pmin, _pvar, guide, toms811
from ._call import Edition as _Edition
from ._call import Result
from ._modules import pddbq1, pddbq2, pddxq1, pf1hs1, plqdf1, ps0la2, ps1l05, pudbg1
from ._pvar import vmc
from ._statistics import stat
from ._workspace import Workspace

__all__ = [
    "Result",
    "Workspace",
    "guide",
    "pbunl",
    "pbuns",
    "pbunu",
    "pddbq1",
    "pddbq2",
    "pddxq1",
    "pf1hs1",
    "plqdf1",
    "pminl",
    "pmins",
    "pminu",
    "pnewl",
    "pnews",
    "pnewu",
    "ps0la2",
    "ps1l05",
    "pudbg1",
    "pvarl",
    "pvars",
    "pvaru",
    "stat",
    "toms811",
    "uf1hs1",
    "vmc",
]

_proximal = _bundle.pbun(_Edition.REPORT)
pbunu, pbuns, pbunl = _proximal.unconstrained, _proximal.with_bounds, _proximal.with_constraints
_newton = _bundle.Pnew(_Edition.REPORT)
pnewu, pnews, pnewl = _newton.pnewu, _newton.pnews, _newton.pnewl
_minimax = _pmin.Pmin(_Edition.REPORT)
pminu, pmins, pminl = _minimax.pminu, _minimax.pmins, _minimax.pminl
pvaru, pvars, pvarl = _pvar.PVAR.unconstrained, _pvar.PVAR.with_bounds, _pvar.PVAR.with_constraints
uf1hs1 = pf1hs1
