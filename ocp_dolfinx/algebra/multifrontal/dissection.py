"""Nested dissection of a matrix's graph, by planes through the places of its unknowns.

The tree is numbered as a heap: the root is node 1, and node k has the children 2k and 2k + 1.
"""

import numpy as np
import scipy.sparse
from dolfinx import fem
from scipy.sparse import csgraph

from ...fields.dofs import owned_size
from ...runtime.parallel import Array, Indices

_LEAF = 14  # unknowns; smaller leaves have less fill, but more overhead
_DEEPEST = 30


def dof_places(space: fem.FunctionSpace) -> Array:
    """The mean of the cells around each owned dof, for any element. It has a row for each axis."""
    geometry, dofs = space.mesh.geometry, space.dofmap.list
    counts, places = np.maximum(np.bincount(dofs.ravel()), 1), []
    for axis in geometry.x.T[: geometry.dim]:
        middles = axis[geometry.dofmaps[0]].mean(axis=1)
        places.append(np.bincount(dofs.ravel(), middles.repeat(dofs.shape[1])) / counts)
    return np.repeat(places, space.dofmap.index_map_bs, axis=1)[:, : owned_size(space)]


def dissect(first: Indices, second: Indices, places: Array, is_left_out: np.ndarray) -> Indices:
    """The node of each unknown, or 0 if it is left out. No edge then joins two branches."""
    nodes, is_open = (~is_left_out).astype(np.int64), ~is_left_out
    unknowns = np.flatnonzero(is_open)
    ranks = [_ranks(axis[unknowns]) for axis in places]
    parts = np.zeros(len(unknowns), np.int64)
    part_of, sides = np.zeros(len(nodes), np.int64), np.zeros(len(nodes), np.uint8)
    for _ in range(_DEEPEST):
        if not len(unknowns):
            break
        # Each part is halved along every axis, with a bit for each, and the best cut is taken.
        counts = np.bincount(parts)
        halves = [_above_median(axis, parts, counts) for axis in ranks]
        part_of[unknowns] = parts
        sides[unknowns] = sum(half.view(np.uint8) << bit for bit, half in enumerate(halves))
        crossed = np.flatnonzero(sides.take(first) != sides.take(second))
        ends = np.array([first[crossed], second[crossed]])
        ends = ends.compress(is_open[ends].all(axis=0), axis=1)
        homes, axes = part_of[ends[0]], sides[ends[0]] ^ sides[ends[1]]
        cuts = [np.bincount(homes, axes >> bit & 1, len(counts)) for bit in range(len(ranks))]
        uppers = np.array([np.bincount(parts, half) for half in halves])
        merits = uppers * (counts - uppers) / np.add(cuts, 1)
        is_split = (counts > _LEAF) & merits.any(axis=0)
        bits = ((1 << merits.argmax(axis=0)) * is_split).astype(np.uint8)

        is_cut = axes & bits[homes] > 0
        ends = ends.compress(is_cut, axis=1)
        is_open[unknowns] = is_split[parts]
        is_open[separator(*np.where(sides[ends[0]] & bits[homes[is_cut]], ends[::-1], ends))] = 0
        stays = is_open[unknowns]
        unknowns, parts, *ranks = (values[stays] for values in (unknowns, parts, *ranks))
        is_upper = sides[unknowns] & bits[parts] > 0
        nodes[unknowns] = 2 * nodes[unknowns] + is_upper
        parts = 2 * parts + is_upper
        parts = (np.cumsum(np.bincount(parts) > 0) - 1)[parts]
    return nodes


def separator(left: Indices, right: Indices) -> Indices:
    """The fewest unknowns that touch all edges between two sides, by König's theorem."""
    if not len(left):
        return left
    (lefts, i), (rights, j) = (np.unique(ends, return_inverse=True) for ends in (left, right))
    size = len(lefts)
    graph = scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), (size, len(rights)))
    partners = csgraph.maximum_bipartite_matching(graph, "row")
    # Paths start at unmatched lefts, go right by any edge, and come back by a matched one.
    unmatched = np.flatnonzero(~np.isin(np.arange(size), partners))
    steps = np.r_[i, np.full(len(unmatched), size)], np.r_[partners[j] % (size + 1), unmatched]
    paths = scipy.sparse.csr_array((np.ones(len(steps[0])), steps), (size + 1, size + 1))
    is_reached = np.zeros(size + 1, bool)
    is_reached[csgraph.breadth_first_order(paths, size, return_predecessors=False)] = True
    return np.r_[lefts[~is_reached[:size]], rights[np.bincount(j, is_reached[i]) > 0]]


def _ranks(axis: Array) -> Indices:
    """Places that differ by rounding only get the same rank."""
    order = np.argsort(axis)
    ranks = np.zeros(len(axis), np.int64)
    if len(axis):
        ranks[order[1:]] = np.cumsum(np.diff(axis[order]) > 1e-11 * np.ptp(axis))
    return ranks


def _above_median(ranks: Indices, parts: Indices, counts: Indices) -> np.ndarray:
    keys = (parts << 32) + ranks
    ordered, starts = np.sort(keys), np.cumsum(counts) - counts
    return keys >= np.maximum(ordered[starts + counts // 2], ordered[starts] + 1)[parts]
