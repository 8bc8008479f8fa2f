"""Check the derived gradient and Hessian against differences of the cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..assembly.clock import Clock
from ..model.problem import Problem
from ..reduced.objective import ReducedProblem
from ..results.rates import rates
from ..runtime.errors import SolveError
from ..runtime.limits import Folder
from ..runtime.parallel import Array, dot, largest
from ..runtime.scratch import empty
from ..runtime.tiled import pieces
from .solver import Solver

_FACTORS = [10.0**power for power in sorted(range(-30, 31), key=abs)]


@dataclass(frozen=True)
class TaylorTest:
    """What is left of J(u + h d) - J(u) for each h in `sizes`.

    `remainders` are less the gradient's term and fall with order 2. `hessian_remainders` are less
    the Hessian's too, and fall with order 3, or are rounding if the cost is quadratic in u.
    """

    sizes: tuple[float, ...]
    remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...]

    @property
    def order(self) -> float:
        """The lowest observed order of `remainders`."""
        return float(np.min(rates(self.remainders, self.sizes)))

    @property
    def hessian_order(self) -> float:
        """The lowest observed order of `hessian_remainders`."""
        return float(np.min(rates(self.hessian_remainders, self.sizes)))


def taylor_test(
    problem: Problem,
    *,
    control: Any = None,
    direction: Any = None,
    size: float = 0.1,
    memory_limit: float | None = None,
    scratch: Folder = None,
) -> TaylorTest:
    """Expand the cost, without its L1 term, for h = `size` and three halvings of it. Collective.

    `control` and `direction` are given as `solve`'s guess is. By default their values are drawn
    from [0.5, 1.5] with a fixed seed, times a scale for each component at which the cost bends.
    A random multiple of each constraint's values is added to the cost, so these are tested too.
    """
    solver = Solver(problem, memory_limit=memory_limit, scratch=scratch)
    with solver, solver._open.call() as (_, reduced, series):
        metric = reduced.controls.metric
        draws, random = empty((2, metric.size)), np.random.default_rng(metric.comm.rank)
        for (piece,) in pieces(draws):
            piece[:] = 0.5 + random.random(piece.shape)
        centre = None if control is None else series.unknowns(control)
        if direction is None or centre is None:
            draws *= metric.spread_out(_Ranging(reduced, centre, draws).scales())
        centre = draws[0] if centre is None else centre
        step = draws[1] if direction is None else series.unknowns(direction, "direction")
        reduced.forget()
        multipliers = _multipliers(problem, reduced, centre, size * step)
        point = reduced.evaluate(centre, exact=True, multipliers=multipliers)
        slope = metric.pair(point.derivative, step)
        bending = metric.pair(reduced.hessian_at(point)(step, 0.0), step)
        sizes = size / 2.0 ** np.arange(4)
        costs = np.array(
            [
                _lagrangian(reduced, x, multipliers)
                for x in (centre, *(centre + h * step for h in sizes))
            ]
        )
    first = costs[1:] - costs[0] - sizes * slope
    second = first - sizes**2 * bending / 2
    return TaylorTest(*(tuple(np.abs(values).tolist()) for values in (sizes, first, second)))


def _lagrangian(reduced: ReducedProblem, control: Array, multipliers: Array) -> float:
    cost, comm = reduced.simulate(control), reduced.controls.metric.comm
    return cost + dot(comm, multipliers, reduced.constraints.values(reduced.state))


def _multipliers(problem: Problem, reduced: ReducedProblem, centre: Array, step: Array) -> Array:
    """With which each constraint changes over the step by less than the cost bends."""
    constraints, comm, found = reduced.constraints, problem.mesh.comm, []
    if not constraints.parts:
        return np.empty(0)
    constraints.read(Clock(problem.time))
    for share in (1.0, 0.5, 0.0):
        found.append((reduced.simulate(centre + share * step), constraints.values(reduced.state)))
    costs, values = zip(*found, strict=True)
    changes = np.array([largest(comm, np.abs(d)) for d in constraints.split(values[0] - values[2])])
    sizes = abs(costs[0] - 2 * costs[1] + costs[2]) / np.where(changes > 0, changes, np.inf)
    draws = 0.5 + np.random.default_rng(comm.rank).random(constraints.size)
    return draws * constraints.stated.shares * sizes[constraints.stated.labels]


class _Ranging:
    """Finds scales from values of the cost alone, since its derivatives are what is in doubt."""

    def __init__(self, reduced: ReducedProblem, centre: Array | None, draws: Array) -> None:
        self._reduced, self._centre, self._draws = reduced, centre, draws
        self._metric = reduced.controls.metric

    def scales(self) -> Array:
        metric, count = self._metric, self._metric.component_count
        scales = np.ones(count)
        if self._centre is not None:
            sizes = metric.norms(self._centre) / metric.norms(np.ones_like(self._centre))
            scales = np.where(sizes > 0, sizes, 1.0)
        solvable = (f for f in _FACTORS if self._cost(f * scales, np.zeros(count)) is not None)
        scales *= next(solvable, 1.0)
        for only in np.eye(count):
            trials = (scales * factor**only for factor in _FACTORS)
            scales = next((trial for trial in trials if self._bends(trial, only)), scales)
        return scales

    def _bends(self, scales: Array, only: Array) -> bool:
        """Whether second differences stand well above rounding, and fall as a parabola's do."""
        found = []
        for h in (0.0, 0.05, 0.1, 0.2):
            if (cost := self._cost(scales, h * only)) is None:
                return False
            found.append(cost)
            if len(found) == 3 and abs(found[0] - 2 * found[1] + cost) <= 1e-8 * abs(found[0]):
                return False
        short, long = (found[0] - 2 * found[k] + found[k + 1] for k in (1, 2))
        return abs(long / short - 4) < 0.4

    def _cost(self, scales: Array, steps: Array) -> float | None:
        spread = self._metric.spread_out
        centre = self._draws[0] * spread(scales) if self._centre is None else self._centre
        if not steps.any():
            self._reduced.forget()
        try:
            return self._reduced.simulate(centre + self._draws[1] * spread(scales * steps))
        except SolveError:
            return None
