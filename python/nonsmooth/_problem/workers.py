"""Calling the parts of a sum, on an executor in batches."""

import os
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._core.checks import Array, Function

# Enough tasks to even out parts of unequal cost, and so few that their overhead does not count.
_TASKS_PER_WORKER = 8
_LEAST_TASKS = 64  # a cluster may grow

# In a worker: the batches that it has received, for the few sums that it served last.
_MOST_SUMS = 8
_received: OrderedDict[str, dict[int, list[Function]]] = OrderedDict()
_received_lock = threading.Lock()


def _call(batch: list[Function], x: Array, args: Any) -> list[Any]:
    return [part(x.copy(), *args) for part in batch]


def _call_kept(name: str, index: int, pickled: bytes | None, x: Array, args: Any) -> Any:
    """None if the worker does not have the batch."""
    with _received_lock:
        batches = _received.setdefault(name, {})
        _received.move_to_end(name)
        while len(_received) > _MOST_SUMS:
            _received.popitem(last=False)
        if index not in batches:
            if pickled is None:
                return None
            batches[index] = pickle.loads(pickled)
    return _call(batches[index], x, args)


def _pickled(parts: list[Function], indices: range) -> bytes:
    try:
        from cloudpickle import dumps  # it also takes lambdas and closures
    except ImportError:
        from pickle import dumps
    try:
        return bytes(dumps([parts[k] for k in indices]))
    except (AttributeError, TypeError, pickle.PicklingError) as error:
        for k in indices if len(indices) > 1 else ():
            _pickled(parts, range(k, k + 1))
        raise TypeError(
            f"parts[{indices[0]}] cannot be pickled for the workers: {error}"
        ) from error


def _gather(futures: list[Any]) -> list[Any]:
    try:
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _worker_count(executor: Any) -> int:
    if hasattr(executor, "nthreads"):  # a Dask client
        return int(sum(executor.nthreads().values()))
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 1)


class Workers:
    """Calling it gives the parts' answers, in their order."""

    def __init__(self, parts: list[Function], executor: Any) -> None:
        self._parts, self._executor = parts, executor
        if executor is None:
            return
        # Neighbours are often of like cost, so they go to different batches.
        count = min(len(parts), max(_TASKS_PER_WORKER * _worker_count(executor), _LEAST_TASKS))
        self._count = count
        self._ask: Callable[[Array, Any], list[Any]] = self._from_threads
        if isinstance(executor, ThreadPoolExecutor):
            return
        self._name, self._is_sent = uuid.uuid4().hex, False
        self._pickles: list[Any] = [
            _pickled(parts, range(k, len(parts), count)) for k in range(count)
        ]
        self._ask = self._from_processes
        if hasattr(executor, "scatter"):
            # As the result of a task, a pickle is made again if its worker is lost. Dask must
            # not move the parts themselves: it misaligns their arrays, which changes rounding.
            self._pickles = [executor.submit(bytes, p, pure=False) for p in self._pickles]
            self._ask = self._from_dask

    def __call__(self, x: Array, args: Any) -> list[Any]:
        if self._executor is None:
            return _call(self._parts, x, args)
        answers: list[Any] = [None] * len(self._parts)
        for k, batch in enumerate(self._ask(x, args)):
            answers[k :: self._count] = batch
        return answers

    def _from_threads(self, x: Array, args: Any) -> list[Any]:
        batches = (self._parts[k :: self._count] for k in range(self._count))
        return _gather([self._executor.submit(_call, batch, x, args) for batch in batches])

    def _from_dask(self, x: Array, args: Any) -> list[Any]:
        submit, tasks = self._executor.submit, enumerate(self._pickles)
        return _gather([submit(_call_kept, self._name, *t, x, args, pure=False) for t in tasks])

    def _from_processes(self, x: Array, args: Any) -> list[Any]:
        """An executor cannot address one worker, so a batch is sent again only if it is missed."""

        def ask(indices: Iterable[int], send: bool) -> list[Any]:
            tasks = ((self._name, k, self._pickles[k] if send else None) for k in indices)
            return _gather([self._executor.submit(_call_kept, *task, x, args) for task in tasks])

        answers = ask(range(self._count), send=not self._is_sent)
        self._is_sent = True
        missed = [k for k, answer in enumerate(answers) if answer is None]
        for k, answer in zip(missed, ask(missed, send=True), strict=True):
            answers[k] = answer
        return answers
