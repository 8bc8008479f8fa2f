"""What an adaptive run aims at and may spend, and so what it refines next."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import ufl
from dolfinx import mesh as dmesh

from ..meshes.domain import Domain
from ..meshes.refine import check_refinable, node_count
from ..model.problem import Problem
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from .goal.coverage import Goal, check_goal, covered_goal
from .goal.estimate import GoalEstimate
from .marking import FULL, bisect_within, refine_within
from .residual.coverage import check_estimable
from .residual.estimate import Estimate

_COMPARABLE = 0.5  # With this much of the other's error, mesh or steps are refined along with it.
_NEGLIGIBLE = 0.1  # With less, they are left alone even when the other's budget is used up.


@dataclass(frozen=True)
class Plan:
    """The arguments of `adapt`, checked. All methods are collective."""

    goal: Goal | None
    max_nodes: int | None
    max_steps: int | None
    target: float | None
    fraction: float = 0.5

    def __post_init__(self) -> None:
        for name, budget in (("max_nodes", self.max_nodes), ("max_steps", self.max_steps)):
            if budget is not None and not isinstance(budget, Integral):
                raise InputError(f"{name} must be a whole number, not {budget!r}")
        target, fraction = self.target, self.fraction
        if target is not None and not (isinstance(target, Real) and 0 < target < np.inf):
            raise InputError(f"the target must be a positive number, not {target!r}")
        if not (isinstance(fraction, Real) and 0 < fraction <= 1):
            raise InputError(f"the fraction must be above 0 and at most 1, not {fraction!r}")
        if self.goal is None and self.max_steps is not None:
            raise InputError('steps are adapted for a goal only; give goal="cost" with max_steps')
        if self.max_nodes is None and self.max_steps is None:
            raise InputError("adapt needs a budget: max_nodes, or with a goal also max_steps")
        if self.goal is not None:
            check_goal(self.goal)
        if isinstance(self.goal, ufl.Form):
            raise InputError(
                "a form belongs to one mesh; give adapt a function that takes the problem and "
                "returns the goal, such as lambda problem: problem.state * ufl.dx"
            )

    def check_mesh(self, mesh: dmesh.Mesh) -> None:
        if self.max_nodes is None:
            return
        check_refinable(mesh)
        if (nodes := node_count(mesh)) > self.max_nodes:
            raise InputError(
                f"the first mesh has {nodes} nodes, more than the budget of {self.max_nodes}"
            )

    def check_problem(self, problem: Problem) -> None:
        if self.goal is None:
            check_estimable(problem)
        else:
            covered_goal(problem, self.goal)
        if problem.time is None and self.max_nodes is None:
            raise InputError("a stationary problem has no steps to adapt; give max_nodes")
        if problem.time and self.max_steps is not None and problem.time.step_count > self.max_steps:
            raise InputError(
                f"the problem starts with {problem.time.step_count} steps, more than the budget of "
                f"{self.max_steps}"
            )

    def refined(
        self, domain: Domain, problem: Problem, estimate: Estimate | GoalEstimate
    ) -> tuple[Domain | None, Array | None]:
        """The next mesh and the next time grid, or None for what stays."""
        if estimate.total <= (self.target or 0.0):
            return None, None
        # Refining the state's mesh does nothing for a control that has a mesh of its own.
        is_coarse = any(control.coarse_space is not None for control in problem._controls)
        if isinstance(estimate, Estimate):
            others = [estimate.cells[name] for name in estimate.terms if name != "eta_1"]
            cells = np.linalg.norm(others, axis=0) if is_coarse else estimate.cells["total"]
            return self._mesh(domain, cells), None
        names = ("space",) if is_coarse else ("space", "control")
        cells = np.sqrt(np.abs(np.sum([estimate.cells[name] for name in names], axis=0)))
        if problem.time is None or estimate.steps is None or self.max_steps is None:
            return self._mesh(domain, cells), None
        grid = bisect_within(problem.time.grid, estimate.steps, self.fraction, self.max_steps)
        if self.max_nodes is None:
            return None, grid
        in_space = sum(abs(estimate.terms[name]) for name in names)
        in_time, finer = abs(estimate.terms["time"]), None
        if in_space >= (_NEGLIGIBLE if grid is None else _COMPARABLE) * in_time:
            finer = self._mesh(domain, cells)
        is_due = in_time >= (_NEGLIGIBLE if finer is None else _COMPARABLE) * in_space
        return finer, grid if is_due else None

    def _mesh(self, domain: Domain, indicators: Array) -> Domain | None:
        if self.max_nodes is None or node_count(domain) >= FULL * self.max_nodes:
            return None
        return refine_within(domain, indicators, self.fraction, self.max_nodes)
