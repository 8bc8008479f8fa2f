"""Facet tags from a second XDMF file, whose points may be numbered and pruned in their own way.

Whatever takes a communicator is collective.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ...meshes.arrays import are_sides
from ...meshes.exchange import Numbers, Rows, compacted, fetch, row_starts
from ...runtime.errors import InputError
from ...runtime.parallel import Array, anywhere, largest
from .blocks import DIMENSIONS, Block, check_nodes, extents, facet_type
from .xdmf import Contents, Tags, in_dolfinx_order

_FOREIGN = "it does not belong to that mesh"
# Of the mesh's extent: enough for coordinates that were written with six digits.
_LEEWAY = 1e-5


def facet_tags(
    comm: MPI.Comm, points: Rows, cells: Block, second: Contents
) -> tuple[list[Tags], list[str]]:
    """The second file's tags in the numbering of the mesh's points, and what is left out."""
    wanted = facet_type(cells.cell_type)
    tags = [t for t in second.tags if anywhere(comm, len(t.values))]
    ignored = {t.block.cell_type for t in tags} - {wanted}
    if not (tags := [t for t in tags if t.block.cell_type == wanted]):
        kinds = " and ".join(sorted(ignored))
        has = f"only elements of type {kinds} have" if kinds else "none of its elements has"
        raise InputError(
            f"{has} whole numbers as cell data, but the facets of that mesh are of type {wanted}"
        )
    if others := sorted(kind for kind in ignored if DIMENSIONS[kind] == DIMENSIONS[wanted]):
        raise InputError(f"{_FOREIGN}, which has no facets of type {others[0]}")
    facets = np.concatenate([t.block.vertices for t in tags])
    if second.points is not None:
        check_nodes(comm, second.points, [t.block for t in tags])
        own, places = np.unique(facets, return_inverse=True)
        numbers = _same_points(comm, points, cells, own, fetch(comm, second.points, own))
        facets = np.sort(numbers[places].reshape(facets.shape), axis=1)
    corners = in_dolfinx_order(cells.cell_type, cells.corners)
    if strays := comm.allreduce(int((~are_sides(comm, facets, corners, cells.cell_type)).sum())):
        raise InputError(
            f"{_FOREIGN}: {strays} of its {comm.allreduce(len(facets))} facets are not sides of "
            "the cells; write both files from the same mesh"
        )
    parts = np.split(facets, np.cumsum([len(t.values) for t in tags])[:-1])
    tags = [t._replace(block=replace(t.block, nodes=p)) for t, p in zip(tags, parts, strict=True)]
    losses = [f"its tags on elements of type {kind} are ignored" for kind in sorted(ignored)]
    return tags, [f"{loss}, because those are not facets" for loss in losses]


def _same_points(comm: MPI.Comm, points: Rows, cells: Block, numbers: Numbers, x: Rows) -> Numbers:
    """The mesh's numbers for the points `x`, which have these numbers in the second file."""
    precision = max(np.finfo(np.result_type(a.dtype, np.float32)).eps for a in (points, x))
    dim, starts = min(points.shape[1], x.shape[1]), row_starts(comm, len(points))
    points, x = points[:, :dim].astype(float), x[:, :dim].astype(float)
    extents(comm, x)  # refuses what is not finite
    rounding = 8 * float(precision) * largest(comm, np.abs(x))
    # Equal numbers come first, as only they tell the two sides of a crack apart.
    if not anywhere(comm, (numbers >= starts[-1]).any()):
        is_same = np.abs(fetch(comm, points, numbers) - x) <= rounding
        if not anywhere(comm, not is_same.all()):
            return numbers
    used = np.flatnonzero(compacted(comm, starts, cells.corners) >= 0)
    reach = rounding + _LEEWAY * extents(comm, points[used]).max()
    gaps, found = _two_nearest(comm, points[used], used + starts[comm.rank], x, reach)
    if place := _first(comm, x[np.isinf(gaps[:, 0])]):
        raise InputError(
            f"{_FOREIGN}, which has no vertex at {place}; write both files from the same mesh"
        )
    if place := _first(comm, x[gaps[:, 1] <= 2 * gaps[:, 0]]):
        raise InputError(
            f"its point {place} could be any of several vertices of that mesh; write both files "
            "with the same points in the same order"
        )
    return found


def _two_nearest(
    comm: MPI.Comm, points: Array, numbers: Numbers, x: Array, reach: float
) -> tuple[Array, Numbers]:
    """The distances to the two nearest points within reach, and the nearest one's number.

    The points stay where they are, and the questions go once round the ranks.
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    tree, numbers = KDTree(points), np.append(numbers, -1)
    gaps, found = np.full((len(x), 2), np.inf), np.full(len(x), -1)
    ring = comm.Dup()  # keeps these messages apart from the caller's
    for _ in range(comm.size):
        distances, nearest = tree.query(x, k=2, distance_upper_bound=reach)
        found = np.where(distances[:, 0] < gaps[:, 0], numbers[nearest[:, 0]], found)
        gaps = np.sort(np.hstack([gaps, distances]), axis=1)[:, :2]
        after, before = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size
        x, gaps, found = ring.sendrecv((x, gaps, found), after, source=before)
    ring.Free()
    return gaps, found


def _first(comm: MPI.Comm, x: Array) -> str:
    """The least of all ranks' points as text, or nothing if there is none."""
    offers = comm.allreduce(x[np.lexsort(x.T[::-1])[:1]].tolist())
    return f"({', '.join(f'{value:.8g}' for value in min(offers))})" if offers else ""
