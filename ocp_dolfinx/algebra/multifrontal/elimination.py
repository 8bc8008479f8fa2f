"""A multifrontal factorisation on one rank, and solves with it.

Eliminating the own unknowns of a front [[A, B], [C, D]] hands D - C A⁻¹ B to its parent. A⁻¹, A⁻¹ B
and C A⁻¹ are kept, each as one sparse matrix for a whole level. A solve is then three products a
level, which read their entries in order, and may stop half way for the other ranks.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...runtime.parallel import Array
from .fronts import Level
from .layout import Layout, is_kept


class Factors[T](NamedTuple):
    """A⁻¹, -A⁻¹ B, and the transpose of -C A⁻¹."""

    inverse: T
    upper: T
    lower: T


def eliminate(fronts: Array, own: int, is_symmetric: bool) -> tuple[Factors[Array], Array]:
    """The factors of a front or a stack of them, and the Schur complements."""
    block, sides = fronts[..., :own, :own], -fronts[..., :own, :]
    sides[..., :own] = np.eye(own)
    solved = _solve(block, sides)  # a product with the inverse would lose digits at high contrasts
    upper = solved[..., own:]
    lower = upper if is_symmetric else _solve(block.mT, -fronts.mT[..., :own, own:])
    complements = fronts[..., own:, :own] @ upper
    complements += fronts[..., own:, own:]
    return Factors(solved[..., :own], upper, lower), complements


def _solve(blocks: Array, sides: Array) -> Array:
    try:
        return np.linalg.solve(blocks, sides)
    except np.linalg.LinAlgError:  # NaN reaches all ranks, which an exception would not
        return np.full_like(sides, np.nan)


class Elimination:
    """Of all unknowns but those of node 0, whose part of a solve's vector is `remaining`."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._work = layout, np.zeros(layout.bounds[-1])
        self.remaining = self._work[layout.bounds[-2] :]
        self._steps: list[tuple[list[PETSc.Vec], Factors[PETSc.Mat]]] = []

    def factor(self, entries: Array, is_symmetric: bool) -> Array:
        """Returns the matrix for the remaining unknowns."""
        layout, work, self._steps = self._layout, self._work, []
        levels, bounds, spare = layout.levels, layout.bounds, np.empty_like(work)
        values = np.zeros(levels[0].size)
        for index, level in enumerate(levels):
            values[level.targets] += entries[level.sources]
            if level is levels[-1]:
                break
            inner, outer = layout.patterns[index]
            patterns = [inner, outer] if is_symmetric else [inner, outer, outer]
            stores = [np.empty(len(pattern.columns)) for pattern in patterns]
            above = np.zeros(levels[index + 1].size)
            _eliminate_level(level, layout, values, above, stores)
            values, own = above, slice(*bounds[index : index + 2])
            inverse, *others = (p.matrix(store) for p, store in zip(patterns, stores, strict=True))
            vectors = [_wrapped(part) for part in (work[own], work[own.stop :], spare[own])]
            self._steps.append((vectors, Factors(inverse, others[0], others[-1])))
        return values.reshape(2 * self.remaining.shape)

    def forward(self, rhs: Array, transpose: bool) -> None:
        """Leave the remaining equations' right-hand side. `rhs` is zero beyond its end."""
        self.remaining[:] = 0.0
        self._work[self._layout.slots[: len(rhs)]] = rhs
        for (own, higher, _), factors in self._steps:
            (factors.upper if transpose else factors.lower).multTransposeAdd(own, higher, higher)

    def backward(self, size: int, transpose: bool) -> Array:
        """The first unknowns of the solution, once `remaining` holds its part of that."""
        for (own, higher, spare), (inverse, upper, lower) in reversed(self._steps):
            (inverse.multTranspose if transpose else inverse.mult)(own, spare)
            (lower if transpose else upper).multAdd(higher, spare, own)
        return self._work.take(self._layout.slots[:size])


def _eliminate_level(
    level: Level, layout: Layout, values: Array, above: Array, stores: list[Array]
) -> None:
    """Fill the stores with the factors, two if symmetric, and add the rest to the level above."""
    start, filled = 0, [0] * len(stores)
    for batch in level.batches:
        count, width = batch.unknowns.shape
        fronts = values[start : start + batch.size].reshape(count, width, width)
        start += batch.size
        front, padding = np.nonzero(batch.own_unknowns < 0)
        fronts[front, padding, padding] = 1.0
        factors, complements = eliminate(fronts, batch.own, is_symmetric=len(stores) == 2)
        targets = batch.rows.astype(np.intp)[:, :, None] + batch.columns.astype(np.intp)[:, None]
        np.add.at(above, targets.ravel(), complements.ravel())
        order = np.arange(count)[:, None], np.argsort(layout.slots[batch.borders])
        for index, store in enumerate(stores):
            factor = factors[index].mT[order].mT if index else factors.inverse
            kept = factor[is_kept(batch, batch.borders if index else batch.own_unknowns)]
            store[filled[index] :][: len(kept)] = kept
            filled[index] += len(kept)


def _wrapped(array: Array) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)
