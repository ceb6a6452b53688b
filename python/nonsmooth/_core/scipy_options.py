"""The options of SciPy's own methods, which stay in a call whose `method` is changed to ours."""

from typing import Any

import numpy as np

from .checks import real
from .warn import warn

# They steer a step, a test on x or on the gradient, or printing, of which there is no like here.
_WITHOUT_EFFECT = """
    accuracy adaptive barrier_tol c1 c2 catol direc eps eta f_target factorization_method
    feasibility_tol final_tr_radius gtol hess_inv0 inexact initial_barrier_parameter
    initial_barrier_tolerance initial_constr_penalty initial_simplex initial_tr_radius
    initial_trust_radius iprint maxCGit max_trust_radius maxcor maxls mesg_num minfev norm offset
    rescale return_all rhobeg scale sparse_jacobian stepmx verbose workers xatol xrtol xtol
    """.split()  # noqa: SIM905


def translate(options: dict[str, Any]) -> None:
    """Give our names to what has a like, and drop with a warning what means nothing here."""
    if (ftol := options.pop("ftol", None)) is not None:
        # As in SciPy, it goes before `tol`, and 0 asks for all that rounding allows.
        options["tol"] = real("ftol", ftol) or float(np.finfo(float).eps)
    for theirs, ours in ("maxfun", "maxfev"), ("fatol", "atol"):
        value = options.pop(theirs, None)
        if value is not None and options.setdefault(ours, value) != value:
            raise ValueError(f"{ours} is {options[ours]}, but {theirs} is {value}")
    ignored = [name for name in _WITHOUT_EFFECT if options.pop(name, None) is not None]
    if ignored:
        warn(
            f"these options of SciPy's methods have no effect here: {', '.join(ignored)}. The"
            " accuracy is set by tol, and the budget by maxfev and maxiter."
        )
