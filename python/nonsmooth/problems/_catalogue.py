"""Finding a problem by its slug."""

import copy
import difflib
import numbers
from collections.abc import Iterable
from functools import cache

from . import _constrained, _minimax, _nonlinear, _nonsmooth, _scalable, _structured
from ._problem import Problem

_BUILDERS = {
    "nonsmooth": _nonsmooth.collection,
    "minimax": _minimax.collection,
    "constrained": _constrained.collection,
    "nonlinear": _nonlinear.collection,
    "scalable": _scalable.collection,
}
_BY_SIZE = {"mxhilb": _structured.mxhilb, "l1hilb": _structured.l1hilb, **_scalable.BY_SIZE}

COLLECTIONS = tuple(_BUILDERS)
"""The names of the collections."""


@cache
def _collection(name: str, published: bool) -> dict[str, Problem]:
    return {problem.slug: problem for problem in _BUILDERS[name](published)}


def _unknown(kind: str, name: object, known: Iterable[str], hint: str) -> ValueError:
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1)
    advice = f"did you mean {nearest[0]!r}?" if nearest else hint
    return ValueError(f"unknown {kind} {name!r}; {advice}")


def slugs(collection: str | None = None) -> list[str]:
    """The slugs of the problems, in their customary order.

    Parameters
    ----------
    collection : str, optional
        One of the `COLLECTIONS`. By default, all.

    Examples
    --------
    >>> from nonsmooth import problems
    >>> problems.slugs("nonsmooth")[:3]
    ['rosenbrock', 'crescent', 'cb2']
    """
    if collection is None:
        return [slug for name in COLLECTIONS for slug in slugs(name)]
    if collection not in COLLECTIONS:
        raise _unknown("collection", collection, COLLECTIONS, f"choose from {COLLECTIONS}")
    return list(_collection(collection, False))


def _resized(problem: Problem, n: int) -> Problem:
    if isinstance(n, bool) or not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be an integer, not {n!r}")
    if n == problem.n:
        return problem
    if problem.slug not in _BY_SIZE:
        raise ValueError(f"n is {n}, but {problem.slug} always has {problem.n} variables")
    if n < 2:
        raise ValueError(f"n is {n}, but {problem.slug} needs at least 2 variables")
    return _BY_SIZE[problem.slug](int(n))


def get(slug: str, n: int | None = None, published: bool = False) -> Problem:
    """A test problem. Its arrays are the caller's own.

    Parameters
    ----------
    slug : str
        One of `slugs()`.
    n : int, optional
        The number of variables, for the scalable collection (by default 1000) and for ``mxhilb``
        and ``l1hilb`` (50). The other problems have a fixed size.
    published : bool
        Give the variant on which the published tables were computed. In a few problems it has a
        wrong derivative, or noise from single precision.

    Examples
    --------
    >>> from nonsmooth import problems
    >>> problems.get("chained-lq", n=50).x0.size
    50
    """
    for name in COLLECTIONS:
        problem = _collection(name, bool(published)).get(slug)
        if problem is not None:
            return copy.deepcopy(problem if n is None else _resized(problem, n))
    raise _unknown("problem", slug, slugs(), "problems.slugs() lists them")
