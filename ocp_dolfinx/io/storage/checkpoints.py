"""The iterate of an unfinished run, from which any number of ranks can go on."""

import json
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from ...fields.series import Series
from ...meshes.domain import Domain
from ...runtime.errors import InputError
from ...runtime.limits import Folder, loading
from ..atomic import PathLike
from .archive import Format, reading, writing
from .entries import Entries, read_entries, read_mesh, write_entries

_FORMAT = Format("checkpoint", 3)


def write_checkpoint(
    path: PathLike, entries: Entries, metadata: dict[str, Any], *, with_mesh: bool = False
) -> None:
    """Replace the checkpoint atomically. Rank 0's metadata is stored, as JSON. Collective."""
    comm = next(entry for entry in entries.values() if isinstance(entry, Series)).space.mesh.comm
    with writing(comm, path, _FORMAT, overwrite=True) as archive:
        archive.on_root(lambda file: file.attrs.update(metadata=json.dumps(metadata)))
        write_entries(archive, entries, with_mesh=with_mesh)


def read_metadata(path: PathLike) -> dict[str, Any]:
    """Not collective."""
    with reading(MPI.COMM_SELF, path, _FORMAT) as archive:
        return archive.on_root(lambda file: json.loads(file.attrs["metadata"]))


def read_checkpoint(
    path: PathLike,
    spaces: Mapping[str, fem.FunctionSpace],
    memory_limit: float | None = None,
    scratch: Folder = None,
) -> dict[str, Any]:
    """All entries, on the mesh of `spaces`, which names those that must be there. Collective."""
    mesh = next(iter(spaces.values())).mesh
    with (
        loading(mesh.comm, path, memory_limit, scratch),
        reading(mesh.comm, path, _FORMAT) as archive,
    ):
        entries = read_entries(archive, mesh, spaces)
    if missing := [name for name in spaces if name not in entries]:
        raise InputError(f"{path} was written for another problem: it has no {missing[0]}")
    return entries


def read_domain(path: PathLike, comm: MPI.Comm) -> Domain:
    """The mesh and regions of a checkpoint that was written `with_mesh`. Collective."""
    with reading(comm, path, _FORMAT) as archive:
        return read_mesh(archive)[0]
