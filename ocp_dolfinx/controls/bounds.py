"""From what a user states as admissible to a set of unknowns."""

from dataclasses import replace
from functools import singledispatch
from numbers import Real
from typing import Any

import numpy as np

from ..assembly.clock import Clock
from ..assembly.uniform_values import uniform_values
from ..model.admissible import Admissible, Box, Budget
from ..model.data import as_data
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere, largest
from .admissible_set import Bound, FeasibleSet
from .integral_limits import Limits
from .sobolev_set import SobolevSet
from .unknowns import Unknowns


def feasible_set(unknowns: Unknowns, clock: Clock) -> FeasibleSet:
    """Read the control's constraints as they are now. Collective."""
    stated, sobolev = unknowns.stated, unknowns.sobolev
    feasible = FeasibleSet(unknowns.metric, sparsity=float(stated.sparsity))
    if sobolev is not None:
        feasible = SobolevSet(unknowns.metric, solver=sobolev.solver)
    if stated.is_initial and not stated.is_constant:
        clock = clock.at(clock.grid[0])
    for constraint in sorted(stated.sets, key=lambda given: not isinstance(given, Box)):
        feasible = narrow(constraint, feasible, unknowns, clock)
    return feasible


@singledispatch
def narrow(
    constraint: Admissible, feasible: FeasibleSet, unknowns: Unknowns, clock: Clock
) -> FeasibleSet:
    """The part of a set that meets one more constraint. Each kind registers its own way."""
    raise InputError(f"{type(constraint).__name__} has no function registered with `narrow`")


@narrow.register
def _(box: Box, feasible: FeasibleSet, unknowns: Unknowns, clock: Clock) -> FeasibleSet:
    comm = feasible.metric.comm
    lower, upper = (
        _pointwise(getattr(box, side), side, unknowns, clock) for side in ("lower", "upper")
    )
    if anywhere(comm, np.any(lower == np.inf) or np.any(upper == -np.inf)):
        raise InputError(
            "a lower bound of the Box is plus infinity, or an upper one minus infinity"
        )
    overlap = largest(comm, np.subtract(lower, upper))
    if not overlap <= 0:
        raise InputError(f"the bounds of the Box cross: lower exceeds upper by up to {overlap:.3g}")
    return replace(feasible, lower=lower, upper=upper)


@narrow.register
def _(budget: Budget, feasible: FeasibleSet, unknowns: Unknowns, clock: Clock) -> FeasibleSet:
    least, most = (_integral(budget, side, unknowns, clock) for side in ("lower", "upper"))
    limits = Limits(feasible.metric, least, most, budget.over_time)
    _check_room(limits, feasible.lower, feasible.upper)
    return replace(feasible, limits=limits)


def _tightest(rows: Array, side: str, unknowns: Unknowns) -> Array:
    """A control that is constant in time has to meet the bounds of all times."""
    if not unknowns.stated.is_steady:
        return rows
    return (np.max if side == "lower" else np.min)(rows, axis=0, keepdims=True)


def _missing(side: str) -> float:
    return -np.inf if side == "lower" else np.inf


def _pointwise(bound: Any, side: str, unknowns: Unknowns, clock: Clock) -> Bound:
    if bound is None or isinstance(bound, Real):
        return _missing(side) if bound is None else float(bound)
    space = unknowns.stated.coarse_space or unknowns.stated.space
    dofs = unknowns.stated_dofs(unknowns.kept)
    rows = clock.rows(as_data(space, bound, f"the {side} bound", dofs), clock.stage_times, dofs)
    return _tightest(rows, side, unknowns)


def _integral(budget: Budget, side: str, unknowns: Unknowns, clock: Clock) -> Array:
    name, bound = f"the {side} bound of the Budget", getattr(budget, side)
    if bound is None or isinstance(bound, Real):
        return np.full((1, 1), _missing(side) if bound is None else float(bound))
    values = uniform_values(bound, name, clock, clock.stage_times, unknowns.metric.comm)[:, None]
    if budget.over_time and (values != values[0]).any():
        raise InputError(f"{name} is over all time, so it cannot vary in time")
    return values[:1] if budget.over_time else _tightest(values, side, unknowns)


def _check_room(limits: Limits, lower: Bound, upper: Bound) -> None:
    if (limits.least > limits.most).any():
        raise InputError("the bounds of the Budget cross")
    metric = limits.metric
    rising = metric.volumes > 0

    def extreme(first: Bound, second: Bound) -> Array:
        values = np.where(metric.volumes == 0, 0.0, np.where(rising, first, second))
        by_row = np.atleast_2d(values) @ metric.volumes
        return limits.summed(np.broadcast_to(by_row, len(metric.weights)))

    smallest, greatest = extreme(lower, upper), extreme(upper, lower)
    too_much = smallest - limits.most > 1e-14 * np.abs(smallest)
    too_little = limits.least - greatest > 1e-14 * np.abs(greatest)
    if anywhere(metric.comm, (too_much | too_little).any()):
        row = int(np.argmax(too_much | too_little))
        raise InputError(
            "no control meets both the Box and the Budget: within the Box, the integral lies "
            f"between {smallest[row, 0]:.6g} and {greatest[row, 0]:.6g}"
        )
