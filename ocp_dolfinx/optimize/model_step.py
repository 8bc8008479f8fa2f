"""The minimum, over the admissible set, of a model whose Hessian is c + B^T H B.

B takes a step d to a few loads, and H takes loads w to forces H w. For given forces, the best step
is the proximal one for the derivative plus B^T H w. So the loads solve w = B d(H w), which is the
stationarity of a convex dual function. Semismooth Newton solves that, with conjugate gradients in
the inner product of H. In that, half the square of w - B d is the duality gap, which bounds the
error of the step. A small c is approached from above, as Newton's method is local.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.parallel import Array
from .protocol import Answer, Model, Point

_FIRST_STIFFNESS = 30  # of the model over c, at which Newton's method needs no guess
_DESCENT = 5
_ON_THE_WAY = 0.3  # the accuracy for a curvature that is not the last
_FORCING = 0.03
_MOST_CUTS = 6
_PRODUCTS_AN_ANSWER = 3


class _Iterate(NamedTuple):
    loads: Array
    forces: Array
    answer: Answer

    @property
    def defect(self) -> Array:
        return self.answer.loads - self.loads


class ModelStep:
    """`products` counts the work, in products with B and its transpose."""

    def __init__(self, model: Model, point: Point, curvature: float) -> None:
        self._model, self._point, self._goal = model, point, curvature
        self._curvature, self.products = curvature, 0
        self._end: Array | None = None
        self._accept(self._at(np.zeros(model.shape), np.zeros(model.shape)))

    @property
    def squared(self) -> float:
        """The step's squared length."""
        return self._now.answer.squared

    @property
    def stiffness(self) -> float:
        """The curvature of B^T H B along the step."""
        bending = self._model.pair(self._now.forces + self._image, self._now.answer.loads)
        return bending / self.squared if self.squared else 0.0

    def solve(self, accuracy: float, most_products: float, *, is_far: bool) -> Array | None:
        """The step's end, to a relative accuracy in the model's energy; None if that is too dear.

        Unless the point `is_far` from the optimum, its own face is guess enough.
        """
        start = self.stiffness / _FIRST_STIFFNESS
        while is_far and start > 2 * self._goal:
            self._move_to(start)
            if not self._converges(_ON_THE_WAY, most_products):
                return None
            start /= _DESCENT
        self._move_to(self._goal)
        return self._now.answer.control if self._converges(accuracy, most_products) else None

    def _move_to(self, curvature: float) -> None:
        if curvature != self._curvature:
            self._curvature = curvature
            self._accept(self._at(self._now.loads, self._now.forces))

    def _at(self, loads: Array, forces: Array) -> _Iterate:
        self.products += _PRODUCTS_AN_ANSWER
        answer = self._model.answer(self._point, forces, self._curvature, self._end)
        self._end = answer.control
        return _Iterate(loads, forces, answer)

    def _accept(self, iterate: _Iterate) -> None:
        self._now, self._image = iterate, self._model.bend(iterate.defect)

    def _converges(self, accuracy: float, most_products: float) -> bool:
        pair = self._model.pair
        while True:
            now = self._now
            gap = pair(self._image, now.defect)
            goal = accuracy**2 * (self._curvature * self.squared + pair(now.forces, now.loads))
            if gap <= goal or self.products >= most_products or not np.isfinite(gap):
                return gap <= goal
            self._search(*self._newton_step(max(0.3 * goal, _FORCING**2 * gap), most_products))

    def _newton_step(self, goal: float, most_products: float) -> tuple[Array, Array]:
        """The change of the loads, by (1 + compliance H / c) change = defect, and of the forces."""
        model, defect, image = self._model, self._now.defect, self._image
        loads, forces = np.zeros_like(defect), np.zeros_like(defect)
        direction, pushed, squared = defect, image, model.pair(image, defect)
        while squared > goal and self.products < most_products:
            self.products += 1
            product = direction + model.compliance(pushed) / self._curvature
            length = squared / model.pair(pushed, product)
            loads += length * direction
            forces += length * pushed
            defect = defect - length * product
            image = model.bend(defect)
            previous, squared = squared, model.pair(image, defect)
            direction = defect + squared / previous * direction
            pushed = image + squared / previous * pushed
        return loads, forces

    def _search(self, loads: Array, forces: Array) -> None:
        """The dual function is convex, so its slopes bracket the best share of a change."""
        now, pair = self._now, self._model.pair
        first = -pair(forces, now.defect)
        (low, falling), (high, rising), share = (0.0, first), (1.0, 0.0), 1.0
        for _ in range(_MOST_CUTS):
            trial = self._at(now.loads + share * loads, now.forces + share * forces)
            slope = -pair(forces, trial.defect)
            if not abs(slope) > 0.3 * abs(first) or (slope < 0 and share == 1):
                break
            if slope > 0:
                high, rising = share, slope
            else:
                low, falling = share, slope
            share = low + (high - low) * min(max(falling / (falling - rising), 0.1), 0.9)
        self._accept(trial)
