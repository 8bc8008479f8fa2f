"""Bounds on integrals of the control, and the multipliers that enforce them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..parallel import Array, total
from .metric import Metric

_MOST_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Limits:
    """least <= integrals(u) <= most. Each is a column: an entry a row, or one for all rows."""

    metric: Metric
    least: Array
    most: Array
    over_time: bool

    @property
    def direction(self) -> Array:
        """How a multiplier moves each unknown, in the metric's diagonal."""
        return self.metric.volumes / self.metric.diagonal

    def integrals(self, control: Array) -> Array:
        return self.summed(control @ self.metric.volumes)

    def summed(self, by_row: Array) -> Array:
        if self.over_time:
            by_row = by_row @ self.metric.weights
        return total(self.metric.comm, by_row).reshape(-1, 1)

    def enforce(
        self, point: Array, pointwise: Callable[[Array], tuple[Array, np.ndarray | None]]
    ) -> tuple[Array, np.ndarray | None, np.ndarray]:
        """Shift `point` until `pointwise` of it is within the limits.

        `pointwise` gives the nearest point under the other constraints, and where it is free.
        Returns both, and which limits bind. The integral rises piecewise linearly with the shift,
        so Newton's method ends after a few steps; bisection keeps it safe.
        """
        result, free = pointwise(point)
        value = self.integrals(result)
        target = np.clip(value, self.least, self.most)
        binding = (target != value) | (self.least == self.most)
        if not binding.any():
            return result, free, binding
        direction, volumes = self.direction, self.metric.volumes
        gains = direction * volumes
        steepest = self.summed(np.full(len(point), gains.sum()))
        shift = np.zeros_like(value)
        below, above = shift - np.inf, shift + np.inf
        for _ in range(_MOST_ITERATIONS):
            gap = target - value
            size = self.summed(np.abs(result) @ np.abs(volumes))
            below, above = np.where(gap > 0, shift, below), np.where(gap < 0, shift, above)
            slope = steepest if free is None else self.summed(free @ gains)
            with np.errstate(divide="ignore", invalid="ignore"):
                newton = shift + gap / slope
                widened = 4 * shift + gap / steepest
                fallback = np.where(np.isfinite(above - below), (below + above) / 2, widened)
            proposal = np.where((below < newton) & (newton < above), newton, fallback)
            # The last two cases mean that the shift has no digits left to change.
            done = (np.abs(gap) <= 1e-14 * size) | (newton == shift) | (proposal == shift)
            if done.all():
                return result, free, binding
            shift = np.where(done, shift, proposal)
            result, free = pointwise(point + shift * direction)
            value = self.integrals(result)
        raise SolveError("the projection onto the integral bound did not converge")
