"""A basis of the state space that grows with the changes of the state and the adjoint."""

from collections.abc import Sequence

import numpy as np

from ...algebra.operator import Operator
from ...fields.components import Components
from ...runtime.parallel import Array, agreed, total
from ...runtime.scratch import empty, stacked

MOST_VECTORS = 200
_SKETCH_ROWS = 32
_LEAST_SHARE = 5e-4  # of a trajectory's change; a direction with less is left out
_MOST_NEW = 24
_ROUNDING = 1e-11  # a component that changes by less than this share has nothing to teach


class Basis:
    """Each of `vectors` lies in one component, so that no two units mix. Methods are collective.

    They are orthonormal with the `weights`, which are zero at the dofs that have no equation.
    """

    def __init__(self, components: Components, weights: Array, lengths: Array) -> None:
        self._components, self._comm, self._weights = components, components.comm, weights
        self._store, self.size = empty((MOST_VECTORS, len(weights))), 0
        # A few random sums over time span nearly what all steps do, and are cheap to keep.
        mixing = np.random.default_rng(0).normal(size=(_SKETCH_ROWS, len(lengths)))
        self._mixing = lengths**0.5 * (
            np.eye(len(lengths)) if len(lengths) <= _SKETCH_ROWS else mixing
        )
        self._sketches: dict[str, Array] = {}
        self._projections: dict[Operator, Array] = {}

    @property
    def vectors(self) -> Array:
        return self._store[: self.size]

    def learn(self, states: Array, adjoints: Array) -> None:
        """A state says little by itself: most of it may be due to its data, not to the control."""
        for name, trajectory in (("state", states), ("adjoint", adjoints)):
            change = self._sketches.pop(name, None)
            sketch = self._sketches[name] = self._mixing @ trajectory
            if change is not None:
                change -= sketch
            elif name == "state":
                continue
            for component in range(self._components.count):
                weights = self._weights * (self._components.labels == component)
                floor = _ROUNDING**2 * self._squared(sketch, weights)
                self._extend((sketch if change is None else change) * (weights > 0), weights, floor)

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
        new = self.size - old
        result[:, old:] = vectors @ stacked(map(operator, vectors[old:]), new).T
        if old:
            result[old:, :old] = (
                stacked(map(operator.transposed, vectors[old:]), new) @ vectors[:old].T
            )
        result = total(self._comm, result)
        result[:old, :old] = known
        if operator.version:
            self._projections[operator] = result
        return result

    def _squared(self, rows: Array, weights: Array) -> float:
        return float(total(self._comm, sum(float(row * weights @ row) for row in rows)))

    def _extend(self, rows: Array, weights: Array, floor: float) -> None:
        """By the leading singular vectors of what the basis misses of the rows, which it alters."""
        whole = self._squared(rows, weights)
        if not floor < whole < np.inf:
            return
        weighted = rows * weights
        if self.size:
            shares = total(self._comm, weighted @ self.vectors.T)
            rows -= np.matmul(shares, self.vectors, out=weighted)
            np.multiply(rows, weights, out=weighted)
        squares, mixtures = np.linalg.eigh(total(self._comm, weighted @ rows.T / whole))
        chosen = np.flatnonzero(squares > _LEAST_SHARE**2)[::-1]
        chosen = chosen[: min(_MOST_NEW, MOST_VECTORS - self.size)]
        mixing = agreed(self._comm, (mixtures[:, chosen] / (whole * squares[chosen]) ** 0.5).T)
        if len(mixing):
            np.matmul(mixing, rows, out=self._store[self.size : self.size + len(mixing)])
        self.size += len(mixing)
