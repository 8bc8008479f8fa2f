"""A posteriori error estimates by elliptic reconstruction, after Tang and Hua."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...assembly.clock import Clock
from ...assembly.workspace import Workspace
from ...model.problem import Problem
from ...runtime.errors import SolveError
from ...runtime.parallel import Array, total
from ...solving.solution import Solution
from .control_error import control_squares
from .coverage import covered_system
from .initial_error import final_adjoint, initial_squares
from .residual_error import residual_squares
from .sites import cell_sites
from .stages import Stages
from .time_error import time_indicator


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated errors of a solution, in L2 over space and time.

    `terms` has "eta_1" for the control, "eta_y" and "eta_p", and with time also "eta_y_t",
    "eta_p_t" and "initial". `total`, their root sum of squares, is what a finer mesh reduces.
    `time` is what only more steps reduce, and None for a stationary problem. `cells` has each term
    and "total" on this rank's own cells; the squares add up over all cells.
    """

    terms: dict[str, float]
    total: float
    time: float | None
    cells: dict[str, Array]

    @property
    def error(self) -> float:
        raise AttributeError('only the estimate for a goal has an `error`; give goal="cost"')


def estimate_residuals(solution: Solution, problem: Problem) -> Estimate:
    """From the strong residuals of the problem's own forms. Collective."""
    system, time = covered_system(problem), None
    with _workspace_for(problem) as workspace:
        sites = cell_sites(problem.mesh, system.degree)
        final = final_adjoint(system, solution.state, workspace)
        stages = Stages(system, solution, final, workspace.clock)
        squares = {"eta_1": control_squares(stages, solution.control, workspace)}
        squares |= residual_squares(stages, sites)
        if problem.time is not None:
            squares["initial"] = initial_squares(stages, solution.state, final, sites)
            time = time_indicator(solution, workspace)
    sums = total(problem.mesh.comm, [values.sum() for values in squares.values()])
    terms = dict(zip(squares, np.sqrt(sums).tolist(), strict=True))
    for name, value in terms.items():
        if not np.isfinite(value):
            raise SolveError(f"{name} is NaN or infinite: the data or their derivatives are too")
    squares["total"] = np.sum(list(squares.values()), axis=0)
    cells = {name: np.sqrt(values) for name, values in squares.items()}
    return Estimate(terms, float(np.sqrt(sums.sum())), time, cells)


@contextmanager
def _workspace_for(problem: Problem) -> Iterator[Workspace]:
    """The residuals read the user's own state, control and time, so restore those afterwards."""
    arrays = [function.x.array for function in (problem.state, *problem._functions)]
    arrays += [problem.time.t.value] if problem.time else []
    saved = [array.copy() for array in arrays]
    try:
        with np.errstate(over="ignore", invalid="ignore"), Workspace(Clock(problem.time)) as space:
            yield space
    finally:
        for array, values in zip(arrays, saved, strict=True):
            array[...] = values
