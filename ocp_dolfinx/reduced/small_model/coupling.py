"""How one control loads the basis, and how it answers to forces on the basis.

The products are in single precision, which is ample for a step that the full problem corrects.
They run over tiles that stay in the cache, wherever the set lets the control be cut up.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...algebra.operator import Operator
from ...controls.admissible_set import Face, FeasibleSet
from ...controls.unknowns import Unknowns
from ...runtime.parallel import Array, total
from ...runtime.scratch import empty, tile_of
from .basis import MOST_VECTORS

_TILE_ROWS, _TILE_SIZE = 16, 2**15

type Tile = tuple[slice, slice]


class Coupling:
    """`matrix` is the equation's derivative by the control. Loads are this rank's share.

    It works on the unknowns times the roots of their masses, which are all in one unit.
    """

    def __init__(self, unknowns: Unknowns, matrix: Operator, feasible: FeasibleSet) -> None:
        self._unknowns, self._matrix, self._feasible = unknowns, matrix, feasible
        metric = self._metric = feasible.metric
        self._comm, self._roots = metric.comm, metric.diagonal**0.5
        # Smooth fields weigh this much more in the whole mass matrix than in its diagonal.
        plain = unknowns.metric
        sums = total(metric.comm, [plain.volumes.sum(), plain.diagonal.sum()])
        self._lumping = 1.0 if metric.mass is None else float(sums[0] / sums[1])
        self._rows = empty((MOST_VECTORS, metric.shape[1]), np.float32)
        self._sizes = np.empty(0)  # the rows are kept divided by these
        self._free = empty(metric.shape, bool)
        self._has_fixed = False
        self._face: Face | None = None  # if `_free` does not say all about it

    def extend(self, vectors: Array) -> None:
        """Collective."""
        sizes = [*self._sizes]
        for vector in vectors[len(sizes) :]:
            row = self._unknowns.restrict(self._matrix.transposed(vector))
            row /= self._roots
            size = float(total(self._comm, row @ row)) ** 0.5
            np.multiply(
                row, 1 / size if size else 0.0, out=self._rows[len(sizes)], casting="same_kind"
            )
            sizes.append(size)
        self._sizes = np.array(sizes)

    def answer(
        self, forces: Array, curvature: float, control: Array, derivative: Array, end: Array
    ) -> tuple[Array, float]:
        """Take the proximal step for the derivative plus that of the forces. Collective.

        Gives the step's loads and its squared length. It fills `end`.
        """
        singles, scale = self._single(forces)
        loads, squared = np.zeros(singles.shape), 0.0
        factors = scale * self._roots
        for tile in self._tiles(self._is_pointwise, control):
            rows, columns = tile
            basis, start = self._rows[: len(self._sizes), columns], control[tile]
            slope = _product(singles[rows], basis) * factors[columns]
            slope += derivative[tile]
            face = self._cut(tile).step(start, slope, curvature)
            self._has_fixed = face.free is not None
            if face.free is not None:
                self._free[tile] = face.free
            end[tile] = face.point
            step = np.subtract(face.point, start, out=slope)
            step *= self._roots[columns]
            squares = np.einsum("ij,ij->i", step, step)
            squared += self._lumping * float(squares @ self._metric.weights[rows])
            if size := float(squares.sum()) ** 0.5:
                unit = np.multiply(
                    step, 1 / size, out=empty(step.shape, np.float32), casting="same_kind"
                )
                loads[rows] += np.multiply(unit @ basis.T, size, dtype=float)
            self._face = face if self._feasible.limits or not self._feasible.is_box else None
        return loads * self._sizes, squared

    def compliance(self, forces: Array) -> Array:
        """How the loads fall with the forces on the latest step's face, at curvature 1."""
        singles, scale = self._single(forces / self._metric.weights[:, None])
        loads = np.zeros(singles.shape, np.float32)
        for tile in self._tiles(self._face is None, self._free):
            rows, columns = tile
            basis = self._rows[: len(self._sizes), columns]
            step = _product(singles[rows], basis)
            if self._face is not None:
                step[:] = self._face.tangent(step / self._roots) * self._roots
            elif self._has_fixed:
                step *= self._free[tile]
            loads[rows] += step @ basis.T
        return loads * (scale / self._lumping * self._sizes)

    @property
    def _is_pointwise(self) -> bool:
        feasible = self._feasible
        return feasible.is_box and feasible.limits is None and self._metric.mass is None

    def _single(self, forces: Array) -> tuple[np.ndarray, float]:
        """For a control that is constant in time, the forces of all steps add up."""
        forces = forces * self._sizes
        if len(self._metric.weights) == 1:
            forces = forces.sum(axis=0, keepdims=True)
        scale = float(np.abs(forces).max()) or 1.0
        return (forces / scale).astype(np.float32), scale

    def _tiles(self, may_cut: bool, array: np.ndarray) -> Iterator[Tile]:
        rows, columns = self._metric.shape
        if not may_cut:
            yield slice(None), slice(None)
            return
        height, width = tile_of(array, _TILE_ROWS, _TILE_SIZE)
        for top in range(0, rows, height):
            for left in range(0, columns, width):
                yield slice(top, top + height), slice(left, left + width)

    def _cut(self, tile: Tile) -> FeasibleSet:
        if not self._is_pointwise:
            return self._feasible
        (rows, columns), whole, metric = tile, self._feasible, self._metric

        def piece(bound: Any) -> Any:
            return np.broadcast_to(bound, self._metric.shape)[tile] if np.ndim(bound) else bound

        metric = replace(
            metric,
            weights=metric.weights[rows],
            diagonal=metric.diagonal[columns],
            volumes=metric.volumes[columns],
        )
        return replace(whole, metric=metric, lower=piece(whole.lower), upper=piece(whole.upper))


def _product(singles: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Uncut, it is as large as a control."""
    return np.matmul(singles, basis, out=empty((len(singles), basis.shape[1]), np.float32))
