"""CUTEst's problems in SciPy's forms, from the translation S2MPJ that `optiprofiler` ships."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from families import Array
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

# The minimax problems, which CUTEst states with a variable that bounds the pieces.
MINIMAX = """
CB2 CB3 CHACONN1 CHACONN2 CONGIGMZ COSHFUN DEMYMALO ELATTAR GIGOMEZ1 GIGOMEZ2 GIGOMEZ3 GOFFIN
HALDMADS KIWCRESC MADSEN MADSSCHJ MAKELA1 MAKELA2 MAKELA3 MAKELA4 MIFFLIN1 MIFFLIN2 MINMAXBD
MINMAXRB POLAK1 POLAK2 POLAK3 POLAK4 POLAK5 POLAK6 ROSENMMX SPIRAL WOMFLET
""".split()  # noqa: SIM905


def names() -> list[str]:
    """Those of Hock and Schittkowski's problems and the minimax ones with nonlinear constraints."""
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_collect_info

    curved = [row["problem_name"] for row in s2mpj_collect_info() if row["mnlcon"] > 0]
    return [name for name in curved if re.fullmatch(r"HS\d+", name) or name in MINIMAX]


def load(name: str) -> Any:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    return s2mpj_load(name)


@dataclass
class Counted:
    """One run's view of a problem: `calls` of f, and all `points` at which anything was called."""

    problem: Any
    calls: int = 0
    points: set[bytes] = field(default_factory=set)

    def _noting(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def noted(x: Array) -> Array:
            self.points.add(x.tobytes())
            return function(x)

        return noted

    def fun(self, x: Array) -> float:
        self.calls += 1
        return float(self._noting(self.problem.fun)(x))

    def arguments(self, with_derivatives: bool) -> dict[str, Any]:
        """Without derivatives, the linear constraints too are given as mere functions."""
        p, constraints = self.problem, []
        for normals, limit, lower in (p.aeq, p.beq, p.beq), (p.aub, p.bub, -np.inf):
            if limit.size and with_derivatives:
                constraints.append(LinearConstraint(normals, lower, limit))
            elif limit.size:
                constraints.append(NonlinearConstraint(self._noting(normals.dot), lower, limit))
        curved = (p.m_nonlinear_eq, p.ceq, p.jceq, 0), (p.m_nonlinear_ub, p.cub, p.jcub, -np.inf)
        for count, values, jacobian, lower in curved:
            if count:
                jac = jacobian if with_derivatives else "2-point"
                constraints.append(NonlinearConstraint(self._noting(values), lower, 0, jac=jac))
        jac = {"jac": p.grad} if with_derivatives else {}
        return {"bounds": Bounds(p.xl, p.xu), "constraints": constraints, **jac}
