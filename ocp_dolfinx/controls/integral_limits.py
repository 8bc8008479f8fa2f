"""Bounds on integrals of the control, and the multipliers that enforce them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..runtime.errors import SolveError
from ..runtime.parallel import Array, total
from ..runtime.scratch import empty
from .inner_product import Metric

type Pointwise = Callable[[Array], tuple[Array, np.ndarray | None]]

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

    def matrix(self, places: Array, size: int) -> scipy.sparse.csr_array:
        """This rank's columns of `integrals`, for unknowns at these places of a longer array."""
        weights = self.metric.weights if self.over_time else np.ones(len(places))
        count = 1 if self.over_time else len(places)
        entries = np.outer(weights, self.metric.volumes).ravel()
        starts = np.arange(count + 1) * (places.size // count)
        return scipy.sparse.csr_array((entries, places.ravel(), starts), (count, size))

    def summed(self, by_row: Array) -> Array:
        if self.over_time:
            by_row = by_row @ self.metric.weights
        return total(self.metric.comm, by_row).reshape(-1, 1)

    def enforce(
        self, point: Array, pointwise: Pointwise, guess: Array | None = None
    ) -> tuple[Array, np.ndarray | None, Array]:
        """Shift `point` as little as it takes for `pointwise` of it to be within the limits.

        `pointwise` gives the nearest point under the other constraints, and where it is free.
        Returns both, and the shift, which is zero where no limit binds. The integral rises
        piecewise linearly with the shift, so Newton's method ends after a few steps from `guess`;
        bisection keeps it safe.
        """
        direction, volumes = self.direction, self.metric.volumes
        gains = direction * volumes
        steepest = self.summed(np.full(len(point), gains.sum()))
        shift = np.zeros_like(steepest) if guess is None else guess
        below, above = shift - np.inf, shift + np.inf
        for _ in range(_MOST_ITERATIONS):
            result, free = pointwise(_moved(point, shift, direction) if shift.any() else point)
            value = self.integrals(result)
            # Complementarity as one rising function: either the shift is zero or a limit is met.
            unshifted = value - shift * steepest
            target = np.clip(unshifted, self.least, self.most)
            gap, is_slack = target - value, target == unshifted
            if not (gap.any() or shift.any()):
                return result, free, shift
            size = self.summed(np.abs(result) @ np.abs(volumes))
            slope = steepest if free is None else self.summed(free @ gains)
            below, above = np.where(gap > 0, shift, below), np.where(gap < 0, shift, above)
            with np.errstate(divide="ignore", invalid="ignore"):
                newton = np.where(is_slack, 0.0, shift + gap / slope)
                widened = shift + np.sign(gap) * 3 * np.abs(shift) + gap / steepest
                fallback = np.where(np.isfinite(above - below), (below + above) / 2, widened)
            proposal = np.where((below < newton) & (newton < above), newton, fallback)
            # The last two cases mean that the shift has no digits left to change.
            done = (np.abs(gap) <= 1e-14 * size) | (newton == shift) | (proposal == shift)
            if done.all():
                return result, free, shift
            shift = np.where(done, shift, proposal)
        raise SolveError("the projection onto the integral bound did not converge")


def _moved(point: Array, shift: Array, direction: Array) -> Array:
    result = np.multiply(shift, direction, out=empty(point.shape))
    return np.add(result, point, out=result)
