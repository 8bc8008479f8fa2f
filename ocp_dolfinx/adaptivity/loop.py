"""The adaptive loop: solve, estimate, mark, refine."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dolfinx import mesh as dmesh

from ..forms.jit import seconds_compiling
from ..meshes.domain import Domain, as_domain
from ..meshes.refine import node_count
from ..model.problem import Problem
from ..model.study import Statement, unpack
from ..runtime.errors import InputError
from ..solving.solution import Solution
from ..solving.solver import solve
from .estimate import estimate_after_solve
from .goal.coverage import Goal
from .goal.estimate import GoalEstimate
from .goal.subdivided import on_steps
from .plan import Plan
from .residual.estimate import Estimate

type Build = Callable[[Domain], Problem | Statement]


@dataclass(frozen=True, eq=False)
class Cycle:
    """One solve of an adaptive run. `nodes` counts its mesh's vertices.

    `seconds` has "estimate"; "refine", for making this mesh; and
    "compile", which is what those two leave out.
    """

    solution: Solution
    estimate: Estimate | GoalEstimate
    errors: dict[str, float]
    nodes: int
    seconds: dict[str, float]

    @property
    def steps(self) -> int | None:
        """The number of time steps; None for a stationary problem."""
        problem = self.solution.problem
        return problem.time.step_count if problem and problem.time else None


def adapt(
    build: Build,
    mesh: dmesh.Mesh,
    *,
    max_nodes: int | None = None,
    target: float | None = None,
    fraction: float = 0.5,
    goal: Goal | None = None,
    max_steps: int | None = None,
    **solve_options: Any,
) -> Iterator[Cycle]:
    """Solve on ever finer meshes, and yield each cycle as soon as it is estimated. Collective.

    `build(domain)` states the problem on a mesh, and may also return a function that gives a
    solution's errors. Each cycle refines the cells that hold `fraction` of the estimate. With a
    `goal`, "cost" or a function from the problem to a functional, it may halve time steps instead.
    What has no budget, `max_nodes` or `max_steps`, stays as it is. The run ends when the
    estimate's total is at most `target`, or when the budgets are nearly used up; they are never
    passed. Other options go to `solve`, and `guess` and `multipliers` to the first solve only.
    """
    if not callable(build):
        raise InputError(
            "adapt states the problem anew on each mesh, so it needs a function from a mesh to the "
            f"problem, not a {type(build).__name__}"
        )
    if not isinstance(mesh, dmesh.Mesh):
        raise InputError(f"expected a mesh to start from, not a {type(mesh).__name__}")
    plan = Plan(goal, max_nodes, max_steps, target, fraction)
    plan.check_mesh(mesh)
    return cycles(build, as_domain(mesh), plan, solve_options)


def cycles(
    build: Build,
    domain: Domain,
    plan: Plan,
    options: dict[str, Any],
    announce: Callable[[Problem], None] = lambda problem: None,
    warn: Callable[[str], None] = warnings.warn,
) -> Iterator[Cycle]:
    """`announce` is given each problem before it is solved. `warn` is told of a missed target."""
    seconds = dict.fromkeys(("estimate", "refine", "compile"), 0.0)
    problem, errors = _built(build, domain)
    with _timed(seconds, "estimate"):
        plan.check_problem(problem)
    while True:
        announce(problem)
        solution = solve(problem, **options)
        with _timed(seconds, "estimate"):
            estimated = estimate_after_solve(solution, problem, plan.goal, options)
        yield Cycle(solution, estimated, dict(errors(solution)), node_count(domain), seconds)
        seconds = dict.fromkeys(seconds, 0.0)
        with _timed(seconds, "refine"):
            finer, grid = plan.refined(domain, problem, estimated)
        if finer is None and grid is None:
            if plan.goal is not None and estimated.total > (plan.target or math.inf):
                warn(
                    f"the budget is used up, with an estimated error of {estimated.total:.2g} "
                    f"against the target of {plan.target:g}"
                )
            return
        if grid is None and plan.max_steps and problem.time is not None:
            grid = problem.time.grid
        if finer is not None:
            domain, (problem, errors) = finer, _built(build, finer)
        if grid is not None:
            problem = on_steps(problem, grid)
        options = options | {"guess": list(solution.controls), "multipliers": None}


def _built(build: Build, domain: Domain) -> Statement:
    problem, errors = unpack(build(domain))
    if problem.mesh._cpp_object is not domain._cpp_object:
        raise InputError("build must state the problem on the mesh that it is given")
    return problem, errors


@contextmanager
def _timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    started, compiling = time.perf_counter(), seconds_compiling()
    yield
    compiling = seconds_compiling() - compiling
    seconds[name] += time.perf_counter() - started - compiling
    seconds["compile"] += compiling
