"""Leaves a maximum or a saddle that the start lay on, where the gradient shows no way down."""

from collections.abc import Iterator

import numpy as np

from ..runtime.errors import SolveError
from ..runtime.parallel import Array, anywhere, largest, total
from ..runtime.scratch import empty, filled
from ..runtime.tiled import pieces
from .protocol import Face, Mask, Objective, Point
from .scales import ScaledObjective

_MOST_CG_ITERATIONS = 20
_MOST_TRIALS = 30


class Saddles:
    """Remembers the unknowns that nothing pulled at in the start. Only they can be stuck."""

    def __init__(self, objective: Objective, start: Point) -> None:
        metric = objective.admissible.metric
        self._objective = objective
        pulls = np.abs(start.derivative) / metric.diagonal() ** 0.5
        idle = pulls <= 1e-10 * largest(metric.comm, pulls)
        is_harmless = not anywhere(metric.comm, idle.any()) or (
            metric.component_count == 1 and objective.is_control_linear
        )
        self._idle = None if is_harmless else idle
        self._start = np.empty(0) if is_harmless else start.control[idle]

    def way_down(
        self, scaled: ScaledObjective, point: Point, natural: Face, has_moved: bool
    ) -> Point | None:
        """A lower point than this stationary one, if negative curvature leads to one."""
        if has_moved and self._idle is None:
            return None
        metric, suspects = scaled.admissible.metric, filled(len(point.control), not has_moved, bool)
        root = metric.diagonal() ** 0.5
        if has_moved:
            shifts = np.abs(point.control[self._idle] - self._start) * root[self._idle]
            suspects[self._idle] = shifts <= 1e-6 * largest(
                metric.comm, np.abs(point.control) * root
            )
        # An unknown at a bound may leave it, unless the gradient presses it there.
        loose = np.zeros_like(suspects)
        if natural.free is not None:
            loose = suspects & ~natural.free & (point.derivative == 0)
            suspects &= natural.free
        if not anywhere(metric.comm, (suspects | loose).any()):
            return None
        lower = (
            _descend(scaled, point, sign * direction, bending)
            for direction, bending in _negative_curvature(scaled, point, natural, suspects, loose)
            for sign in (1, -1)
        )
        return next((better for better in lower if better is not None), None)


def _negative_curvature(
    scaled: ScaledObjective, point: Point, natural: Face, suspects: Mask, loose: Mask
) -> Iterator[tuple[Array, float]]:
    """Directions in which the cost does not curve upwards, by conjugate gradients."""
    metric = scaled.admissible.metric
    diagonal = metric.diagonal()

    def allowed(direction: Array) -> Array:
        return natural.tangent(direction * suspects) * suspects + direction * loose

    sizes = metric.norms(np.ones_like(diagonal))
    uniform = metric.spread_out(1 / sizes)
    noisy, random = empty(len(uniform)), np.random.default_rng(metric.comm.rank)
    for piece, size in pieces(noisy, uniform):
        piece[:] = size * random.normal(1, 1, len(size))
    count = float(total(metric.comm, len(uniform)))
    # The uniform direction goes first: it keeps one sign, and is the same on any number of ranks.
    for start, iterations in ((uniform, 1), (noisy, _MOST_CG_ITERATIONS)):
        hessian, residual = scaled.hessian_at(point), allowed(start)
        direction, squared = residual.copy(), metric.pair(residual * diagonal, residual)
        goal = 1e-4 * squared / count  # less than any one eigenvector's share
        for _ in range(iterations):
            if squared <= goal:
                break
            image = hessian(direction, 1e-3)
            bending = metric.pair(image, direction)
            if bending <= 0:
                yield direction, bending
                break
            residual -= squared / bending * allowed(image / diagonal)
            previous, squared = squared, metric.pair(residual * diagonal, residual)
            direction = residual + squared / previous * direction


def _descend(
    scaled: ScaledObjective, point: Point, direction: Array, bending: float
) -> Point | None:
    """Lengthen the step for as long as the cost does not rise."""
    admissible, best, least = scaled.admissible, None, 0.0
    length, growth = 1e-30, 100.0  # where nothing hints at a scale, try them all
    if bending < 0 < point.magnitude:
        length, growth = 1e-3 * (point.magnitude / -bending) ** 0.5, 4.0
    previous = point.control
    for _ in range(_MOST_TRIALS):
        control = admissible.project(point.control + length * direction)
        if best is not None and not admissible.metric.norm(control - previous):
            break
        try:
            trial = scaled.evaluate(control, exact=True)
        except SolveError:
            break
        change = trial.cost - point.cost + admissible.penalty(control, point.control)
        noise = trial.noise + point.noise
        if change > least + noise:
            break
        if change < least - noise:
            best, least = trial, change
        previous, length = control, growth * length
    return best and scaled.evaluate(best.control, exact=True)
