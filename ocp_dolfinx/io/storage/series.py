"""Spaces and series in an archive, written by some number of ranks and read by any other.

Values are stored in the writer's numbering, with its dofs for each cell. A reader finds its cells
by their original numbers. Values travel a few time steps at a time, to bound the memory. Of a
series on a part of the mesh, only the `columns` there are stored.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ...fields.cell_dofs import cell_dofs, from_reference, orientations, to_reference
from ...fields.compact_rows import CompactRows, Rows
from ...fields.dofs import owned_size
from ...fields.series import Series
from ...meshes.arrays import Numbers, cell_numbers
from ...runtime.errors import InputError
from ...runtime.parallel import Array, anywhere
from ...runtime.scratch import empty
from .archive import Archive, put
from .elements import describe, in_words

_VALUES_PER_BATCH = 2**18
_VALUES_PER_CHUNK = 2**15


def write_space(archive: Archive, name: str, space: fem.FunctionSpace) -> None:
    """Collective."""
    mesh, dofmap = space.mesh, space.dofmap
    element = json.dumps(describe(space.ufl_element()))
    blocks, within = np.divmod(cell_dofs(space), dofmap.index_map_bs)
    numbers = dofmap.index_map.local_to_global(blocks.ravel()).reshape(blocks.shape)
    columns = (
        cell_numbers(mesh),
        numbers * dofmap.index_map_bs + within,
        orientations(space),
        _fingerprints(mesh),
    )
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    parts = archive.comm.gather([column[:owned] for column in columns])

    def write(file: Any, parts: list[list[Any]]) -> None:
        cells, *arrays = map(np.concatenate, zip(*parts, strict=True))
        group, order = file.create_group(name), np.argsort(cells)
        group.attrs.update(element=element, cell_type=mesh.topology.cell_type.name)
        for key, array in zip(("dofs", "orientations", "fingerprints"), arrays, strict=True):
            put(group, key, array[order])

    archive.on_root(write, parts)


def write_series(archive: Archive, name: str, series: Series, space_name: str) -> None:
    """Store a series whose space `write_space` has stored as `space_name`. Collective."""
    index_map, block = series.space.dofmap.index_map, series.space.dofmap.index_map_bs
    size, values, owned = index_map.size_global * block, series._rows, owned_size(series.space)
    columns = None
    # Some ranks may have expanded theirs, and then changed them.
    if not anywhere(archive.comm, not isinstance(values, CompactRows)):
        assert isinstance(values, CompactRows)
        own = values.columns[values.columns < owned]
        parts = archive.comm.allgather(own + index_map.local_range[0] * block)
        columns = np.concatenate(parts).astype(np.int64)
        size, values, owned = len(columns), values.kept, len(own)

    def create(file: Any) -> Any:
        group = file.create_group(name)
        group.attrs.update(name=series.name, space=space_name)
        if series._theta is not None:
            group.attrs["theta"] = series._theta
        put(group, "times", np.asarray(series.times, dtype=float))
        put(group, "weights", np.asarray(series.weights, dtype=float))
        if columns is not None:
            put(group, "columns", columns)
        rows = np.clip(_VALUES_PER_CHUNK // size, 1, len(series))
        chunks = (rows, min(size, _VALUES_PER_BATCH))
        shape = (len(series), size)
        return group.create_dataset("values", shape, float, chunks=chunks, fletcher32=True)

    def write(_: Any, rows: slice, parts: list[Array]) -> None:
        dataset[rows] = np.hstack(parts)

    dataset = archive.on_root(create)
    for rows in _batches(len(series), size):
        archive.on_root(write, rows, archive.comm.gather(np.asarray(values[rows][:, :owned])))


def read_values(archive: Archive, name: str, space: fem.FunctionSpace) -> Rows:
    """`Series.values` for a space equal to the stored one. Collective."""
    comm, dofs, turned = archive.comm, cell_dofs(space), orientations(space)
    stored_dofs, stored_turned = _stored_cells(archive, name, space)
    count, size = archive.share(lambda file: file[name]["values"].shape)
    index_map = space.dofmap.index_map
    width = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs

    sources = np.arange(width)  # stands for a real element on a rank with no cells
    sources[dofs] = stored_dofs
    changed = np.flatnonzero(stored_turned != turned)
    kept, extra = np.arange(width), stored_dofs[changed].ravel()
    columns = archive.share(lambda file: _stored_columns(file[name]))
    if columns is not None:
        # The dofs of a cell that is turned otherwise may mix.
        mixed = changed[np.isin(stored_dofs[changed], columns).any(axis=1)]
        kept = np.union1d(np.flatnonzero(np.isin(sources, columns)), dofs[mixed])
        changed, extra = mixed, stored_dofs[mixed].ravel()
    numbers = np.concatenate([sources[kept], extra])
    if columns is not None:  # What is not stored is in a last column of zeros.
        numbers = np.where(np.isin(numbers, columns), np.searchsorted(columns, numbers), size)
    wanted, places = comm.gather(numbers), np.searchsorted(kept, dofs[changed])

    def read(file: Any, rows: slice, wanted: list[Numbers]) -> list[Array]:
        batch = file[name]["values"][rows]
        batch = batch if columns is None else np.pad(batch, ((0, 0), (0, 1)))
        return [batch[:, theirs] for theirs in wanted]

    values = empty((count, len(kept)))
    for rows in _batches(count, size):
        batch = comm.scatter(archive.on_root(read, rows, wanted))
        values[rows] = batch[:, : len(kept)]
        if changed.size:
            by_cell = batch[:, len(kept) :].T.reshape(len(changed), dofs.shape[1], -1).copy()
            to_reference(space, by_cell, stored_turned[changed])
            from_reference(space, by_cell, turned[changed])
            values[rows, places] = by_cell.transpose(2, 0, 1)
    return values if columns is None else CompactRows(values, kept, width)


def _stored_columns(group: Any) -> Numbers | None:
    return group["columns"][()] if "columns" in group else None


def _stored_cells(archive: Archive, name: str, space: fem.FunctionSpace) -> tuple[Any, Any]:
    """The writer's dofs and orientations for this rank's cells, once the space is found equal."""
    comm, mesh, element = archive.comm, space.mesh, describe(space.ufl_element())
    other_mesh = f"{archive.path} was written for another mesh"

    def read(file: Any, numbers: list[Numbers]) -> list[list[Any]]:
        group = file[file[name].attrs["space"]]
        known, stored = np.unique(np.concatenate(numbers)), json.loads(group.attrs["element"])
        theirs = f"{len(group['dofs'])} {group.attrs['cell_type']} cells"
        ours = f"{len(known)} {mesh.topology.cell_type.name} cells"
        if theirs != ours:
            raise InputError(f"{other_mesh}: it has {theirs}, not {ours}")
        if stored != element:
            theirs, ours = in_words(stored), in_words(element)
            detail = f"not {ours}" if theirs != ours else "in another variant"
            raise InputError(f"{archive.path} was written for another element: {theirs}, {detail}")
        arrays = [group[key][()] for key in ("dofs", "orientations", "fingerprints")]
        return [[array[np.searchsorted(known, mine)] for array in arrays] for mine in numbers]

    dofs, turned, stored = comm.scatter(archive.on_root(read, comm.gather(cell_numbers(mesh))))
    tolerance = 1e-12 * np.abs(mesh.geometry.x).max(initial=0) * mesh.geometry.dofmaps[0].shape[1]
    if anywhere(comm, (np.abs(stored - _fingerprints(mesh)) > tolerance).any()):
        raise InputError(f"{other_mesh}: its cells lie elsewhere or are numbered otherwise")
    return dofs, turned


def _fingerprints(mesh: dmesh.Mesh) -> Array:
    """A number for each cell that changes if its nodes move or swap. Part of the file format."""
    nodes = mesh.geometry.dofmaps[0]
    weights = np.cos(np.arange(1, 3 * nodes.shape[1] + 1) ** 2).reshape(-1, 3)
    return np.sum(
        [(mesh.geometry.x @ w)[node] for w, node in zip(weights, nodes.T, strict=True)], 0
    )


def _batches(count: int, size: int) -> Iterator[slice]:
    rows = max(1, _VALUES_PER_BATCH // size)
    return (slice(start, min(start + rows, count)) for start in range(0, count, rows))
