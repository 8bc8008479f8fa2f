"""The error in the cost or in another goal: its size, and where it arises.

The problem is solved again, from the solution, with elements of one degree more and with halved
steps. The changes in the goal give the size, and the changes in state, adjoint and control are the
weights of the residuals.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ...assembly.clock import Clock
from ...assembly.workspace import Workspace
from ...forms.rewriting import map_form
from ...model.problem import Problem
from ...runtime.errors import InputError
from ...runtime.parallel import Array, total
from ...solving.solution import Solution
from ...solving.solver import DEFAULT_OPTIMIZER, DEFAULT_TOL, NotConvergedError, Solver
from .coverage import Goal, check_corners, covered_goal, with_goal
from .enriched import Enriched
from .mesh_error import MeshError
from .optimum import Optimum, at_optimum, blamed, improved
from .restating import Restatement
from .step_error import by_step
from .subdivided import Subdivided

_NUDGE = 1e-2


@dataclass(frozen=True, eq=False)
class GoalEstimate:
    """`value` is the goal at the solution, and `value + error` the guess for the exact one.

    `error` is the sum of the `terms` "space", "control" and "time". `cells` has the first two on
    this rank's own cells, and `steps` has the last for each step, or is None without time. All
    have signs, and add up.
    """

    value: float
    error: float
    terms: dict[str, float]
    cells: dict[str, Array]
    steps: Array | None

    @property
    def total(self) -> float:
        """The sum of the terms' sizes, which does not count on their cancelling."""
        return sum(map(abs, self.terms.values()))


class _Comparison(NamedTuple):
    """The goal at the optimum, at that of one degree more, and at that of halved steps.

    `cells` has a row for space and one for the controls. Cells and steps are shares of the cost.
    """

    values: list[float]
    cells: Array
    steps: Array


def estimate_goal(
    solution: Solution, problem: Problem, goal: Goal, options: Mapping[str, Any]
) -> GoalEstimate:
    """`options` go to each `Solver`. Collective."""
    form, comm = covered_goal(problem, goal), problem.mesh.comm
    with _starting_from(solution, problem):
        with Solver(problem, **options) as solver:
            value, optimum = _reopened(solver, solution, form)
            values, cells, steps = _compare(optimum, form, options, is_cost=form is None)
            size = 0.0 if form is None else _size_of(form, optimum)
        if form is not None:
            # A goal is the derivative of the optimal cost by the goal's own weight in that cost.
            weight, nudged = _nudged(problem, form, optimum.solution, size, options)
            cells, steps = (nudged.cells - cells) / weight, (nudged.steps - steps) / weight
    cells = _adding_up(comm, cells, values[1] - values[0])
    cells[1] = _adding_up(comm, cells[1], total(comm, cells[1].sum()) + values[0] - value)
    terms = dict(zip(("space", "control"), total(comm, cells.sum(axis=1)).tolist(), strict=True))
    by_cell = dict(zip(terms, cells, strict=True))
    if problem.time is None:
        return GoalEstimate(value, sum(terms.values()), terms | {"time": 0.0}, by_cell, None)
    # Halving the steps leaves 2^-order of their error.
    order = 2 if problem.time.scheme.theta == 0.5 else 1
    steps = _adding_up(MPI.COMM_SELF, steps, values[2] - values[0]) / (1 - 0.5**order)
    terms["time"] = float(steps.sum())
    return GoalEstimate(value, sum(terms.values()), terms, by_cell, steps)


def _reopened(solver: Solver, solution: Solution, goal: ufl.Form | None) -> tuple[float, Optimum]:
    """The goal at the solution, and the optimum, which a loose tolerance may have missed."""
    controls = list(solution.controls)
    given = at_optimum(solver, solution)
    value = solution.cost if goal is None else given.value_of(goal)
    noise, cost = given.point.noise, solver.cost(controls)
    if abs(cost - solution.cost) > 1e-6 * abs(solution.cost) + noise:
        raise InputError(
            f"the problem has changed since it was solved: its cost at this control is {cost:.8g}, "
            f"not {solution.cost:.8g}"
        )
    if solution.residual > DEFAULT_TOL:
        with suppress(NotConvergedError):
            solution = solver.solve(guess=controls, multipliers=solution.multipliers)
    return value, at_optimum(solver, solution)


def _compare(
    poor: Optimum, goal: ufl.Form | None, options: Mapping[str, Any], is_cost: bool
) -> _Comparison:
    problem, steps = poor.problem, np.zeros(1)
    values = [poor.solution.cost if goal is None else poor.value_of(goal)]

    def note(optimum: Optimum, restatement: Restatement) -> None:
        found = optimum.solution.cost if goal is None else optimum.value_of(restatement.form(goal))
        values.append(found)

    enriched = Enriched(problem)
    restated = enriched.problem()
    with (
        blamed("with elements of one degree more"),
        Solver(restated, **options) as solver,
        Workspace(Clock(None)) as workspace,
    ):
        with solver._open.call(DEFAULT_OPTIMIZER) as opened:
            error = MeshError(poor, opened, workspace)
            guess = list(opened.series.controls(error.control))
        rich = improved(solver, guess, poor, is_cost)
        cells = np.array(error.by_cell(rich, enriched))
        note(rich, enriched)
    del error, rich, opened, guess, solver
    check_corners(poor, cells)
    if problem.time is not None:
        grid = problem.time.grid
        halved = Subdivided(problem, np.sort(np.r_[grid, (grid[1:] + grid[:-1]) / 2]))
        with blamed("with halved steps"), Solver(halved.problem(), **options) as solver:
            fine = improved(solver, list(poor.solution.controls), poor, is_cost)
            steps = by_step(poor, fine)
            note(fine, halved)
    return _Comparison(values, cells, steps)


def _size_of(goal: ufl.Form, optimum: Optimum) -> float:
    """The integral of its absolute value, which has the goal's unit and does not cancel."""
    return optimum.value_of(map_form(goal, abs))


def _nudged(
    problem: Problem, goal: ufl.Form, solution: Solution, size: float, options: Mapping[str, Any]
) -> tuple[float, _Comparison]:
    """With so much of the goal in the cost that the control moves well above the tolerance."""
    weight = fem.Constant(problem.mesh, _NUDGE * (abs(solution.cost) or 1.0) / (size or 1.0))
    with (
        blamed("with some of the goal added to its cost"),
        Solver(with_goal(problem, goal, weight), **options) as solver,
    ):
        old = at_optimum(solver, solution).control
        for is_last in (False, False, True):
            moved = solver.solve(guess=list(solution.controls), multipliers=solution.multipliers)
            new = at_optimum(solver, moved)
            metric = new.reduced.controls.metric
            sizes = np.maximum(metric.norms(old), metric.norms(new.control))
            change = np.max(metric.norms(new.control - old) / np.where(sizes > 0, sizes, 1.0))
            if is_last or _NUDGE / 10 < change < 3 * _NUDGE:
                break
            weight.value *= _NUDGE / max(change, _NUDGE / 30)
        return float(weight), _compare(new, None, options, is_cost=False)


def _adding_up(comm: MPI.Comm, shares: Array, whole: Any) -> Array:
    """Terms of higher order are left over. They go to the shares in proportion to their sizes."""
    signed, size, count = total(comm, [shares.sum(), np.abs(shares).sum(), shares.size])
    return shares + (whole - signed) * (np.abs(shares) / size if size else 1 / count)


@contextmanager
def _starting_from(solution: Solution, problem: Problem) -> Iterator[None]:
    """A stationary equation may have several solutions, so let Newton's method start at ours."""
    saved = problem.state.x.array.copy()
    time = problem.time and float(problem.time.t)
    if problem.time is None:
        problem.state.x.array[:] = solution.state.values[0]
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    finally:
        problem.state.x.array[:] = saved
        if problem.time is not None:
            problem.time.t.value = time
