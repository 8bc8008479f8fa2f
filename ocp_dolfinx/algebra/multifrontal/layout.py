"""The order of elimination and the patterns of the factors, which factorisations share."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...runtime.parallel import Array, Indices
from .fronts import Batch, Level


class Pattern(NamedTuple):
    """Of a sparse matrix by rows."""

    starts: Indices
    columns: Indices
    width: int

    def matrix(self, entries: Array) -> PETSc.Mat:
        """It copies no array."""
        shape, arrays = (len(self.starts) - 1, self.width), (self.starts, self.columns, entries)
        matrix = PETSc.Mat().createAIJWithArrays(shape, arrays, comm=PETSc.COMM_SELF)
        matrix.setOption(PETSc.Mat.Option.USE_INODES, False)  # several rows at once are slower
        return matrix


class Layout:
    """`slots` has each unknown's place in the order, in which the levels start at `bounds`.

    The `patterns` of a level are those of its own rows: in its own columns, and in the later ones.
    """

    def __init__(self, levels: list[Level], size: int) -> None:
        self.levels, self.bounds, done = levels, [0], 0
        self.slots = np.full(size + 1, size)  # padding comes last
        for level in levels:
            for batch in level.batches:
                own = batch.own_unknowns[batch.own_unknowns >= 0]
                self.slots[own] = done + np.arange(len(own))
                done += len(own)
            self.bounds.append(done)
        self.patterns = [
            (self._pattern(level, True, start, stop), self._pattern(level, False, stop, size))
            for level, start, stop in zip(levels[:-1], self.bounds, self.bounds[1:], strict=False)
        ]

    def _pattern(self, level: Level, is_own: bool, start: int, stop: int) -> Pattern:
        columns, counts = [np.empty(0, PETSc.IntType)], [np.zeros(1, int)]
        for batch in level.batches:
            unknowns = batch.own_unknowns if is_own else batch.borders
            slots = np.sort(self.slots[unknowns] - start).astype(PETSc.IntType)
            kept = is_kept(batch, unknowns)
            columns.append(np.broadcast_to(slots[:, None], kept.shape)[kept])
            rows = (batch.own_unknowns >= 0).sum(axis=1)
            counts.append((unknowns >= 0).sum(axis=1).repeat(rows))
        starts = np.cumsum(np.concatenate(counts), dtype=PETSc.IntType)
        return Pattern(starts, np.concatenate(columns), stop - start)


def is_kept(batch: Batch, columns: Indices) -> np.ndarray:
    """Which entries of the own rows, in the columns of these unknowns, are not padding."""
    return (batch.own_unknowns >= 0)[:, :, None] & (columns >= 0)[:, None]
