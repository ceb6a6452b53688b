"""The file of a checkpoint: an .npz that is written atomically and read in small blocks."""

import glob
import os
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

_BLOCK = 8192  # elements
_PAGE = 512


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
            _keep_access(target, draft)
            pack(file, entries)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _keep_access(old: Path, new: Path) -> None:
    with suppress(OSError):  # there is no old file, or the file system has no modes
        facts = old.stat()
        with suppress(AttributeError, OSError):
            os.chown(new, -1, facts.st_gid)
        new.chmod(stat.S_IMODE(facts.st_mode))


def _sync_folder(folder: Path) -> None:
    """Until then, a power cut may undo the renaming."""
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Spans(NamedTuple):
    """A vector of which only some spans are stored, end to end. All the rest is zero."""

    vector: NDArray[np.float64]
    ends: NDArray[np.int64]  # a row (start, stop) for each

    @classmethod
    def nonzero(cls, vector: NDArray[np.float64]) -> "Spans":
        bits, whole = vector.view(np.int64), vector.size // _PAGE * _PAGE
        is_used = np.r_[False, bits[:whole].reshape(-1, _PAGE).any(1), bits[whole:].any(), False]
        changes = np.flatnonzero(is_used[1:] != is_used[:-1])
        return cls(vector, np.minimum(changes * _PAGE, vector.size).reshape(-1, 2))

    def pieces(self) -> Iterator[NDArray[np.float64]]:
        for start, stop in self.ends.tolist():
            for first in range(start, stop, _BLOCK):
                yield self.vector[first : min(first + _BLOCK, stop)]


def _in_pieces(value: Any) -> tuple[tuple[int, ...], np.dtype[Any], Iterable[NDArray[Any]]]:
    if isinstance(value, Spans):
        return (int(np.diff(value.ends).sum()),), value.vector.dtype, value.pieces()
    if isinstance(value, list) and value and isinstance(value[0], np.ndarray):
        return (len(value), *value[0].shape), value[0].dtype, value
    array = np.asarray(value)
    assert not array.dtype.hasobject
    flat = array.reshape(-1)
    return array.shape, array.dtype, (flat[k : k + _BLOCK] for k in range(0, flat.size, _BLOCK))


def pack(file: IO[bytes], entries: Mapping[str, Any]) -> None:
    """As `numpy.savez`, but without a copy of an entry, which may be `Spans` or a list of rows."""
    import zipfile

    with zipfile.ZipFile(file, "w") as archive:
        for name, value in entries.items():
            shape, dtype, pieces = _in_pieces(value)
            header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array_header_1_0(stream, header)
                for piece in pieces:
                    stream.write(piece.tobytes())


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

    def copy_spans(self, name: str, into: Spans) -> None:
        """Fill those spans, and clear the rest of their vector."""
        starts, stops = into.ends.T
        is_sound = (np.diff(np.r_[0, into.ends.ravel(), into.vector.size]) >= 0).all()
        if not is_sound or self.shape(name) != ((stops - starts).sum(),):
            raise damaged(self.name, f"{name} does not fit its spans")
        for piece in Spans.nonzero(into.vector).pieces():
            piece[:] = 0
        with self._open(name) as stream:
            _header(stream)
            for piece in into.pieces():
                piece[:] = np.frombuffer(stream.read(piece.nbytes))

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
