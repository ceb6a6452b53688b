"""Minimize functions with kinks."""

from ._minimax import minimax
from ._minimize import minimize
from ._result import Result
from ._solver import Solver
from ._status import Status

__all__ = ["Result", "Solver", "Status", "minimax", "minimize"]
