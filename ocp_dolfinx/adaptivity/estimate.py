"""The one way in to both estimators."""

from typing import Any, overload

from ..model.problem import Problem
from ..runtime.errors import InputError
from ..solving.monitor import Monitor
from ..solving.solution import Solution
from .goal.coverage import Goal
from .goal.estimate import GoalEstimate, estimate_goal
from .residual.estimate import Estimate, estimate_residuals

# Those of `solve` that suit the finer problems of an estimate for a goal too.
_SOLVER_OPTIONS = (
    "linear_solver",
    "petsc_options",
    "memory_budget",
    "memory_limit",
    "scratch",
    "max_iterations",
)


@overload
def estimate(solution: Solution, goal: None = None) -> Estimate: ...
@overload
def estimate(solution: Solution, goal: Goal, **options: Any) -> GoalEstimate: ...


def estimate(
    solution: Solution, goal: Goal | None = None, **options: Any
) -> Estimate | GoalEstimate:
    """Estimate a solution's error from its problem's own forms. Collective.

    Without a `goal`, it is the error of the fields in L2. With "cost", a UFL functional of state
    and controls, or a function from the problem to one, it is the signed error in that number.
    That takes solves of finer problems, to which the options of `solve` for the linear solver,
    the memory and `max_iterations` go.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"expected a Solution, not a {type(solution).__name__}")
    problem = solution.problem
    if problem is None:
        raise InputError(
            "a loaded solution has no forms to estimate its error from; "
            "solve the problem with its control as the guess"
        )
    if not solution.converged:
        raise InputError(
            "the solution has not converged, and the estimate holds at an optimum only"
        )
    for name in options:
        if goal is None or name not in _SOLVER_OPTIONS:
            raise InputError(
                f"estimate takes no option {name!r}; with a goal it takes "
                + ", ".join(_SOLVER_OPTIONS)
            )
    return estimate_after_solve(solution, problem, goal, options)


def estimate_after_solve(
    solution: Solution, problem: Problem, goal: Goal | None, options: dict[str, Any]
) -> Estimate | GoalEstimate:
    """`options` are those that `solve` was given. Collective."""
    if goal is None:
        return estimate_residuals(solution, problem)
    shared = {name: value for name, value in options.items() if name in _SOLVER_OPTIONS}
    return estimate_goal(solution, problem, goal, shared | {"monitor": _Steps(options)})


class _Steps(Monitor):
    """Lets the caller's monitor follow an estimate's sweeps, but not its problems' iterates."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._monitor = options.get("monitor") or Monitor()

    def step(self, sweep: str, index: int, count: int) -> None:
        self._monitor.step(sweep, index, count)

    def close(self) -> None:
        self._monitor.close()
