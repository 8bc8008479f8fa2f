"""One array of an XDMF file, of which any stretch can be read alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from ...meshes.exchange import Rows
from ...runtime.errors import InputError

BATCH = 2**18  # entries, for one rank that goes through a whole array


@dataclass(frozen=True, eq=False)
class Table:
    """The `dataset` of an HDF5 `file`, or else `values` that stood in the XML itself."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    file: Path | None = None
    dataset: str = ""
    values: Rows | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Values stay on the rank that parsed them."""
        return vars(self) | {"values": None}

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def width(self) -> int:
        return prod(self.shape[1:])

    def entries(self, start: int, stop: int) -> Rows:
        """A stretch of the flattened array."""
        if start >= stop or self.file is None:
            return np.empty(0, self.dtype) if self.values is None else self.values[start:stop]
        with _opened(self.file) as file:
            stored = file[self.dataset]
            width = prod(stored.shape[1:])
            rows = stored[start // width : -(-stop // width)]
        return rows.ravel()[start % width :][: stop - start].astype(self.dtype, copy=False)

    def equals(self, other: "Table") -> bool:
        return self.shape == other.shape and all(
            np.array_equal(self.entries(start, start + BATCH), other.entries(start, start + BATCH))
            for start in range(0, self.size, BATCH)
        )


def table_in(path: Path, parent: Element | None) -> Table:
    """The data of an element of the XDMF file at `path`."""
    item = None if parent is None else parent.find("DataItem")
    if item is None:
        raise InputError("it is not an unstructured mesh: a grid lacks its data")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = tuple(int(size) for size in item.attrib["Dimensions"].split())
    if storage == "XML":
        kind = item.get("DataType", item.get("NumberType", "Float"))
        values = np.array(text.split(), dtype=float if kind == "Float" else np.int64)
        table, size = Table(shape, values.dtype, values=values), values.size
    elif storage == "HDF":
        name, dataset = text.rsplit(":", 1)
        if not (path.parent / name).is_file():
            raise InputError(f"its data file {name} is missing; keep the two files together")
        with _opened(path.parent / name) as file:
            stored = file[dataset]
            if not hasattr(stored, "dtype"):
                raise ValueError(f"{dataset} is not an array")
            dtype, size = stored.dtype.newbyteorder("="), stored.size
        table = Table(shape, dtype, path.parent / name, dataset)
    else:
        raise InputError(f"its data are stored as {storage}; save them as HDF or XML")
    if size != table.size or min(shape) < 0:
        raise ValueError(f"{size} numbers stand for an array of shape {shape}")
    return table


@contextmanager
def explaining_damage() -> Iterator[None]:
    try:
        yield
    except ParseError as error:
        raise InputError(f"it is truncated, or is not XML ({error})") from error
    except InputError:
        raise
    except OSError as error:
        raise InputError(error.strerror or str(error)) from error
    except (LookupError, ValueError) as error:
        raise InputError(f"it is damaged, or is not an unstructured mesh ({error})") from error


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py  # only now, so that solving alone never loads HDF5

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except FileNotFoundError as error:
        raise InputError(f"its data file {path.name} is not there for all ranks") from error
    except OSError as error:
        raise InputError(f"its data file {path.name} is truncated or damaged ({error})") from error
