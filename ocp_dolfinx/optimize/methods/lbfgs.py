"""Projected L-BFGS in the control's inner product.

A projected gradient step picks a face of the admissible set, and the two-loop recursion corrects
the step along that face.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ...runtime.parallel import Array
from ...runtime.scratch import empty
from ..arrays import add_multiple
from ..line_search import Trial, face_search, gradient_search
from ..optimizer import Optimizer
from ..protocol import Face, Point
from ..scales import ScaledObjective

PAIRS = 8


class _Pair(NamedTuple):
    """Single precision halves the memory, and only the direction of a step depends on these."""

    step: np.ndarray
    change: np.ndarray


class ProjectedLBFGS(Optimizer, name="lbfgs"):
    def __init__(self, objective: ScaledObjective, tol: float) -> None:
        super().__init__(objective, tol)
        self._curvature = self.alpha
        self._pairs: deque[_Pair] = deque(maxlen=PAIRS)
        # Single precision has a narrow range too, so the pairs are kept without units.
        ones = self.metric.spread_out(np.ones(self.metric.component_count))
        units = self.metric.norms(ones)
        self._units = float(units[0]) if len(units) == 1 else self.metric.spread_out(units)

    def advance(self, point: Point, natural: Face, residual: float) -> Point:
        face = self.gradient_step(point, natural, self._curvature)
        if self._pairs:
            correction = self._correction(face, face.slope(point.derivative))
            trial = face_search(self.objective, point, face, self._curvature, correction)
            del correction
        else:
            trial = gradient_search(self.objective, point, face, self._curvature)
        self._learn(point, trial)
        return trial.point

    def _correction(self, face: Face, slope: Array) -> Array:
        """The quasi-Newton step along the face, less the gradient step that is already taken."""
        plain = face.gradient(slope)
        # In this scale the slope is as large as the pairs, whatever the problem's units.
        size = (self.metric.pair(slope, plain) / self._curvature) ** 0.5 or 1.0
        remainder, shares = _single(slope, 1 / (size * self._units)), []
        for pair in reversed(self._pairs):
            shares.append(self.metric.pair(pair.step, remainder))
            add_multiple(remainder, -shares[-1], pair.change)
        gradient = face.gradient(face.restrict(np.multiply(remainder, self._units, dtype=float)))
        direction = _single(gradient, self._units / self._curvature)
        del gradient
        for pair, share in zip(self._pairs, reversed(shares), strict=True):
            add_multiple(direction, share - self.metric.pair(pair.change, direction), pair.step)
        plain *= 1 / self._curvature
        plain -= np.multiply(direction, size / self._units, dtype=float)
        return face.tangent(plain)

    def _learn(self, point: Point, trial: Trial) -> None:
        if trial.bending > 0:
            change, scale = trial.point.derivative - point.derivative, trial.bending**-0.5
            self._pairs.append(
                _Pair(
                    _single(trial.step, scale * self._units), _single(change, scale / self._units)
                )
            )
            self._curvature = (
                self.metric.pair(change, self.admissible.gradient(change)) / trial.bending
            )
        else:
            self._pairs.clear()
            self._curvature /= 2
        if abs(self._curvature / self.alpha - 1) < 0.1:
            self._curvature = self.alpha  # saves a projection


def _single(values: Array, factor: Array | float) -> np.ndarray:
    return np.multiply(values, factor, out=empty(values.shape, np.float32), casting="same_kind")
