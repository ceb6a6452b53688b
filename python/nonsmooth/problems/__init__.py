"""83 test problems of nonsmooth optimization, with exact derivatives.

>>> from nonsmooth import problems
>>> p = problems.get("maxquad")
>>> f, g = p.fun(p.x0)
"""

from ._catalogue import COLLECTIONS, get, slugs
from ._problem import MinimaxProblem, Problem

__all__ = ["COLLECTIONS", "MinimaxProblem", "Problem", "get", "slugs"]
