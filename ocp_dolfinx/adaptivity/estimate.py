"""The one way in to both estimators."""

from typing import Any, overload

from ..runtime.errors import InputError
from ..solving.solution import Solution
from .goal.coverage import Goal
from .goal.estimate import GoalEstimate, estimate_goal
from .residual.estimate import Estimate, estimate_residuals

# Those of `solve` that suit the finer problems of an estimate for a goal too.
SOLVER_OPTIONS = (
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
        if goal is None or name not in SOLVER_OPTIONS:
            raise InputError(
                f"estimate takes no option {name!r}; with a goal it takes "
                + ", ".join(SOLVER_OPTIONS)
            )
    if goal is None:
        return estimate_residuals(solution, problem)
    return estimate_goal(solution, problem, goal, options)
