"""The file of a checkpoint: an .npz that is written atomically and read in small blocks."""

import glob
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

_BLOCK = 8192  # elements


def write(path: str | os.PathLike[str], entries: Mapping[str, Any]) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write the checkpoint {path}: its folder does not exist")
    # A process that was killed while it wrote has left its draft, which may be filling the disk.
    for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        stale.unlink(missing_ok=True)
    # `secrets` would load OpenSSL, which takes 4 MB of every process.
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def damaged(name: object, cause: object) -> ValueError:
    return ValueError(f"{name} is truncated, damaged or not a checkpoint of nonsmooth ({cause})")


class Archive:
    """The entries of an open file. One that is set or dropped changes in memory only."""

    def __init__(self, file: IO[bytes], name: object) -> None:
        import zipfile  # it brings three compression libraries, which most runs never need

        self.name = name
        try:
            self._zip = zipfile.ZipFile(file)
            if entry := self._zip.testzip():
                raise ValueError(f"{entry} fails its checksum")
        except MemoryError:
            raise
        except Exception as error:  # each damaged field of a zip file has an error of its own
            raise damaged(name, error) from None
        self._stored = {entry.removesuffix(".npy") for entry in self._zip.namelist()}
        self._changed: dict[str, NDArray[Any]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._changed or name in self._stored

    def __getitem__(self, name: str) -> NDArray[Any]:
        """The whole entry. A large one should go straight to its place, by `copy`."""
        if name in self._changed:
            return self._changed[name]
        with self._open(name) as stream:
            return np.asarray(npy.read_array(stream, allow_pickle=False))

    def __setitem__(self, name: str, value: Any) -> None:
        self._changed[name] = np.asarray(value)

    def drop(self, *names: str) -> None:
        self._stored -= set(names)
        for name in names:
            self._changed.pop(name, None)

    def shape(self, name: str) -> tuple[int, ...]:
        if name in self._changed:
            return self._changed[name].shape
        with self._open(name) as stream:
            return _header(stream)[0]

    def copy(self, name: str, into: NDArray[Any]) -> None:
        """Fill the contiguous `into` from its start, as far as both reach."""
        for mine, stored in self._beside(name, into):
            # Pages that a run has never written take no memory, and must stay so.
            if mine.tobytes() != stored.tobytes():
                mine[:] = stored

    def equals(self, name: str, array: NDArray[Any]) -> bool:
        return self.shape(name) == array.shape and all(
            np.array_equal(mine, stored) for mine, stored in self._beside(name, array)
        )

    def rows(self, name: str) -> Iterator[NDArray[Any]]:
        """Those of a matrix, each with memory of its own."""
        count, *width = self.shape(name)
        if prod(width):
            return (row.copy() for row in self._blocks(name, prod(width)))
        return (np.empty(0) for _ in range(count))

    def _beside(self, name: str, array: NDArray[Any]) -> Iterator[tuple[Any, Any]]:
        flat, starts = array.reshape(-1), range(0, array.size, _BLOCK)
        for start, block in zip(starts, self._blocks(name, _BLOCK), strict=False):
            yield flat[start : start + block.size], block[: flat.size - start]

    def _blocks(self, name: str, length: int) -> Iterator[NDArray[Any]]:
        if name in self._changed:
            flat = self._changed[name].reshape(-1)
            yield from (flat[start : start + length] for start in range(0, flat.size, length))
            return
        with self._open(name) as stream:
            dtype = _header(stream)[1]
            while data := stream.read(length * dtype.itemsize):
                yield np.frombuffer(data, dtype)

    @contextmanager
    def _open(self, name: str) -> Iterator[IO[bytes]]:
        if name not in self._stored:
            raise damaged(self.name, f"it has no entry {name!r}")
        try:
            with self._zip.open(f"{name}.npy") as stream:
                yield stream
        except (KeyError, ValueError) as error:
            raise damaged(self.name, error) from None


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy.read_magic(stream)
    shape, by_columns, dtype = npy.read_array_header_1_0(stream)
    if by_columns or dtype.hasobject:
        raise ValueError("an entry is no plain array, stored by rows")
    return shape, dtype
