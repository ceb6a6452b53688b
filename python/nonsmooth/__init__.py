"""Minimize functions with kinks."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._core.status import Status
from ._least_absolute import least_absolute
from ._maximize import maximize
from ._minimax import minimax
from ._minimize import minimize
from ._problem.terms import FeasibilityCut
from ._quantile_regression import quantile_regression
from ._result.result import Result
from ._smooth import smooth
from ._solver import Solver
from ._subgradient import SubgradientCheck, check_subgradient
from ._sum import sum_of

if _TYPE_CHECKING:
    from . import classic as classic
    from . import problems as problems
    from . import sklearn as sklearn

__all__ = [
    "FeasibilityCut",
    "Result",
    "Solver",
    "Status",
    "SubgradientCheck",
    "check_subgradient",
    "least_absolute",
    "maximize",
    "minimax",
    "minimize",
    "quantile_regression",
    "smooth",
    "sum_of",
]


def __getattr__(name: str) -> object:
    """The subpackages and the version are looked up when they are first used."""
    if name == "__version__":
        return _import_module("importlib.metadata").version(__name__)
    if name not in ("classic", "problems", "sklearn"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _import_module(f".{name}", __name__)
