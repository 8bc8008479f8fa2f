"""A basis of the state space that grows with the changes of the state and the adjoint."""

from collections.abc import Sequence

import numpy as np

from ...algebra.operator import Operator
from ...fields.components import Components
from ...runtime.parallel import Array, agreed, total
from ...runtime.scratch import empty

MOST_VECTORS = 200
_SKETCH_ROWS = 32
_STEPS_AT_ONCE = 64
_LEAST_SHARE = 5e-4  # of a trajectory's change; a direction with less is left out
_MOST_NEW = 24


class Basis:
    """Each of `vectors` lies in one component, so that no two units mix. Methods are collective.

    They are orthonormal with the `weights`, which are zero at the dofs that have no equation.
    """

    def __init__(self, components: Components, weights: Array, lengths: Array) -> None:
        self._components, self._comm, self._weights = components, components.comm, weights
        self._store, self.size = empty((MOST_VECTORS, len(weights))), 0
        # A few random sums over time span nearly what all steps do, and are cheap to keep.
        self._mixing = (
            np.diag(lengths**0.5)
            if len(lengths) <= _SKETCH_ROWS
            else (np.random.default_rng(0).normal(size=(_SKETCH_ROWS, len(lengths))) * lengths**0.5)
        )
        self._sketches: list[Array] = []
        self._projections: dict[Operator, Array] = {}

    @property
    def vectors(self) -> Array:
        return self._store[: self.size]

    def learn(self, states: Array, adjoints: Array) -> None:
        """A state says little by itself: most of it may be due to its data, not to the control."""
        sketches = [self._sketch(states), self._sketch(adjoints)]
        changes = [new - old for new, old in zip(sketches, self._sketches, strict=False)]
        self._sketches = sketches
        for change in changes or sketches[1:]:
            for component in range(self._components.count):
                is_own = (self._components.labels == component) & (self._weights > 0)
                self._extend(change * is_own)

    def projected(self, operators: Sequence[Operator]) -> Array:
        """V A V^T for their sum A."""
        return sum(map(self._projected, operators), np.zeros((self.size, self.size)))

    def _projected(self, operator: Operator) -> Array:
        """For a frozen matrix, only what the latest vectors add is computed."""
        known = self._projections.get(operator, np.empty((0, 0)))
        old, vectors = len(known), self.vectors
        if old == self.size:
            return known
        result = np.zeros((self.size, self.size))
        result[:, old:] = vectors @ np.array([operator(v) for v in vectors[old:]]).T
        if old:
            rows = np.array([operator.transposed(v) for v in vectors[old:]])
            result[old:, :old] = rows @ vectors[:old].T
        result = total(self._comm, result)
        result[:old, :old] = known
        if operator.version:
            self._projections[operator] = result
        return result

    def _sketch(self, trajectory: Array) -> Array:
        starts = range(0, len(trajectory), _STEPS_AT_ONCE)
        blocks = (slice(start, start + _STEPS_AT_ONCE) for start in starts)
        zeros = np.zeros((len(self._mixing), len(self._weights)))
        return sum((self._mixing[:, block] @ trajectory[block] for block in blocks), zeros)

    def _extend(self, rows: Array) -> None:
        weighted = rows * self._weights
        whole = float(total(self._comm, np.vdot(weighted, rows)))
        if not 0 < whole < np.inf:
            return
        if self.size:
            rows -= total(self._comm, weighted @ self.vectors.T) @ self.vectors
            np.multiply(rows, self._weights, out=weighted)
        squares, mixtures = np.linalg.eigh(total(self._comm, weighted @ rows.T / whole))
        chosen = np.flatnonzero(squares > _LEAST_SHARE**2)[::-1][
            : min(_MOST_NEW, MOST_VECTORS - self.size)
        ]
        mixing = agreed(self._comm, (mixtures[:, chosen] / (whole * squares[chosen]) ** 0.5).T)
        self._store[self.size : self.size + len(mixing)] = mixing @ rows
        self.size += len(mixing)
