"""From the elements that a file lists to a mesh: each cell once, and only the nodes in use.

Each rank has some of the points and of each block's rows, in the order of the ranks.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from ...meshes.arrays import MeshArrays, RegionArrays, are_sides
from ...meshes.exchange import (
    Numbers,
    compacted,
    distinct,
    even_starts,
    fetch,
    least_among_equals,
    row_starts,
)
from ...runtime.errors import InputError
from ...runtime.parallel import Array, anywhere, largest

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}

type Group = tuple[str | None, int | None]
# A piece of a mesh, and a sentence for each thing that bears on the problem and is not in it.
type Reading = tuple[MeshArrays, list[str]]


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind that belong to the same groups, each of them a name and a number.

    A row of `nodes` is in the order of the file format, which starts with the vertices.
    """

    cell_type: str
    nodes: Numbers
    groups: tuple[Group, ...] = ()

    @property
    def corners(self) -> Numbers:
        return self.nodes[:, : len(basix.topology(basix.CellType[self.cell_type])[0])]

    @property
    def vertices(self) -> Numbers:
        """The corners, sorted in each row."""
        return np.sort(self.corners, axis=1)


def cell_degree(cell_type: str, nodes: int) -> int:
    """The degree of the geometry of a cell with so many nodes."""
    if cell_type in ("prism", "pyramid"):
        raise InputError(f"it has {cell_type} cells; mesh it with only tetrahedra or hexahedra")
    for degree in range(1, 11):
        if (
            basix.polynomials.dim(basix.PolynomialType.legendre, basix.CellType[cell_type], degree)
            == nodes
        ):
            return degree
    raise InputError(
        f"its {cell_type} cells have {nodes} nodes, so they lack interior ones; "
        "in gmsh, set Mesh.SecondOrderIncomplete = 0"
    )


def top_dimension(comm: MPI.Comm, blocks: list[Block]) -> int:
    """The dimension of the cells, after checking that they are all of one kind."""
    dim = max((DIMENSIONS[block.cell_type] for block in blocks), default=0)
    if dim == 0:
        raise InputError("it has no cells: it is truncated, or was saved before meshing")
    counts: dict[tuple[str, int], int] = defaultdict(int)
    for block in blocks:
        if DIMENSIONS[block.cell_type] == dim:
            counts[block.cell_type, block.nodes.shape[1]] += len(block.nodes)
    if len(counts) > 1:
        kinds = ", ".join(
            f"{comm.allreduce(n)} of type {kind} ({size} nodes)"
            for (kind, size), n in counts.items()
        )
        raise InputError(f"it has mixed cell types: {kinds}; mesh it with one type")
    return dim


def check_nodes(comm: MPI.Comm, points: Array, blocks: list[Block]) -> None:
    count = comm.allreduce(len(points))
    if anywhere(comm, any(((b.nodes < 0) | (b.nodes >= count)).any() for b in blocks)):
        raise InputError("its elements refer to nodes that it does not define")


def facet_type(cell_type: str) -> str:
    return basix.cell.subentity_types(basix.CellType[cell_type])[-2][0].name


def combine(comm: MPI.Comm, points: Array, blocks: list[Block]) -> Reading:
    """The mesh of the blocks of the highest dimension, with the groups of cells and facets.

    The pieces make up the same whole on any number of ranks.
    """
    dim = top_dimension(comm, blocks)
    cell_blocks = [block for block in blocks if DIMENSIONS[block.cell_type] == dim]
    cell_type = cell_blocks[0].cell_type
    degree = cell_degree(cell_type, cell_blocks[0].nodes.shape[1])
    check_nodes(comm, points, blocks)
    cells, numbers = _each_cell_once(comm, cell_blocks)
    renumbered = compacted(comm, row_starts(comm, len(points)), cells)
    points = _flattened(comm, points[renumbered >= 0], dim)

    members: dict[tuple[int, Group], list[Numbers]] = defaultdict(list)
    for block, found in zip(cell_blocks, numbers, strict=True):
        for group in block.groups:
            members[dim, group].append(found[:, None])
    dropped: Counter[tuple[int, Group]] = Counter()
    for block in (b for b in blocks if b.groups and DIMENSIONS[b.cell_type] < dim):
        facets = fetch(comm, renumbered, block.vertices)
        facets = facets[(facets >= 0).all(axis=1) & (block.cell_type == facet_type(cell_type))]
        listed, kept = comm.allreduce(np.array([len(block.nodes), len(facets)]))
        for group in block.groups:
            dropped[DIMENSIONS[block.cell_type], group] += int(listed - kept)
            if kept:
                members[dim - 1, group].append(facets)
    limits = {dim: comm.allreduce(len(cells)), dim - 1: comm.allreduce(len(points))}
    regions = []
    for (region_dim, group), parts in members.items():
        rows = distinct(comm, np.concatenate(parts), limits[region_dim])
        regions.append(RegionArrays(region_dim, rows[:, 0] if region_dim == dim else rows, *group))
    regions.sort(key=lambda region: (-region.dim, region.number or 0, region.name or ""))
    cells = fetch(comm, renumbered, cells)
    arrays = MeshArrays(points, cells, cell_type, degree, regions=tuple(regions))
    return arrays, _losses(+dropped, dim)


def _each_cell_once(comm: MPI.Comm, blocks: list[Block]) -> tuple[Numbers, list[Numbers]]:
    """This rank's share of the cells, and the cell that each row of each block is.

    A file may list a cell once for each of its groups. The first time counts.
    """
    vertices = np.concatenate([block.vertices for block in blocks])
    if anywhere(comm, (vertices[:, 1:] == vertices[:, :-1]).any()):
        raise InputError("some of its cells have the same vertex twice")
    counts = np.array([len(block.nodes) for block in blocks])
    totals, ends, so_far = comm.allreduce(counts), np.cumsum(counts), np.empty_like(counts)
    MPI.Intracomm(comm).Scan(counts, so_far)
    shifts = np.cumsum(totals) - totals + so_far - ends
    places = np.arange(len(vertices)) + np.repeat(shifts, counts)
    first = least_among_equals(comm, vertices, places)
    del vertices
    numbers = fetch(comm, compacted(comm, even_starts(comm.size, totals.sum()), first), first)
    is_first = first == places
    listed = np.concatenate([block.nodes for block in blocks])[is_first]
    rows = np.column_stack([numbers[is_first], listed])
    return distinct(comm, rows, comm.allreduce(len(rows)))[:, 1:], np.split(numbers, ends[:-1])


def _losses(dropped: Counter[tuple[int, Group]], dim: int) -> list[str]:
    losses, ignored = [], defaultdict(list)
    for (group_dim, (name, number)), count in dropped.items():
        if group_dim == dim - 1:
            losses.append(
                f"{count} element(s) of its boundary {name or number!r} are ignored, because they "
                "are not sides of its cells"
            )
        elif name or number:  # Converters give 0 to the elements that are in no group.
            ignored["edges" if group_dim else "points"].append(repr(name or number))
    return losses + [
        f"its groups of {kind} ({', '.join(labels)}) are ignored, because only cells and facets "
        "can be regions"
        for kind, labels in ignored.items()
    ]


def check_facets(comm: MPI.Comm, piece: MeshArrays) -> None:
    """Refuse boundaries that cut across cells, which would otherwise lose those parts unnoticed."""
    regions = [region for region in piece.regions if region.dim < piece.dim]
    if not regions:
        return
    facets = np.concatenate([region.entities for region in regions])
    ends = np.cumsum([len(region.entities) for region in regions])
    parts = np.split(are_sides(comm, facets, piece.cells, piece.cell_type), ends[:-1])
    counts = comm.allreduce(np.array([((~part).sum(), len(part)) for part in parts]))
    for region, (strays, count) in zip(regions, counts, strict=True):
        if strays:
            raise InputError(
                f"its boundary {region.name or region.number!r} does not follow the sides of the "
                f"cells in {strays} of {count} elements; in gmsh, embed or "
                "fragment that part, so that the meshes match"
            )


def extents(comm: MPI.Comm, points: Array) -> Array:
    """The sides of the box around all ranks' points."""
    if anywhere(comm, not np.isfinite(points).all()):
        raise InputError("some of its coordinates are not finite numbers")
    return np.array([largest(comm, x) + largest(comm, -x) for x in points.astype(float).T])


def _flattened(comm: MPI.Comm, points: Array, dim: int) -> Array:
    """Drop the last coordinates where they are constant, as z is in a plane mesh."""
    extent = extents(comm, points)
    count = len(extent)
    while count > dim and extent[count - 1] <= 1e-12 * extent.max():
        count -= 1
    return np.ascontiguousarray(points[:, :count], dtype=np.float64)
