"""`sum_of`: an objective whose terms `minimize` can see."""

from collections.abc import Iterable

from ._core.checks import Function, function, optional_executor
from ._core.workers import Workers
from ._problem.sums import SumOfArrays, SumOfParts


def sum_of(parts: Iterable[Function] | Function, executor: object = None) -> Function:
    """The sum of functions, as one objective for `minimize`.

    With ``jac=True``, `minimize` keeps a model of each term, which saves most of the evaluations.
    Called directly, the sum returns f, or ``(f, g)``, or ``(f, g, payload)``.

    Parameters
    ----------
    parts : iterable of callable, or callable
        Each part returns f, or ``(f, g)``, or ``(f, g, payload)``, and g may be a sparse vector.
        The sum's payload is the list of theirs. Where a part is infinite, it may return a
        `FeasibilityCut`. A part that has no answer, as after a timeout, may return None. It is
        asked again if the point could be the best so far.

        Or one function for all m terms, which returns ``(values, subgradients)`` or
        ``(values, subgradients, payloads)``. `subgradients` has the shape (m, n), and may be
        sparse. `payloads` is a list or an array of length m, or a dict of those. A list of `values`
        may hold a `FeasibilityCut` for each term that is infinite.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Evaluates the parts side by side, in batches if they are many. A worker receives a part,
        with its data, once, and again if those have changed by the next run or direct call.
        The iterates do not depend on the executor.

    Returns
    -------
    callable

    Examples
    --------
    >>> import numpy as np
    >>> import nonsmooth
    >>> parts = [lambda x, c=c: (abs(x - c).sum(), np.sign(x - c)) for c in (1.0, 2.0, 7.0)]
    >>> nonsmooth.minimize(nonsmooth.sum_of(parts), [0.0], jac=True).x.round(6)
    array([2.])

    The same terms from one function:

    >>> c = np.array([1.0, 2.0, 7.0])
    >>> fun = nonsmooth.sum_of(lambda x: (abs(x - c), np.sign(x - c)[:, None]))
    >>> nonsmooth.minimize(fun, [0.0], jac=True).x.round(6)
    array([2.])
    """
    optional_executor(executor)
    if callable(parts) and not isinstance(parts, Iterable):
        if executor is not None:
            raise ValueError("an executor needs a list of parts; one function is called as it is")
        return SumOfArrays(parts)
    if not isinstance(parts, Iterable):
        raise TypeError(f"parts must be a list of functions or one function, not {parts!r}")
    terms = list(parts)
    if not terms:
        raise ValueError("parts is empty")
    for k, term in enumerate(terms):
        function(f"parts[{k}]", term)
    return SumOfParts(Workers(terms, executor))
