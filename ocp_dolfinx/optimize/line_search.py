"""The safeguards that all optimisers share: every accepted step lowers the cost."""

from typing import NamedTuple

import numpy as np

from ..runtime.errors import SolveError
from ..runtime.parallel import Array
from .protocol import Face, Point
from .scales import ScaledObjective

_SUFFICIENT = 1e-4
_MOST_CUTS = 40
_MOST_CUTS_AT_A_WALL = 12


class StalledError(SolveError):
    """No step that lowers the cost was found."""


class Trial(NamedTuple):
    """A step that was tried. `bending` is the change of the derivative along it, times it."""

    point: Point
    step: Array
    slope: float
    bending: float
    change: float
    accepted: bool
    is_whole: bool = False

    @property
    def power(self) -> float:
        """The p, 2 or more, for which slope * s + c * s^p fits the cost along the step."""
        excess = self.change - self.slope
        return max(2.0, self.bending / excess) if excess > 0 and np.isfinite(self.bending) else 2.0


def attempt(
    objective: ScaledObjective,
    point: Point,
    control: Array,
    allowance: float = 0.0,
    *,
    exact: bool = False,
) -> Trial | None:
    """Test a control by Armijo's rule. None if it is uphill to first order."""
    admissible, metric = objective.admissible, objective.admissible.metric
    step = control - point.control
    smooth_slope = metric.pair(point.derivative, step)
    penalty = admissible.penalty(control, point.control)
    slope, slack = smooth_slope + penalty, 0.0
    if admissible.is_met_inexactly:
        # An integral bound is met up to rounding only, and its multiplier magnifies that.
        slack = 1e-13 * metric.pair(np.abs(point.derivative), np.abs(control))
    if not slope < slack:
        return None
    new = objective.evaluate(control, exact=exact)
    bending = metric.pair(new.derivative, step) - smooth_slope
    change = new.cost - point.cost
    if abs(change) <= new.noise + point.noise:
        change = smooth_slope + bending / 2  # the trapezoidal rule does not cancel
    change += penalty
    excess = change - _SUFFICIENT * slope - allowance
    # Within the slack the cost says nothing, but too much bending still shows an overshoot.
    accepted = excess <= 0 or (
        excess <= slack and bending <= 2 * objective.steepness * metric.norm(step)
    )
    return Trial(new, step, slope, bending, change, accepted)


def gradient_search(
    objective: ScaledObjective, point: Point, face: Face, curvature: float, allowance: float = 0.0
) -> Trial:
    """Shorten the projected gradient step that ends at `face.point` until it is accepted."""
    admissible, failure = objective.admissible, None
    for _ in range(_MOST_CUTS):
        try:
            trial = attempt(objective, point, face.point, allowance)
        except SolveError as error:
            failure, curvature = error, 10 * curvature
        else:
            if trial is None:
                break
            if trial.accepted:
                return trial
            # A wall bends far more at the step's end than where the minimum is.
            excess = trial.bending / (curvature * admissible.metric.norm(trial.step) ** 2)
            curvature *= min(max(max(excess, 1.0) ** (1 / (trial.power - 1)), 2.0), 1e4)
            del trial
        face = admissible.step(point.control, point.derivative, curvature)
    if failure is not None:
        raise StalledError(f"every step that might lower the cost fails: {failure}")
    raise StalledError(
        "no step lowers the cost any further; rounding, or a cost that is not smooth, may be why"
    )


def face_search(
    objective: ScaledObjective, point: Point, face: Face, curvature: float, correction: Array
) -> Trial:
    """Add a correction along the face to a projected gradient step, or as much of it as works."""
    for cuts in range(4):
        trial = _shortened(objective, point, face.moved(correction))
        if trial is not None:
            return trial._replace(is_whole=trial.is_whole and cuts == 0)
        correction *= 0.4
    return gradient_search(objective, point, face, curvature)


def _shortened(objective: ScaledObjective, point: Point, control: Array) -> Trial | None:
    """An accepted step towards a control, unless only a very short one would be."""
    for cuts in range(_MOST_CUTS_AT_A_WALL):
        try:
            trial = attempt(objective, point, control)
        except SolveError:
            share = 0.25
        else:
            if trial is None or trial.accepted:
                return trial and trial._replace(is_whole=cuts == 0)
            if not trial.bending > 0 or (cuts and trial.power < 3):
                return None
            share = 0.5 - trial.change / trial.bending  # the minimum of a parabola
            if trial.power >= 3:
                share = (abs(trial.slope) / trial.bending) ** (1 / (trial.power - 1))
            elif share < 0.02:
                return None
            del trial
        control = point.control + min(max(share, 0.02), 0.5) * (control - point.control)
    return None
