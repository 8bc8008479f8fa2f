"""Arrays as large as a trajectory: in memory if the run fits, and else in scratch files.

Make them with `empty` or `zeros`. Large results of arithmetic on them follow by themselves.
"""

import math
import mmap
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from .errors import InputError
from .machine import resident_memory, return_freed_memory
from .scratch_array import ScratchArray
from .scratch_files import mapped_file, release_pages, temporary_folder
from .tiles import LARGEST_PAGE

type Shape = int | Sequence[int]

_MOST_IDLE_FILES = 6


class Allowance:
    """Keeps a process below `limit` bytes. A large array gets a file unless it fits in memory
    beside the bytes that are `foreseen`.

    A rank must not raise alone. So while errors are `deferred`, an array that gets no file is put
    in memory, and `failure` says why.
    """

    def __init__(self, limit: float = math.inf, folder: Path | None = None) -> None:
        self.limit, self.folder = limit, folder
        self.foreseen, self.deferred = 0.0, False
        self.failure: str | None = None
        self._idle: deque[mmap.mmap] = deque(maxlen=0)
        self._ceiling = self._credit = 0.0
        self._has_files = False
        self.reach: float = self.tile  # the bytes that a small plain view may be spread over

    @property
    def tile(self) -> int:
        """The bytes of an array that are worked on at once. No smaller array gets a file."""
        return int(min(max(self.limit / 128, LARGEST_PAGE), 2**26))

    @property
    def working_room(self) -> int:
        """For the tiles of one operation."""
        return 4 * (self.tile + LARGEST_PAGE)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Meanwhile `empty` and `zeros` are this one's, and freed files are used again."""
        token, self._idle = _current.set(self), deque(maxlen=_MOST_IDLE_FILES)
        try:
            yield
        finally:
            _current.reset(token)
            self._idle, self.deferred = deque(maxlen=0), False
            if self._has_files:
                return_freed_memory()
                self.release()

    def empty(self, shape: Shape, dtype: npt.DTypeLike = float) -> np.ndarray:
        mapping = self._mapping(shape, dtype)
        return np.empty(shape, dtype) if mapping is None else self._on(mapping, shape, dtype)

    def zeros(self, shape: Shape, dtype: npt.DTypeLike = float) -> np.ndarray:
        if (mapping := self._mapping(shape, dtype)) is None:
            return np.zeros(shape, dtype)
        array = self._on(mapping, shape, dtype)
        array.fill(0)
        return array

    def admit(self, size: int) -> None:
        """Call it before touching so many bytes of one file."""
        size += 2 * LARGEST_PAGE
        if size > self._credit:
            resident = resident_memory()
            if resident + size > self._ceiling:
                resident = self.release()
            self._credit = self._ceiling - resident
        self._credit -= size

    def release(self) -> float:
        """Take the files' pages out of the process, and give the bytes that remain."""
        release_pages()
        resident = resident_memory()
        # Half of the room stays free for what comes unannounced, such as a factorisation.
        window = abs(self.limit - resident) / 2
        self._ceiling, self._credit, self.reach = resident + window, 0.0, max(window / 4, self.tile)
        return resident

    def _mapping(self, shape: Shape, dtype: npt.DTypeLike) -> mmap.mmap | None:
        count = shape if isinstance(shape, int | np.integer) else math.prod(shape)
        size = int(count) * np.dtype(dtype).itemsize
        if size <= self.tile or resident_memory() + self.foreseen + 2 * size <= self.limit:
            return None
        for mapping in list(self._idle):
            if len(mapping) == size:
                self._idle.remove(mapping)
                return mapping
        self.folder = self.folder or temporary_folder()
        try:
            mapping = mapped_file(self.folder, size)
        except OSError as error:
            if self._idle:
                self._idle.clear()
                return self._mapping(shape, dtype)
            message = (
                f"cannot write {size / 1e6:,.0f} MB more of scratch files in {self.folder}: "
                f"{error.strerror}; make room there, or choose another scratch folder"
            )
            if not self.deferred:
                raise InputError(message) from None
            self.failure = message
            return None
        return mapping

    def _on(self, mapping: mmap.mmap, shape: Shape, dtype: npt.DTypeLike) -> ScratchArray:
        root = np.frombuffer(mapping, dtype)  # every view keeps it alive
        weakref.finalize(root, lambda: self._idle.append(mapping)).atexit = False
        array = root.reshape(shape).view(ScratchArray)
        array.home, self._has_files = self, True
        return array


_current: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


def current() -> Allowance:
    return _current.get() or Allowance()


def empty(shape: Shape, dtype: npt.DTypeLike = float) -> np.ndarray:
    allowance = _current.get()
    return np.empty(shape, dtype) if allowance is None else allowance.empty(shape, dtype)


def zeros(shape: Shape, dtype: npt.DTypeLike = float) -> np.ndarray:
    allowance = _current.get()
    return np.zeros(shape, dtype) if allowance is None else allowance.zeros(shape, dtype)


def filled(shape: Shape, values: npt.ArrayLike, dtype: npt.DTypeLike = float) -> np.ndarray:
    """With anything that can be broadcast to the shape."""
    result = empty(shape, dtype)
    np.copyto(result, values)
    return result


def outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.multiply(first[:, None], second, out=empty((len(first), len(second))))


def tile_of(array: np.ndarray, rows: int, size: int) -> tuple[int, int]:
    """The shape of tiles of a matrix: about `size` entries in so many rows, if it is in memory.

    In a file they are flatter and larger, so that a band of them stays in the process.
    """
    if isinstance(array, ScratchArray):
        span = min(8 * array.shape[1], 2 * LARGEST_PAGE)  # of a row of doubles
        rows, size = int(np.clip(array.home.reach / 2 // span, 8, rows)), LARGEST_PAGE // 8
    return rows, size // min(len(array), rows)


def stacked(rows: Iterable[Any], count: int) -> np.ndarray:
    """So many rows, at least one, which need never be in memory together."""
    result = np.empty(0)
    for index, row in enumerate(rows):
        if not index:
            result = empty((count, *np.shape(row)))
        result[index] = row
    return result
