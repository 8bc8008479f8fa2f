"""A box in the H1 inner product, whose projection is an obstacle problem.

Clipping is far from that projection, and no diagonal preconditions the inner product. So each row
is solved by projected Newton steps with the inner product's own matrix.
"""

from dataclasses import dataclass, field

import numpy as np

from ..algebra.submatrix_solver import SubmatrixSolver
from ..runtime.errors import SolveError
from ..runtime.parallel import Array, anywhere, dot
from ..runtime.scratch import empty
from .admissible_set import Face, FeasibleSet, Mask

_MOST_ITERATIONS = 10_000
_MOST_CUTS = 40


@dataclass(frozen=True, eq=False)
class SobolevSet(FeasibleSet):
    """`solver` is for the metric's M. There are no limits and no L1 term."""

    solver: SubmatrixSolver = field(kw_only=True)
    is_dear = True

    def whole(self, control: Array) -> Face:
        return SobolevFace(self, control)

    def step(
        self, control: Array, derivative: Array, curvature: float, accuracy: float = 1e-4
    ) -> Face:
        metric, point = self.metric, np.empty_like(control)
        lower, upper = (np.broadcast_to(bound, metric.shape) for bound in (self.lower, self.upper))
        free = empty(metric.shape, bool)
        for row, weight in enumerate(metric.weights):
            slope = derivative[row] / (curvature * weight)
            point[row], free[row] = self._obstacle(control[row], slope, lower[row], upper[row])
        return SobolevFace(self, point, free if self.has_box else None)

    def solve(self, derivative: Array, free: Mask | None) -> Array:
        """One row's representative among the functions that vanish where they are not free."""
        return self.solver.solve(derivative / self.metric.roots, free) / self.metric.roots

    def _times(self, row: Array) -> Array:
        assert self.metric.mass is not None
        return self.metric.roots * self.metric.mass(self.metric.roots * row)

    def _obstacle(
        self, centre: Array, slope: Array, lower: Array, upper: Array
    ) -> tuple[Array, Mask]:
        """Minimise slope . d + |d|^2 / 2 with centre + d within the bounds."""
        comm, x, solved_on = self.metric.comm, np.clip(centre, lower, upper), None
        for _ in range(_MOST_ITERATIONS):
            pull = slope + self._times(x - centre)
            free = ~(((x <= lower) & (pull >= 0)) | ((x >= upper) & (pull <= 0)))
            if solved_on is not None and not anywhere(comm, (free & ~solved_on).any()):
                return x, solved_on
            newton = -self.solve(pull, free)
            for cuts in range(_MOST_CUTS):
                moved = x + 0.5**cuts * newton
                trial = np.clip(moved, lower, upper)
                is_whole = cuts == 0 and not anywhere(comm, (trial != moved).any())
                change = trial - x
                if is_whole or dot(comm, 0.99 * pull + self._times(change) / 2, change) < 0:
                    break
            else:
                return x, free  # nothing but rounding is left
            x, solved_on = trial, free if is_whole else None
        raise SolveError("the projection onto the admissible set did not converge")


@dataclass(frozen=True, eq=False)
class SobolevFace(Face):
    owner: SobolevSet

    def gradient(self, restricted: Array) -> Array:
        result = empty(restricted.shape)
        for row, weight in enumerate(self.owner.metric.weights):
            free = None if self.free is None else self.free[row]
            result[row] = self.owner.solve(restricted[row] / weight, free)
        return result
