"""Where each number of a multifrontal factorisation goes. This depends on the pattern only.

Each node of a dissection has a dense front: its own unknowns, and then its border, the unknowns of
higher nodes that it or its descendants touch. Fronts of one depth and like size are padded to one
shape, so that NumPy treats a whole batch in one call.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ...runtime.parallel import Indices

_SIZE_STEP = 1.15  # the fronts of a batch differ by at most this factor
_BATCH_ENTRIES = 100_000  # so that a batch stays in the cache


@dataclass(eq=False)
class Batch:
    """`unknowns` has a row for each front, with -1 for padding. The first `own` are its own.

    Entry (i, j) of the border of front k is added to entry `rows[k, i] + columns[k, j]` of the
    level above.
    """

    own: int
    unknowns: Indices
    rows: Indices = field(init=False)
    columns: Indices = field(init=False)

    @property
    def size(self) -> int:
        return self.unknowns.size * self.unknowns.shape[1]

    @property
    def own_unknowns(self) -> Indices:
        return self.unknowns[:, : self.own]

    @property
    def borders(self) -> Indices:
        return self.unknowns[:, self.own :]


@dataclass(eq=False)
class Level:
    """The fronts of one depth share an array. The matrix's entries `sources` go to `targets`."""

    batches: list[Batch]
    sources: Indices
    targets: Indices

    @property
    def size(self) -> int:
        return sum(batch.size for batch in self.batches)


def plan_levels(rows: Indices, columns: Indices, nodes: Indices) -> list[Level]:
    """From the deepest to that of node 0, for a matrix with entries at these rows and columns."""
    depths = np.frexp(nodes)[1].astype(np.int8)
    row_depths, column_depths = depths.take(rows), depths.take(columns)
    entry_depths = np.maximum(row_depths, column_depths)
    where = np.empty(len(nodes), np.int64)
    # A key is a node in its upper half, and an unknown of its front in its lower.
    handed_up = np.empty(0, np.int64)
    levels: list[Level] = []
    below: list[tuple[Batch, Indices]] = []
    for depth in range(depths.max(initial=0), -1, -1):
        own, sources = np.flatnonzero(depths == depth), np.flatnonzero(entry_depths == depth)
        ends = np.array([rows[sources], columns[sources]])
        is_higher = depths.take(ends) < depth
        reached = (nodes[ends[::-1][is_higher]] << 32) + ends[is_higher]
        pieces = (nodes[own] << 32) + own, reached, handed_up
        keys, found = np.unique(np.concatenate(pieces), return_inverse=True)
        where[own], at_reached, at_handed = np.split(found, np.cumsum([len(own), len(reached)]))
        unknowns = keys & 0xFFFFFFFF
        is_own = depths[unknowns] == depth
        starts, offsets, members = _lay_out(keys >> 32, is_own)
        at = where.take(ends)
        at[is_higher] = at_reached
        for batch, border in below:  # padding adds zeros, so it may go anywhere
            batch.rows, batch.columns = (
                _compact(part[at_handed[border]] * (border >= 0)) for part in (starts, offsets)
            )
        handed_up = ((keys >> 33 << 32) + unknowns)[~is_own]
        numbers, unknowns = np.r_[np.cumsum(~is_own) - 1, -1], _compact(np.r_[unknowns, -1])
        below = [(Batch(count, unknowns[m]), numbers[m[:, count:]]) for count, m in members]
        targets = _compact(starts[at[0]] + offsets[at[1]])
        levels.append(Level([batch for batch, _ in below], _compact(sources), targets))
    return levels


def _lay_out(
    nodes: Indices, is_own: np.ndarray
) -> tuple[Indices, Indices, list[tuple[int, Indices]]]:
    """For sorted keys: where the row of each starts in its level, and its column.

    Also each batch's count of own unknowns, and its keys' numbers, with -1 for padding.
    """
    is_first = np.diff(nodes, prepend=-1) > 0
    firsts, fronts = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    owns = np.bincount(fronts[is_own], minlength=len(firsts))
    borders = np.bincount(fronts) - owns
    padded, widths, bases, beginnings = np.zeros((4, len(firsts)), np.int64)
    entries, count, shapes = 0, 0, []
    for group in _groups(owns, borders):
        padded[group] = own = int(owns[group].max())
        widths[group] = width = own + int(borders[group].max())
        bases[group] = entries + width**2 * np.arange(len(group))
        beginnings[group] = count + width * np.arange(len(group))
        shapes.append((own, slice(count, count + width * len(group)), width))
        entries, count = entries + width**2 * len(group), count + width * len(group)
    owns_before = np.cumsum(is_own) - is_own
    owns_before -= owns_before[firsts][fronts]
    borders_before = np.arange(len(fronts)) - firsts[fronts] - owns_before
    offsets = np.where(is_own, owns_before, padded[fronts] + borders_before)
    numbers = np.full(count, -1)
    numbers[beginnings[fronts] + offsets] = np.arange(len(fronts))
    members = [(own, numbers[span].reshape(-1, width)) for own, span, width in shapes]
    return bases[fronts] + offsets * widths[fronts], offsets, members


def _groups(owns: Indices, borders: Indices) -> Iterable[Indices]:
    """The fronts of each batch."""
    kinds = np.ceil(np.log([owns + 1, borders + 1]) / np.log(_SIZE_STEP))
    order = np.lexsort((borders, owns, *kinds))
    changes = np.flatnonzero(np.diff(kinds[:, order], prepend=-1).any(axis=0))
    for start, stop in pairwise([*changes, len(order)]):
        most = max(1, _BATCH_ENTRIES // int(owns[order[start]] + borders[order[start]]) ** 2)
        yield from (order[first : min(first + most, stop)] for first in range(start, stop, most))


def _compact(indices: Indices) -> Indices:
    return indices.astype(np.int32) if indices.max(initial=0) < 2**30 else indices
