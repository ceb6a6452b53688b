"""Calling the parts of a sum, on an executor in batches."""

import os
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .checks import Array, Function

# Enough tasks to even out parts of unequal cost, and so few that their overhead does not count.
_TASKS_PER_WORKER = 8
_LEAST_TASKS = 64  # a cluster may grow

# In a worker: the batches that it has received, for the few sums that it served last.
_MOST_SUMS = 8
_received: OrderedDict[str, dict[int, tuple[bytes, list[Function]]]] = OrderedDict()
_received_lock = threading.Lock()


def _detached(value: Any) -> Any:
    """A copy, since the next part may write into the same array."""
    if value is None or isinstance(value, float | int):
        return value
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(map(_detached, value))
    if isinstance(value, dict):
        return {key: _detached(each) for key, each in value.items()}
    if hasattr(value, "clone"):  # PyTorch
        return value.clone()
    return value.copy() if hasattr(value, "copy") else value


def _call(batch: Iterable[Function], x: Array, args: Any) -> list[Any]:
    return [_detached(part(x.copy(), *args)) for part in batch]


def _call_on_thread(batch: Iterable[Function], x: Array, args: Any, seen: dict[int, Any]) -> Any:
    """No copy is early enough if another thread writes into the array."""
    answers, thread = [], threading.get_ident()
    for part in batch:
        given = part(x.copy(), *args)
        answers.append(answer := _detached(given))
        if isinstance(given, tuple | list) and len(given) > 1 and type(given[1]) is np.ndarray:
            _, other, earlier = seen.setdefault(id(given[1]), (given[1], thread, answer[1]))
            if other != thread and earlier.tobytes() != answer[1].tobytes():
                raise ValueError(
                    "parts on different threads write their subgradients into the same array;"
                    " each must return an array of its own"
                )
    return answers


def _call_kept(
    key: tuple[str, int, bytes], pickled: bytes | None, members: list[int], x: Array, args: Any
) -> Any:
    """The key is the sum's name, the batch's index and its digest. None if the worker lacks it."""
    name, index, digest = key
    with _received_lock:
        batches = _received.setdefault(name, {})
        _received.move_to_end(name)
        while len(_received) > _MOST_SUMS:
            _received.popitem(last=False)
        if index not in batches or batches[index][0] != digest:
            if pickled is None:
                return None
            batches[index] = digest, pickle.loads(pickled)
        batch = batches[index][1]
    return _call([batch[k] for k in members], x, args)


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


def worker_count(executor: Any) -> int:
    if hasattr(executor, "nthreads"):  # a Dask client
        return int(sum(executor.nthreads().values()))
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 1)


class Workers:
    """Other processes work on copies of the parts, which `renew` brings up to date."""

    def __init__(self, parts: list[Function], executor: Any) -> None:
        self.parts, self._executor = parts, executor
        self._is_remote = not (executor is None or isinstance(executor, ThreadPoolExecutor))
        if executor is None:
            return
        # Neighbours are often of like cost, so they go to different batches.
        count = min(len(parts), max(_TASKS_PER_WORKER * worker_count(executor), _LEAST_TASKS))
        self._count, self._name = count, uuid.uuid4().hex
        self._digests = [b""] * count
        self._pickles: list[Any] = [None] * count
        self._unsent: set[int] = set()
        self.renew()

    def renew(self) -> None:
        """A batch whose data have changed will be sent again."""
        if not self._is_remote:
            return
        import hashlib  # it loads OpenSSL

        for k in range(self._count):
            pickled: Any = _pickled(self.parts, range(k, len(self.parts), self._count))
            digest = hashlib.sha256(pickled).digest()
            if digest == self._digests[k]:
                continue
            if hasattr(self._executor, "scatter"):
                # As the result of a task, a pickle is made again if its worker is lost. Dask must
                # not move the parts themselves: it misaligns their arrays, which changes rounding.
                pickled = self._executor.submit(bytes, pickled, pure=False)
            self._digests[k], self._pickles[k] = digest, pickled
            self._unsent.add(k)

    def __call__(self, indices: Sequence[int], x: Array, args: Any) -> list[Any]:
        """The answers of those parts, in their order."""
        if self._executor is None:
            return _call([self.parts[k] for k in indices], x, args)
        batches: dict[int, list[int]] = {}
        for k in indices:
            batches.setdefault(k % self._count, []).append(k)
        ask = self._from_processes if self._is_remote else self._from_threads
        answers: dict[int, Any] = {}
        for batch, found in zip(batches.values(), ask(batches, x, args), strict=True):
            answers.update(zip(batch, found, strict=True))
        return [answers[k] for k in indices]

    def _from_threads(self, batches: dict[int, list[int]], x: Array, args: Any) -> list[Any]:
        seen: dict[int, Any] = {}
        parts = ([self.parts[k] for k in batch] for batch in batches.values())
        return _gather([self._executor.submit(_call_on_thread, p, x, args, seen) for p in parts])

    def _from_processes(self, batches: dict[int, list[int]], x: Array, args: Any) -> list[Any]:
        """An executor cannot address one worker, so a batch is sent again only if it is missed."""
        is_dask = hasattr(self._executor, "scatter")
        options = {"pure": False} if is_dask else {}

        def submit(k: int, send: bool) -> Any:
            key, members = (self._name, k, self._digests[k]), [j // self._count for j in batches[k]]
            pickled = self._pickles[k] if send else None
            return self._executor.submit(_call_kept, key, pickled, members, x, args, **options)

        first = _gather([submit(k, is_dask or k in self._unsent) for k in batches])
        self._unsent -= batches.keys()
        answers = dict(zip(batches, first, strict=True))
        missed = [k for k, answer in answers.items() if answer is None]
        answers.update(zip(missed, _gather([submit(k, True) for k in missed]), strict=True))
        return list(answers.values())
