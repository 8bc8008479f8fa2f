"""A new HDF5 file that fails cleanly when the disk is full.

After a failed write the HDF5 library may crash the process, so it never gets to see one.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .atomic import replacing


class _Sink(io.FileIO):
    failure: OSError | None = None

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def new_hdf5(path: Path) -> Iterator[Any]:
    """Yield an `h5py.File`, which appears at `path` once it is complete."""
    import h5py

    with replacing(path) as temporary, _Sink(temporary, "w+") as sink:
        # From this version on, the file's own structure has checksums.
        with h5py.File(sink, "w", libver=("v110", "v110")) as file:
            yield file
        if sink.failure is not None:
            raise sink.failure
