"""The loop that all optimisers share."""

from collections.abc import Callable
from typing import NamedTuple

from ..runtime.parallel import Array, anywhere
from .line_search import StalledError
from .optimizer import Optimizer
from .protocol import Face, Objective, Point
from .saddles import Saddles
from .scales import ScaledObjective
from .stopping import Watchdog, stationarity

_ITERATIONS_BETWEEN_MEASUREMENTS = 10


class Outcome(NamedTuple):
    """The last point, exactly evaluated, and why it is not a solution, if it is not."""

    point: Point
    residual: float
    failure: str | None


def minimise(
    objective: Objective,
    start: Array,
    method: Callable[[ScaledObjective, float], Optimizer],
    *,
    tol: float,
    max_iterations: int,
    observe: Callable[[Point, float], None],
) -> Outcome:
    """Iterate until |u - P(u - gradient / alpha)| <= tol |u| for each component."""
    # A guess may be the solution, which only an exact gradient shows.
    is_guess = anywhere(objective.admissible.metric.comm, start.any())
    point = objective.evaluate(objective.admissible.project(start), exact=is_guess)
    del start
    scaled, saddles, watchdog = ScaledObjective(objective), Saddles(objective, point), Watchdog()
    optimizer, iteration = None, 0
    while True:
        is_due = iteration > 0 and iteration % _ITERATIONS_BETWEEN_MEASUREMENTS == 0
        if scaled.rescale(point, measure_again=is_due):
            optimizer = None
        natural, residual, joint = stationarity(scaled, point, tol)
        if residual <= tol:
            is_snapped = optimizer is not None and optimizer.meets_bounds
            final, alpha = _finished(scaled, point, None if is_snapped else natural), scaled.alpha
            if scaled.rescale(final, measure_again=iteration > 0 and not is_due):
                optimizer = None
            if final is not point or optimizer is None or scaled.alpha != alpha:
                natural, residual, joint = stationarity(scaled, final, tol)
            point = final
        observe(point, residual)
        lower = None
        if residual <= tol:
            lower = saddles.way_down(scaled, point, natural, iteration > 0)
            if lower is None:
                return Outcome(point, residual, None)
        if iteration == max_iterations:
            failure = f"the limit of {max_iterations} iterations was reached"
            failure += " at a maximum or a saddle; give a guess" * (lower is not None)
            break
        if lower is not None:
            point, optimizer, watchdog = lower, None, Watchdog()
            scaled.rescale(point, measure_again=True)
        else:
            optimizer = optimizer or method(scaled, tol)
            try:
                cost = point.cost + scaled.admissible.penalty(point.control)
                if watchdog.barks(cost, point.magnitude, residual):
                    raise StalledError(
                        f"neither the cost nor the residual fell in {watchdog.idle_iterations} "
                        "iterations; rounding, or a cost that is not smooth, may be why"
                    )
                point = optimizer.advance(point, natural, residual)
            except StalledError as error:
                if point.exact:
                    failure = str(error)
                    break
                # The inexact solves may be to blame.
                scaled.always_exact, watchdog = True, Watchdog()
                point = scaled.evaluate(point.control)
        iteration += 1
    if iteration < max_iterations and joint <= tol:
        # Only rounding is left in the components that are too small to matter to the others.
        return Outcome(point, joint, None)
    return Outcome(objective.evaluate(point.control, exact=True), residual, failure)


def _finished(objective: ScaledObjective, point: Point, natural: Face | None) -> Point:
    """The point evaluated exactly, and exactly on the bounds and zeros that `natural` is on."""
    if natural is not None and natural.free is not None:
        is_off = ~natural.free & (point.control != natural.point)
        if anywhere(objective.admissible.metric.comm, is_off.any()):
            return objective.evaluate(snapped(point.control, natural), exact=True)
    return point if point.exact else objective.evaluate(point.control, exact=True)


def snapped(control: Array, face: Face) -> Array:
    """The nearby control on the face."""
    return face.moved(face.tangent(control - face.point))
