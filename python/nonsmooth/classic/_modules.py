"""The modules of the bundle methods, and the QP."""

import numpy as np

from nonsmooth import _classic

from . import _checks
from ._workspace import Workspace, arguments

_PLQDF1 = """
    nf na nc x ix xl xu af afd ia iaa ag ar az cf ic cl cu cg g h s kbf kbc idecf
    eta0 eta2 eta9 eps7 eps9 xnorm umax gmax n iterq
"""


def plqdf1(work: Workspace) -> None:
    """Minimize z + s'Bs/2, where z bounds the pieces af + ag s, and x + s is feasible.

    In: `af`, `ag`, `ia` (2 for a piece <= z, 1 for -piece <= z, 3 for both, 0 to ignore it), and B
    in `h` as `idecf` says (0 itself, 1 its factors, 9 its inverse, 10 its diagonal). With
    `kbf` > 0 also `x`, `ix`, `xl`, `xu`; with `kbc` > 0 also `cf`, `ic`, `cl`, `cu`, `cg`.

    Out: `iterq` (2 if solved, negative if not), `s`, z in `xnorm`, the Lagrangian's gradient in
    `g`, and the `nf - n` active items in `iaa` with their multipliers in `az`.
    """
    passed = arguments(work, _PLQDF1)
    _checks.require("ia", work.ia, np.abs(work.ia) <= 4, "one of 0, 1, 2, 3")
    _classic.plqdf1(*passed)
