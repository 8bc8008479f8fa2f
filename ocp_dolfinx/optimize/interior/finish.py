"""From near the end of the central path to a point that lies exactly on its bounds.

Moving an unknown onto its bound changes the gradient by far more than a small weight tolerates. So
the primal-dual active set method is run on the quadratic model, with the active constraints as
springs. The others lose their multipliers.
"""

from contextlib import suppress

import numpy as np

from ...runtime.errors import SolveError
from ...runtime.parallel import Array, anywhere
from ..iteration import Outcome, snapped
from ..protocol import Face, Point
from ..stopping import stationarity
from .path import Path
from .protocol import Stiffness
from .system import NotConvexError

NEAR = 1e-3  # the residual from which it is worth a try
_MOST_FACES = 8


def residuals(path: Path, point: Point) -> tuple[float, float]:
    """Of the control, and of the constraints."""
    met = path.constraints.residual(point.values, point.multipliers, path.tol, path.energy)
    return stationarity(path.scaled, point, path.tol).residual, min(met, 1.0)


def finish(path: Path, latest: Outcome) -> Outcome:
    """The best end that can be reached from the latest iterate. Its residual may be infinite."""
    best = Outcome(path.point, np.inf, None)
    with suppress(NotConvexError, SolveError):
        while best.residual > path.tol:
            trial = _judged(path, _corrected(path, best.point))
            if not trial.residual < best.residual / 2:
                break
            best = trial
            if best.residual > NEAR:
                break
    if latest.residual <= path.tol < best.residual:  # a degenerate solution may defy correction
        moved = _judged(path, _snapped(path, path.point))
        return moved if moved.residual <= path.tol else latest
    return best


def _judged(path: Path, point: Point) -> Outcome:
    return Outcome(point, max(residuals(path, point)), None)


def _corrected(path: Path, point: Point) -> Point:
    """Raises NotConvexError or SolveError if the point is not near enough."""
    objective, admissible, alpha = path.objective, path.scaled.admissible, path.scaled.alpha
    metric, rows = admissible.metric, path.constraints.rows
    barriers = path.linearise(1.0)[1]
    is_active = path.constraints.is_near(point.values, point.multipliers, path.tol)
    forces, slope = point.multipliers * is_active, point.derivative
    if anywhere(path.comm, (forces != point.multipliers).any()):
        slope = slope + objective.pull(point, forces - point.multipliers)
    springs = barriers.constraints * is_active
    stiffness = Stiffness(0 * slope, 0 * barriers.sums, springs)
    system = path.system(point, stiffness)
    sizes = metric.norms(point.control)
    least = float(max(sizes.min(), 1e-5 * sizes.max()))
    goal = max(alpha * (0.2 * path.resolution * least) ** 2, 1e-14 * path.tol**2 * point.magnitude)
    control, last = point.control, None
    for _ in range(_MOST_FACES):
        face = admissible.step(control, slope, alpha)
        if last is not None and _is_same(path, face, last):
            break
        if last is not None and metric.norm(face.point - control) > 0.3 * metric.norm(control) > 0:
            raise SolveError("the active set is not found")
        onto = _onto(face, control) - control
        if anywhere(path.comm, onto.any()):
            step = system.step(onto)
            control, slope = control + onto, slope + step.image
            forces = forces + springs * step.changes
        step = system.solve(
            face.slope(slope), goal, face.free, face.restrict, face.tangent, barriers.sums
        )
        control, slope = control + step.direction, slope + step.image
        forces, last = forces + springs * step.changes, face
    assert last is not None
    forces[(forces * point.multipliers < 0) & (rows.lower < rows.upper)] = 0.0
    control = last.moved(last.tangent(control - last.point))
    return objective.evaluate(control, exact=True, multipliers=forces)


def _snapped(path: Path, point: Point) -> Point:
    """Without a correction, which serves where the Hessian is no steeper than alpha says."""
    face = path.scaled.admissible.step(point.control, point.derivative, path.scaled.alpha)
    control = snapped(point.control, face)
    is_active = path.constraints.is_near(point.values, point.multipliers, path.tol)
    return path.objective.evaluate(control, exact=True, multipliers=point.multipliers * is_active)


def _onto(face: Face, control: Array) -> Array:
    """The nearest point of the face's whole plane."""
    offset = face.point - control
    return control + (offset - face.tangent(offset))


def _is_same(path: Path, face: Face, last: Face) -> bool:
    if face.free is None or last.free is None:
        return True
    differs = (face.free != last.free) | (~face.free & np.not_equal(face.point, last.point))
    return not anywhere(path.comm, differs.any())
