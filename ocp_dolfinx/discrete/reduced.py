"""The cost as a function of the control alone, with its exact discrete derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import SolveError
from ..model.problem import Problem
from ..parallel import Array, anywhere, total
from .assembly import Workspace
from .constraints import feasible_set
from .controls import Controls
from .cost import Cost
from .equation import StateEquation, prepared
from .hessian import Hessian
from .marching import StepHook
from .methods import Methods

# While the optimiser runs, an iterative solve may leave this share of the change since the last
# sweep as its error. The error so shrinks with the optimiser's steps, and the last sweep is exact.
_INEXACT_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """A control, the smooth part of its cost, and the derivative of that.

    `magnitude` is the size of the terms that add up to the cost, and `noise` bounds its error.
    """

    control: Array
    cost: float
    derivative: Array
    magnitude: float
    noise: float
    exact: bool


class ReducedProblem:
    def __init__(
        self,
        problem: Problem,
        methods: Methods,
        workspace: Workspace,
        memory: float,
        on_step: StepHook,
    ) -> None:
        self._workspace, self._memory = workspace, memory
        self.clock, self._comm = workspace.clock, problem.mesh.comm
        self.controls = Controls(problem, workspace)
        self.feasible = feasible_set(problem, self.controls, self.clock)
        self.equation = StateEquation(problem, methods, workspace, memory / 2, on_step)
        unknowns = (problem.state, problem.control)
        self._cost = Cost(prepared(problem.cost, problem), unknowns, workspace, "cost")
        self._final_cost = None
        if problem.final_cost is not None:
            at_end = workspace.enter_context(Workspace(self.clock.at(self.clock.grid[-1])))
            form = prepared(problem.final_cost, problem)
            self._final_cost = Cost(form, unknowns, at_end, "final cost")
        self.always_exact = False
        self._latest: Point | None = None

    def evaluate(self, control: Array, *, exact: bool = False) -> Point:
        """One state sweep and one adjoint sweep."""
        share = 0.0 if exact or self.always_exact else _INEXACT_SHARE
        equation, by_step = self.equation, self.controls.by_step(control)
        self._latest, equation.solver.approximated = None, False
        self._final_state = equation.solve_state(by_step, share)
        derivative, solve_adjoint = self.controls.new_derivative(), equation.adjoint_solver(share)
        value, magnitude, final = 0.0, 0.0, None
        if self._final_cost is not None:
            value, magnitude, final, _ = self._final_cost.at(0, self._final_state, by_step(0))

        def stage(step: int, carried: Array | float) -> Array:
            nonlocal value, magnitude
            row, length = by_step(step), self.clock.lengths[step]
            share_of_cost, size, rhs, slope = self._cost.at(step, equation.stages[step], row)
            value += length * share_of_cost
            magnitude += length * size
            rhs += carried
            adjoint, pull = solve_adjoint(step, rhs, row)
            slope -= pull
            self.controls.accumulate(derivative, step, length, slope)
            return adjoint

        equation.march.backward("adjoint", 0.0 if final is None else final, stage)
        value, magnitude, check = total(self._comm, [value, magnitude, derivative.sum()])
        if not np.isfinite([value, check]).all():
            raise SolveError("the cost or its gradient is NaN or infinite")
        exact = not equation.solver.approximated
        noise = (1e-10 if exact else share) * magnitude
        self._latest = Point(control, float(value), derivative, magnitude, noise, exact)
        return self._latest

    def hessian_at(self, point: Point) -> Callable[[Array, float], Array]:
        """The Hessian's action on a direction, to a relative accuracy; valid until `evaluate`."""
        if point is not self._latest:
            self.evaluate(point.control, exact=point.exact)
        self._hessian.move_to(self.controls.by_step(point.control), self._final_state)
        return self._hessian

    def curvature(self, point: Point) -> float:
        """The weight alpha of the cost alpha / 2 |u|^2, or the nearest thing that the cost has."""
        metric = self.controls.metric
        steps = np.unique(np.linspace(0, self.clock.steps - 1, 3).astype(int))
        row, rise = self.controls.by_step(np.ones(metric.shape))(0), 0.0
        with np.errstate(invalid="ignore"):
            for step in steps:
                state, control = (
                    self.equation.stages[step],
                    self.controls.by_step(point.control)(step),
                )
                low, high = (self._cost.at(step, state, control + k * row) for k in (0, 1))
                rise += float((high.by_control - low.by_control) @ row) / len(steps)
        rise, volume = total(self._comm, [rise, metric.volumes.sum()])
        if not anywhere(self._comm, point.derivative.any()):
            return float(rise / volume) if 0 < rise < np.inf else 1.0
        gradient = point.derivative / metric.scaling
        length = metric.norm(gradient)
        # Rounding leaves a tiny weight where the cost has only a gradient term in u.
        if 1e-13 * length < rise / volume * volume**0.5 < np.inf:
            return float(rise / volume)
        bending = metric.pair(self.hessian_at(point)(gradient, 1e-3), gradient) / length**2
        return abs(bending) or length

    @cached_property
    def _hessian(self) -> Hessian:
        return Hessian(
            self.equation,
            self._cost,
            self._final_cost,
            self.controls,
            self._workspace,
            self._memory / 2,
        )
