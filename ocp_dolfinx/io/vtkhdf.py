"""A time series on a fixed grid in VTK's HDF5 format, written by all ranks at once.

Several ranks write a file each, which needs no parallel HDF5. Virtual datasets in the main file
join these pieces into one grid.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, together
from .atomic import reporting
from .hdf5 import new_hdf5

type Layout = dict[str, tuple[tuple[int, ...], Any]]


@dataclass(frozen=True, eq=False)
class Piece:
    """A rank's cells. `arrays["PointData" or "CellData", name](step)` gives values at one time."""

    points: Array
    cells: np.ndarray
    cell_type: int
    arrays: Mapping[tuple[str, str], Callable[[int], Array]]


def write_vtkhdf(comm: MPI.Comm, path: Path, piece: Piece, times: Array, note: str) -> None:
    """There must be no file at `path` yet, as it would show the new pieces. Collective."""
    counts = np.array(comm.allgather((len(piece.points), len(piece.cells), piece.cells.size)))
    start, folder = counts[: comm.rank].sum(axis=0), path.with_suffix(".pieces")
    layout: Layout = {}
    with together(comm), reporting(path):
        if comm.size > 1:
            with new_hdf5(folder / f"{comm.rank}.h5") as file:
                layout = _write_piece(file, piece, len(times), start, is_first=comm.rank == 0)
    layouts = comm.gather(layout)
    with together(comm), reporting(path):
        if layouts is not None:
            with new_hdf5(path) as file:
                root, file.attrs["exported"] = file.create_group("VTKHDF"), note
                if comm.size > 1:
                    _join(root, layouts, folder.name, len(times))
                else:
                    _write_piece(root, piece, len(times), start, is_first=True)
                _write_outline(root, counts.sum(axis=0), times)


def read_note(path: Path) -> str | None:
    """What `write_vtkhdf` was given; None if this is no such time series. Not collective."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            return str(file.attrs.get("exported", "")) if "VTKHDF/Steps" in file else None
    except OSError:
        return None


def remove_vtkhdf(path: Path) -> None:
    """Remove a main file and its pieces, if there are any. Not collective."""
    path.unlink(missing_ok=True)
    folder = path.with_suffix(".pieces")
    for earlier in folder.glob("*.h5"):
        if earlier.stem.isdecimal():
            earlier.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def _write_piece(group: Any, piece: Piece, steps: int, start: Any, *, is_first: bool) -> Layout:
    count, width = piece.cells.shape
    grid = {
        "Points": piece.points,
        "Connectivity": start[0] + piece.cells.ravel().astype(np.int64),
        "Offsets": start[2] + width * np.arange(0 if is_first else 1, count + 1, dtype=np.int64),
        "Types": np.full(count, piece.cell_type, dtype=np.uint8),
    }
    datasets = {key: group.create_dataset(key, data=array) for key, array in grid.items()}
    for (kind, name), evaluate in piece.arrays.items():
        key = f"{kind}/{name.replace('/', '_').replace('.', '_')}"  # VTK forbids these two.
        for step in range(steps):
            values = evaluate(step)
            values = values[:, 0] if values.shape[1] == 1 else values
            if step == 0:
                shape = (steps * len(values), *values.shape[1:])
                datasets[key] = group.create_dataset(key, shape, float)
            datasets[key][step * len(values) : (step + 1) * len(values)] = values
    return {key: (dataset.shape, dataset.dtype) for key, dataset in datasets.items()}


def _join(root: Any, layouts: list[Layout], folder: str, steps: int) -> None:
    """Within each time step, the ranks' values follow one another."""
    from h5py import h5d, h5p, h5s, h5t

    for key, (shape, dtype) in layouts[0].items():
        repeats = steps if "/" in key else 1
        sizes = [layout[key][0][0] // repeats for layout in layouts]
        rest, ones = shape[1:], (1,) * len(shape[1:])
        whole = h5s.create_simple((repeats * sum(sizes), *rest))
        properties = h5p.create(h5p.DATASET_CREATE)
        if dtype.kind == "f":  # A lost piece must not read as zeros.
            properties.set_fill_value(np.array(np.nan))
        for rank in np.flatnonzero(sizes):
            corner = (sum(sizes[:rank]), *(0 for _ in rest))
            whole.select_hyperslab(
                corner, (repeats, *ones), stride=(sum(sizes), *rest), block=(sizes[rank], *rest)
            )
            source = h5s.create_simple(layouts[rank][key][0])
            escaped = key.replace("%", "%%").encode()  # HDF5 reads it as a pattern.
            properties.set_virtual(whole, f"{folder}/{rank}.h5".encode(), escaped, source)
        kind, _, name = key.rpartition("/")
        parent = root.require_group(kind) if kind else root
        h5d.create(parent.id, name.encode(), h5t.py_create(dtype), whole, dcpl=properties)


def _write_outline(root: Any, totals: Any, times: Array) -> None:
    root.attrs["Version"] = (2, 0)
    root.attrs["Type"] = np.bytes_("UnstructuredGrid")
    for name, total in zip(("Points", "Cells", "ConnectivityIds"), totals, strict=True):
        root[f"NumberOf{name}"] = [total]
    steps, count = root.create_group("Steps"), len(times)
    steps.attrs["NSteps"] = count
    steps["Values"] = np.asarray(times, dtype=float)
    steps["NumberOfParts"] = np.ones(count, dtype=np.int64)
    for name in ("Part", "Point"):
        steps[f"{name}Offsets"] = np.zeros(count, dtype=np.int64)
    for name in ("Cell", "ConnectivityId"):
        steps[f"{name}Offsets"] = np.zeros((count, 1), dtype=np.int64)
    for kind, size in (("PointData", totals[0]), ("CellData", totals[1])):
        for name in root.get(kind, ()):
            steps[f"{kind}Offsets/{name}"] = size * np.arange(count, dtype=np.int64)
