"""Gives each component of the control the scale in which its cost has curvature 1.

In the inner product that is weighted so, no unit of any component changes an iterate.
"""

import numpy as np

from ..runtime.parallel import Array, total
from .protocol import HessianAction, Model, Objective, Point

_DRIFT = 4.0  # components whose scales have moved apart by more than this are weighted anew
_FAR = 1e100


class ScaledObjective:
    """An objective in the weighted inner product. `alpha` is its least curvature there.

    A component's alpha is the weight of its own cost. Without one, it is the Hessian's curvature
    along the first gradient, and where that vanishes, what makes a step as long as the control.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, self._metric = objective, objective.admissible.metric
        self.admissible, self.alpha, self.always_exact = objective.admissible, 1.0, False
        self.is_quadratic = objective.is_quadratic
        self.steepness = np.inf  # the norm of the projected gradient at the latest iterate
        self._weights: Array | None = None
        self._measured = np.zeros(self._metric.component_count)
        self._probe: Array | None = None

    def evaluate(self, control: Array, *, exact: bool = False) -> Point:
        return self._objective.evaluate(control, exact=exact or self.always_exact)

    def hessian_at(self, point: Point) -> HessianAction:
        return self._objective.hessian_at(point)

    def model(self) -> Model | None:
        return self._objective.model(self.admissible)

    def rescale(self, point: Point, *, measure_again: bool = False) -> bool:
        """Follow the latest point, and say whether the inner product has changed."""
        alphas = self._objective.weights(point).copy()
        is_stale = measure_again and not self._objective.is_quadratic
        for component in np.flatnonzero(alphas == 0).tolist():
            if is_stale or not self._measured[component]:
                self._measured[component] = self._curvature(point, component)
            alphas[component] = self._measured[component] or self._stand_in(point, component)
        if self._weights is not None:
            ratios = alphas / self._weights
            if ratios.max() <= _DRIFT * ratios.min():
                self.alpha = float(ratios.min())
                return False
        self._weights, self.alpha = alphas, 1.0
        self.admissible = self._objective.admissible.weighted(alphas)
        return True

    def _only(self, component: int) -> Array:
        return self._metric.spread_out(1.0 * (np.arange(len(self._measured)) == component))

    def _curvature(self, point: Point, component: int) -> float:
        metric, ones = self._metric, self._only(component)
        if self._probe is None:
            self._probe = np.zeros_like(ones)
        if not self._measured[component]:
            gradient = ones * point.derivative / metric.diagonal()
            gradient /= metric.norm(gradient) or 1.0
            if metric.component_count > 1:  # its gradient may be mere rounding
                sign = -1 if total(metric.comm, gradient.sum()) < 0 else 1
                gradient += sign / metric.norm(ones) * ones
            self._probe = np.where(ones, gradient, self._probe)
        direction = ones * self._probe
        if not (length := metric.norm(direction)):
            return 0.0
        image = self._objective.hessian_at(point)(direction, 1e-3)
        return abs(metric.pair(image, direction)) / length**2

    def _stand_in(self, point: Point, component: int) -> float:
        """A linear cost has no scale, so a step is as long as the control, or ends at a bound."""
        metric, ones = self._metric, self._only(component)
        gradient = ones * point.derivative / metric.diagonal()
        slope, size = metric.norm(gradient), metric.norm(ones * point.control)
        if not slope:
            return point.magnitude / size**2 if size and point.magnitude else 1.0
        if not size:
            far = self._objective.admissible.project(point.control - _FAR / slope * gradient)
            reach = metric.norm(ones * far)
            size = reach if 0 < reach < 1e-30 * _FAR else 1.0
        return slope / size
