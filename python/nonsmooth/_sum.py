"""`sum_of`: the terms of a sum, evaluated side by side."""

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ._core.checks import Array, Function, function, optional_executor, real, reals

# In a worker: the terms that it has received, for the few sums that it served last.
_MOST_SUMS = 8
_received: OrderedDict[str, dict[int, Function]] = OrderedDict()
_received_lock = threading.Lock()


class _NotReceived:
    """A worker's answer if it does not have the term."""


def _call_kept(name: str, index: int, pickled: bytes | None, x: Array, args: Any) -> Any:
    with _received_lock:
        terms = _received.setdefault(name, {})
        _received.move_to_end(name)
        while len(_received) > _MOST_SUMS:
            _received.popitem(last=False)
        if index not in terms:
            if pickled is None:
                return _NotReceived()
            terms[index] = pickle.loads(pickled)
    return terms[index](x.copy(), *args)


def _call(term: Function, x: Array, args: Any) -> Any:
    return term(x.copy(), *args)


def _pickled(index: int, term: Function) -> bytes:
    try:
        from cloudpickle import dumps  # it also takes lambdas and closures
    except ImportError:
        from pickle import dumps
    try:
        return bytes(dumps(term))
    except (AttributeError, TypeError, pickle.PicklingError) as error:
        raise TypeError(f"parts[{index}] cannot be pickled for the workers: {error}") from error


def _gather(futures: list[Any]) -> list[Any]:
    try:
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


class _Sum:
    def __init__(self, parts: list[Function], executor: Any) -> None:
        self._parts, self._executor = parts, executor
        self._answers: Callable[[Array, Any], list[Any]]
        if executor is None:
            self._answers = lambda x, args: [_call(part, x, args) for part in parts]
        elif isinstance(executor, ThreadPoolExecutor):
            self._answers = self._from_threads
        else:
            self._name, self._is_sent = uuid.uuid4().hex, False
            self._pickles: list[Any] = [_pickled(*item) for item in enumerate(parts)]
            self._answers = self._from_processes
            if hasattr(executor, "scatter"):
                # As the result of a task, a pickle is made again if its worker is lost. Dask must
                # not move the terms themselves: it misaligns their arrays, which changes rounding.
                self._pickles = [executor.submit(bytes, p, pure=False) for p in self._pickles]
                self._answers = self._from_dask

    def _from_threads(self, x: Array, args: Any) -> list[Any]:
        return _gather([self._executor.submit(_call, part, x, args) for part in self._parts])

    def _from_dask(self, x: Array, args: Any) -> list[Any]:
        submit, tasks = self._executor.submit, enumerate(self._pickles)
        return _gather([submit(_call_kept, self._name, *t, x, args, pure=False) for t in tasks])

    def _from_processes(self, x: Array, args: Any) -> list[Any]:
        """An executor cannot address one worker, so a term is sent again only when it is missed."""

        def ask(indices: Iterable[int], send: bool) -> list[Any]:
            tasks = ((self._name, k, self._pickles[k] if send else None) for k in indices)
            return _gather([self._executor.submit(_call_kept, *task, x, args) for task in tasks])

        answers = ask(range(len(self._parts)), send=not self._is_sent)
        self._is_sent = True
        missed = [k for k, answer in enumerate(answers) if isinstance(answer, _NotReceived)]
        for k, answer in zip(missed, ask(missed, send=True), strict=True):
            answers[k] = answer
        return answers

    def __call__(self, x: Any, *args: Any) -> Any:
        x = reals("x", x)
        answers = [a if isinstance(a, tuple | list) else (a,) for a in self._answers(x, args)]
        items, f, g = len(answers[0]), 0.0, np.zeros(x.size)
        for k, answer in enumerate(answers):
            if not 1 <= len(answer) <= 3 or (len(answer) == 1) != (items == 1):
                raise TypeError(
                    f"parts[{k}] returned {len(answer)} items; either all parts return f, or all"
                    " return (f, g) or (f, g, payload)"
                )
            f += real(f"the value of parts[{k}]", answer[0])
            if items > 1:
                g += reals(f"the subgradient of parts[{k}]", answer[1], x.size)
        if any(len(answer) == 3 for answer in answers):
            return f, g, [answer[2] if len(answer) == 3 else () for answer in answers]
        return f if items == 1 else (f, g)


def sum_of(parts: Iterable[Function], executor: Any = None) -> Function:
    """The sum of functions, as one objective for `minimize`.

    Parameters
    ----------
    parts : iterable of callable
        Each returns f, or ``(f, g)``, or ``(f, g, payload)``, and the sum does likewise. Its
        payload is the list of theirs.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Evaluates the parts side by side. A worker receives a part, with its data, once. The sum is
        taken in the order of `parts`, so it does not depend on the executor.
    """
    terms = list(parts)
    if not terms:
        raise ValueError("parts is empty")
    for k, term in enumerate(terms):
        function(f"parts[{k}]", term)
    optional_executor(executor)
    return _Sum(terms, executor)
