"""Minimize functions with kinks."""

from ._minimax import minimax
from ._minimize import minimize
from ._result import Result
from ._solver import Solver
from ._status import Status
from ._subgradient import SubgradientCheck, check_subgradient
from ._sum import sum_of

__all__ = [
    "Result",
    "Solver",
    "Status",
    "SubgradientCheck",
    "check_subgradient",
    "minimax",
    "minimize",
    "sum_of",
]
