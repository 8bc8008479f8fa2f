"""Semismooth Newton-CG for u = P(u - J'(u) / c), with exact Hessian actions.

The projection picks a face, and conjugate gradients solve the Newton equation along it.
"""

from collections.abc import Callable

import numpy as np

from ..discrete.feasible import Face
from ..discrete.reduced import Point, ReducedProblem
from ..parallel import Array
from .base import Optimizer
from .search import face_search

_MOST_CG_ITERATIONS = 200


class SemismoothNewton(Optimizer):
    def __init__(self, objective: ReducedProblem, alpha: float, tol: float) -> None:
        super().__init__(objective, alpha, tol)
        self._curvature = None

    def advance(self, point: Point, natural: Face, residual: float) -> Point:
        forcing = min(0.1, max(residual, 0.3 * self.tol / residual))
        action = self.objective.hessian_at(point)

        def hessian(direction: Array) -> Array:
            return action(direction, 0.01 * forcing)

        if self._curvature is None:
            step = natural.point - point.control
            self._curvature = max(
                self.alpha, self.metric.pair(hessian(step), step) / self.metric.norm(step) ** 2
            )
        face = self.gradient_step(point, natural, self._curvature)
        slope = face.slope(point.derivative)
        goal = forcing**2 * self.metric.pair(slope, face.gradient(slope))
        slope += face.restrict(hessian(face.point - point.control))
        correction = self._conjugate_gradients(hessian, face, slope, goal)
        return face_search(self.objective, point, face, self._curvature, correction).point

    def _conjugate_gradients(
        self, hessian: Callable[[Array], Array], face: Face, slope: Array, goal: float
    ) -> Array:
        solution, direction = np.zeros_like(slope), -face.gradient(slope)
        squared = -self.metric.pair(slope, direction)
        for _ in range(_MOST_CG_ITERATIONS):
            if squared <= goal:
                break
            image = face.restrict(hessian(direction))
            bending = self.metric.pair(image, direction)
            if bending <= 0:
                return solution + direction / self._curvature
            solution += (squared / bending) * direction
            slope += (squared / bending) * image
            gradient = face.gradient(slope)
            previous, squared = squared, self.metric.pair(slope, gradient)
            direction *= squared / previous
            direction -= gradient
        return solution
