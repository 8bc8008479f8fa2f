"""A mesh as NumPy arrays, whole or in a piece a rank, and the ways to and from a `Domain`."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from ..runtime.parallel import Array, Indices
from .domain import Domain, Region, regions_of, with_regions
from .exchange import Numbers, each_once, is_among, look_up


@dataclass(frozen=True, eq=False)
class RegionArrays:
    """Cells, as row numbers of `MeshArrays.cells`, or facets, as one row of vertices each."""

    dim: int
    entities: Numbers
    name: str | None = None
    number: int | None = None


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """`points` has one column for each geometric dimension, and each of them is in some cell.

    `cells` has a row of point numbers for each cell, in DOLFINx's node order, so vertices come
    first. `cell_type` and `variant` are names of `basix.CellType` and `basix.LagrangeVariant`.

    A piece has some rows of each array, and the numbers in them are still those of the whole.
    The pieces of all ranks, one after the other, are the whole.
    """

    points: Array
    cells: Numbers
    cell_type: str
    degree: int = 1
    variant: str = "equispaced"
    regions: tuple[RegionArrays, ...] = ()

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(basix.topology(basix.CellType[self.cell_type])) - 1


def distribute(comm: MPI.Comm, arrays: MeshArrays | None) -> Domain:
    """Share rank 0's whole arrays out. Collective."""
    return from_pieces(comm, as_piece(comm, arrays))


def as_piece(comm: MPI.Comm, arrays: MeshArrays | None) -> MeshArrays:
    """Rank 0's whole arrays there, and an empty piece on the other ranks. Collective."""
    if comm.rank > 0:
        return comm.bcast(None)
    assert arrays is not None
    regions = tuple(replace(region, entities=region.entities[:0]) for region in arrays.regions)
    comm.bcast(replace(arrays, points=arrays.points[:0], cells=arrays.cells[:0], regions=regions))
    return arrays


def from_pieces(comm: MPI.Comm, piece: MeshArrays) -> Domain:
    """Partition the mesh evenly, with a layer of ghost cells across facets. Collective.

    Row i of the whole's cells becomes the cell whose `topology.original_cell_index` is i.
    """
    # Up to degree 2 the variants coincide, and the default one shares compiled forms.
    variant = basix.LagrangeVariant[piece.variant if piece.degree > 2 else "unset"]
    element = basix.ufl.element(
        "Lagrange", piece.cell_type, piece.degree, variant, shape=piece.points.shape[1:]
    )
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    mesh = dmesh.create_mesh(comm, piece.cells, element, piece.points, partitioner)
    return with_regions(mesh, _local_regions(mesh, piece.regions))


def to_piece(mesh: dmesh.Mesh) -> MeshArrays:
    """What this rank owns, numbered as the partition has it. Collective."""
    dim, geometry = mesh.topology.dim, mesh.geometry
    cell_map, node_map = mesh.topology.index_map(dim), geometry.index_map()
    nodes = node_map.local_to_global(np.arange(len(geometry.x), dtype=np.int32))

    def rows(region: Region) -> Numbers:
        if region.dim < dim:
            return facet_vertices(mesh, region.entities, nodes)
        return cell_map.local_to_global(region.entities)

    return _arrays_like(
        mesh,
        geometry.x[: node_map.size_local, : geometry.dim].copy(),
        nodes[geometry.dofmaps[0][: cell_map.size_local]],
        [RegionArrays(r.dim, rows(r), r.name, r.number) for r in regions_of(mesh)],
    )


def gather(mesh: dmesh.Mesh) -> MeshArrays | None:
    """The whole mesh on rank 0, its cells in the order of `cell_numbers`. Collective."""
    dim, geometry = mesh.topology.dim, mesh.geometry
    owned = mesh.topology.index_map(dim).size_local
    node_numbers, numbers = geometry.input_global_indices, cell_numbers(mesh)
    entities = [
        numbers[r.entities] if r.dim == dim else facet_vertices(mesh, r.entities, node_numbers)
        for r in regions_of(mesh)
    ]
    cells = node_numbers[geometry.dofmaps[0][:owned]]
    points = geometry.x[:, : geometry.dim]
    parts = mesh.comm.gather((numbers[:owned], cells, node_numbers, points, *entities))
    if parts is None:
        return None
    numbers, cells, node_numbers, points, *entities = map(np.concatenate, zip(*parts, strict=True))
    # Ghosts repeat nodes and entities, and either numbering may have gaps.
    node_numbers, first = np.unique(node_numbers, return_index=True)
    order = np.argsort(numbers)
    regions = []
    for region, found in zip(regions_of(mesh), entities, strict=True):
        known = numbers[order] if region.dim == dim else node_numbers
        found = np.searchsorted(known, np.unique(found, axis=0))
        regions.append(RegionArrays(region.dim, found, region.name, region.number))
    return _arrays_like(mesh, points[first], np.searchsorted(node_numbers, cells[order]), regions)


def _arrays_like(
    mesh: dmesh.Mesh, points: Array, cells: Numbers, regions: list[RegionArrays]
) -> MeshArrays:
    element = mesh.geometry.cmaps[0]
    cell_type, variant = mesh.topology.cell_type.name, basix.LagrangeVariant(element.variant).name
    return MeshArrays(points, cells, cell_type, element.degree, variant, tuple(regions))


def cell_numbers(mesh: dmesh.Mesh) -> Numbers:
    """The original index of each local cell, or its global one if there is none. Collective."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    try:
        return np.array(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:  # A submesh has no original cells.
        return index_map.local_to_global(local)


def facet_vertices(mesh: dmesh.Mesh, facets: Indices, node_numbers: Numbers) -> Numbers:
    """The numbers of the nodes at local facets' vertices, sorted in each row. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, 0)
    reference = basix.topology(mesh.basix_cell())
    corners = topology.connectivity(dim, 0).array.reshape(-1, len(reference[0]))
    vertex_map = topology.index_map(0)
    numbers = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int64)
    nodes = mesh.geometry.dofmaps[0][:, : len(reference[0])]
    numbers[corners] = node_numbers[nodes]
    vertices = topology.connectivity(dim - 1, 0).array.reshape(-1, len(reference[dim - 1][0]))
    return np.sort(numbers[vertices[facets]], axis=1)


def are_sides(
    comm: MPI.Comm, facets: Numbers, cells: Numbers, cell_type: str
) -> npt.NDArray[np.bool_]:
    """Whether each sorted row of vertices is a side of a cell on some rank. Collective."""
    sides = basix.topology(basix.CellType[cell_type])[-2]
    is_touched = _are_vertices_of(comm, cells, facets)
    near = [cells[is_touched[:, side].all(axis=1)][:, side] for side in sides]
    return is_among(comm, facets, np.sort(np.concatenate(near), axis=1))


def _are_vertices_of(comm: MPI.Comm, nodes: Numbers, facets: Numbers) -> npt.NDArray[np.bool_]:
    """Few are, so this spares comparing most facets of a mesh."""
    own = each_once(nodes)
    return np.isin(nodes, own[is_among(comm, own[:, None], each_once(facets)[:, None])])


def _local_regions(mesh: dmesh.Mesh, regions: tuple[RegionArrays, ...]) -> list[Region]:
    members: dict[int, Indices] = {}
    for dim in sorted({region.dim for region in regions}):
        chosen = [index for index, region in enumerate(regions) if region.dim == dim]
        keys = np.concatenate([regions[index].entities for index in chosen]).astype(np.int64)
        keys = np.sort(keys if keys.ndim == 2 else keys[:, None], axis=1)
        labels = np.repeat(chosen, [len(regions[index].entities) for index in chosen])
        candidates, rows = _candidates(mesh, dim, keys)
        pairs = look_up(mesh.comm, keys, labels, rows)
        for index in chosen:
            members[index] = each_once(candidates[pairs[pairs[:, 1] == index, 0]])
    return [Region(r.dim, members[index], r.name, r.number) for index, r in enumerate(regions)]


def _candidates(mesh: dmesh.Mesh, dim: int, keys: Numbers) -> tuple[Indices, Numbers]:
    """The local cells or facets that may be among some rank's keys, and their own keys."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    if dim == mesh.topology.dim:
        return entities, cell_numbers(mesh)[:, None]
    rows = facet_vertices(mesh, entities, mesh.geometry.input_global_indices)
    is_near = _are_vertices_of(mesh.comm, rows, keys).all(axis=1)
    return entities[is_near], rows[is_near]
