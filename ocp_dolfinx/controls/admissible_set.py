"""The admissible set together with the L1 term, and their proximal map in L2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..runtime.errors import SolveError
from ..runtime.parallel import Array, total
from ..runtime.scratch import filled, outer
from .inner_product import LEAST_EIGENVALUE, Metric
from .integral_limits import Limits

type Bound = Array | float
type Mask = np.ndarray

_MOST_ITERATIONS = 5000
_CHEBYSHEV_DEGREE = 6


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """lower <= u <= upper and the limits, with `sparsity` times the nodal L1 norm as a penalty."""

    metric: Metric
    lower: Bound = -np.inf
    upper: Bound = np.inf
    limits: Limits | None = None
    sparsity: float = 0.0
    is_dear = False

    @property
    def has_box(self) -> bool:
        """The same on all ranks, as a bound that is missing is a number."""
        return any(np.ndim(bound) > 0 or np.isfinite(bound) for bound in (self.lower, self.upper))

    @property
    def is_box(self) -> bool:
        """Whether `nearest` is this class's own, and so knows no further constraint."""
        return type(self).nearest is FeasibleSet.nearest

    def weighted(self, factors: Array | float) -> Self:
        """The same set in the weighted metric."""
        metric = self.metric.weighted(factors)
        return replace(
            self, metric=metric, limits=self.limits and replace(self.limits, metric=metric)
        )

    def whole(self, control: Array) -> "Face":
        """The whole space as a face."""
        return Face(self, control)

    def penalty(self, control: Array, origin: Array | float = 0.0) -> float:
        """The L1 term at `control` less that at `origin`, without cancellation."""
        if not self.sparsity:
            return 0.0
        by_row = (np.abs(control) - np.abs(origin)) @ self.metric.volumes
        return self.sparsity * float(total(self.metric.comm, by_row @ self.metric.weights))

    def project(self, control: Array) -> Array:
        """The nearest admissible control in L2."""
        plain = replace(self, sparsity=0.0)
        return plain.step(control, np.zeros_like(control), 1.0, accuracy=1e-13).point

    def step(
        self, control: Array, derivative: Array, curvature: float, accuracy: float = 1e-4
    ) -> "Face":
        """Minimise derivative . (v - u) + curvature / 2 |v - u|^2 + penalty(v) over the set.

        With a diagonal mass matrix this is clipping. With any other, clipping gives the wrong
        answer, and an accelerated iteration in the diagonal metric finds the right one to
        `accuracy` times the length of the step. A step of length zero is therefore exact.
        """
        metric = self.metric
        if metric.mass is None:
            moved = derivative * (-1 / (curvature * metric.scaling))
            moved += control
            return self.nearest(moved, curvature)
        root = (metric.spread / LEAST_EIGENVALUE) ** 0.5
        momentum, stride = (root - 1) / (root + 1), -1 / (metric.spread * metric.scaling)
        slope, previous, ahead = derivative / curvature, control, control
        shift = None
        for _ in range(_MOST_ITERATIONS):
            moved = metric.apply(ahead - control)
            moved += slope
            moved *= stride
            moved += ahead
            face = self.nearest(moved, curvature * metric.spread, shift)
            sizes = [metric.rough_norm(face.point - other) for other in (ahead, control)]
            if not sizes[0] > accuracy * sizes[1] + 1e-15 * metric.rough_norm(moved):
                return face
            ahead = face.point - previous
            ahead *= momentum
            ahead += face.point
            previous, shift = face.point, face.shift
        raise SolveError("the projection onto the admissible set did not converge")

    def nearest(self, point: Array, curvature: float = 1.0, shift: Array | None = None) -> "Face":
        """The proximal map in the diagonal of the metric. `shift` guesses the limits' effect."""
        threshold = self.sparsity / curvature * self.metric.volumes / self.metric.diagonal

        def pointwise(values: Array) -> tuple[Array, Mask | None]:
            if self.sparsity:
                values = values - np.clip(values, -threshold, threshold)
            free = values != 0 if self.sparsity else None
            if not self.has_box:
                return values, free
            inside = (self.lower < values) & (values < self.upper)
            return np.clip(
                values, self.lower, self.upper
            ), inside if free is None else inside & free

        if self.limits is None:
            return Face(self, *pointwise(point))
        return Face(self, *self.limits.enforce(point, pointwise, shift))


@dataclass(frozen=True, eq=False)
class Face:
    """The flat piece of the set around `point`, on which the penalty is linear.

    `free` marks the unknowns that may move, or is None if all may. `shift` is what the limits
    added on the way to the point: their multipliers, scaled.
    """

    owner: FeasibleSet
    point: Array
    free: Mask | None = None
    shift: Array | None = None

    @cached_property
    def binding(self) -> Mask | None:
        """The limits that hold with equality; None if there are none."""
        limits = self.owner.limits
        if self.shift is None or limits is None:
            return None
        binding = (self.shift != 0) | (limits.least == limits.most)
        return binding if binding.any() else None

    def slope(self, derivative: Array) -> Array:
        """The derivative of cost and penalty along the face."""
        metric = self.owner.metric
        if self.owner.sparsity:
            weights = self.owner.sparsity * outer(metric.weights, metric.volumes)
            derivative = derivative + weights * np.sign(self.point)
        return self.restrict(derivative)

    def restrict(self, derivative: Array) -> Array:
        """A new derivative that acts the same along the face, and whose gradient lies in it."""
        scaling = self.owner.metric.scaling
        if self.binding is None:
            return self.tangent(derivative)
        return self.tangent(derivative / scaling) * scaling

    def tangent(self, direction: Array) -> Array:
        """A new direction along the face: the projection in the diagonal of the metric."""
        result = direction.copy() if self.free is None else direction * self.free
        if self.binding is not None and self.owner.limits is not None:
            result -= self.owner.limits.integrals(result) * self._normal
        return result

    def gradient(self, restricted: Array) -> Array:
        """The direction along the face that represents a restricted derivative in L2.

        For a mass matrix that is not diagonal, a Chebyshev polynomial stands in for the inverse.
        It is linear and positive definite, as a preconditioner must be.
        """
        metric = self.owner.metric
        residual = restricted * (1 / metric.scaling)
        if metric.mass is None:
            return residual
        centre = (metric.spread + LEAST_EIGENVALUE) / 2
        radius = (metric.spread - LEAST_EIGENVALUE) / 2
        update, ratio = residual / centre, radius / centre
        result = update.copy()
        for _ in range(_CHEBYSHEV_DEGREE):
            residual -= self.tangent(metric.apply(update) / metric.scaling)
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            update *= ratio * previous
            update += (2 * ratio / radius) * residual
            result += update
        return result

    def moved(self, direction: Array) -> Array:
        """`point` plus a direction along the face, brought back where it leaves the face."""
        return self._closure.nearest(self.point + direction).point

    @cached_property
    def _normal(self) -> Array:
        """Scaled so that its integral is 1 where a limit binds, and zero elsewhere."""
        limits = self.owner.limits
        assert limits is not None and self.binding is not None
        free = filled(self.point.shape, True, bool) if self.free is None else self.free
        normal = free * limits.direction
        length = limits.integrals(normal)
        return normal * np.divide(self.binding, length, out=np.zeros_like(length), where=length > 0)

    @cached_property
    def _closure(self) -> FeasibleSet:
        lower, upper, limits = self.owner.lower, self.owner.upper, self.owner.limits
        if self.owner.sparsity:
            lower = np.where(self.point >= 0, np.maximum(lower, 0), lower)
            upper = np.where(self.point <= 0, np.minimum(upper, 0), upper)
        if limits is not None and self.free is not None:
            lower, upper = (np.where(self.free, bound, self.point) for bound in (lower, upper))
        if limits is not None and self.binding is not None:
            value = limits.integrals(self.point)
            least, most = (np.where(self.binding, value, b) for b in (limits.least, limits.most))
            limits = replace(limits, least=least, most=most)
        return replace(self.owner, lower=lower, upper=upper, limits=limits, sparsity=0.0)
