"""Local refinement that keeps a mesh's regions, and carrying fields over to the new mesh."""

from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError
from ..runtime.parallel import Indices, together
from .arrays import MeshArrays, cell_numbers, distribute, from_pieces, gather, to_piece
from .domain import Domain, Region, as_domain, with_regions

# Up to this many cells one rank refines, which keeps the partition out of the result.
MOST_CELLS_ON_ONE_RANK = 100_000


class Refined(NamedTuple):
    """A refined mesh's vertices. Either rank 0 holds it whole, or each rank holds a piece."""

    nodes: int
    whole: Domain | None
    piece: MeshArrays | None = None


def node_count(mesh: dmesh.Mesh) -> int:
    return int(mesh.topology.index_map(0).size_global)


def check_refinable(mesh: dmesh.Mesh) -> None:
    """Raise InputError if a `Refiner` cannot handle the mesh."""
    cell_type = mesh.topology.cell_type.name
    if cell_type not in ("interval", "triangle", "tetrahedron"):
        raise InputError(
            f"{cell_type} cells cannot be refined locally, because that leaves hanging nodes; "
            "use triangles or tetrahedra"
        )
    if mesh.geometry.cmaps[0].degree > 1:
        raise InputError(
            "curved cells cannot be refined locally, because the new cells would be straight and "
            "change the domain; use a mesh of first order"
        )


class Refiner:
    """Halves the edges of marked cells, and enough others to keep conformity. Collective.

    Marking all cells refines uniformly. Rank 0 refines a small mesh, and each rank its own part of
    a large one. The result is then shared out anew, so it is balanced.
    """

    def __init__(self, mesh: dmesh.Mesh) -> None:
        check_refinable(mesh)
        self._comm, self._numbers = mesh.comm, cell_numbers(mesh)
        count = mesh.topology.index_map(mesh.topology.dim).size_global
        self._in_pieces = self._comm.size > 1 and count > MOST_CELLS_ON_ONE_RANK
        self._coarse: Domain | None = as_domain(mesh)
        if self._comm.size > 1 and not self._in_pieces:
            arrays = gather(mesh)
            self._coarse = None if arrays is None else distribute(MPI.COMM_SELF, arrays)

    def attempt(self, cells: npt.ArrayLike) -> Refined:
        """Refine these local cells, without sharing the result out yet."""
        marked, fine = np.zeros(len(self._numbers), dtype=bool), None
        with together(self._comm):
            marked[np.asarray(cells, dtype=np.int64)] = True
        if self._in_pieces and self._coarse is not None:
            unshared = _refine_in_place(self._coarse, np.flatnonzero(marked))
            return Refined(node_count(unshared), None, to_piece(unshared))
        parts = self._comm.gather((self._numbers, marked))
        with together(self._comm):
            if parts is not None and self._coarse is not None:
                if len(parts) > 1:
                    numbers, marked = map(np.concatenate, zip(*parts, strict=True))
                    rows = np.unique(numbers, return_inverse=True)[1][marked]
                    marked = np.isin(cell_numbers(self._coarse), rows)
                fine = _refine_in_place(self._coarse, np.flatnonzero(marked))
        return Refined(self._comm.bcast(fine and node_count(fine)), fine)

    def share(self, refined: Refined) -> Domain:
        if refined.piece is not None:
            return from_pieces(self._comm, refined.piece)
        if self._comm.size == 1 and refined.whole is not None:
            return refined.whole
        return distribute(self._comm, refined.whole and gather(refined.whole))


def _refine_in_place(coarse: Domain, cells: Indices) -> Domain:
    """Each new cell stays on its parent's rank, as the parent maps need, and none is a ghost."""
    topology, dim = coarse.topology, coarse.topology.dim
    topology.create_connectivity(dim, 1)
    edges = dmesh.compute_incident_entities(topology, cells.astype(np.int32), dim, 1)
    has_facets = any(region.dim < dim for region in coarse.regions)
    options = dmesh.RefinementOption
    option = options.parent_cell_and_facet if has_facets and dim > 1 else options.parent_cell
    fine, parent_cells, sides = dmesh.refine(coarse, edges, None, option)
    # The maps are in the order in which the cells were made. `transfer_meshtag` would read them,
    # but it rejects a coarse mesh with ghosts.
    made = cell_numbers(fine) - fine.topology.index_map(dim).local_range[0]
    parents = {dim: parent_cells[made]}
    if has_facets:
        sides = sides.reshape(-1, dim + 1)[made] if dim > 1 else _ends(coarse, fine, parents[dim])
        parents[dim - 1] = _parent_facets(coarse, fine, parents[dim], sides)

    def children(region: Region) -> Region:
        found = np.flatnonzero(np.isin(parents[region.dim], region.entities))
        return replace(region, entities=found.astype(np.int32))

    return with_regions(fine, map(children, coarse.regions))


def _parent_facets(coarse: Domain, fine: dmesh.Mesh, parents: Indices, sides: Indices) -> Indices:
    """The old facet that each new one lies in, or -1. `sides` are those of each cell's parent."""
    dim = coarse.topology.dim
    for mesh in (coarse, fine):
        mesh.topology.create_connectivity(dim, dim - 1)
    old, new = (
        mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        for mesh in (coarse, fine)
    )
    found = np.full(new.max(initial=-1) + 1, -1, dtype=np.int32)
    found[new] = np.where(sides < 0, -1, old[parents[:, None], sides])
    return found


def _ends(coarse: Domain, fine: dmesh.Mesh, parents: Indices) -> Indices:
    """DOLFINx gives no parent facets for intervals, but their vertices stay where they are."""
    old = coarse.geometry.x[coarse.geometry.dofmaps[0][parents]]
    new = fine.geometry.x[fine.geometry.dofmaps[0]]
    is_same = (new[:, :, None] == old[:, None]).all(axis=3)
    return np.where(is_same.any(axis=2), is_same.argmax(axis=2), -1)
