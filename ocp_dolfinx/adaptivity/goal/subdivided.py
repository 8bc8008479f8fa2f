"""The same problem with some of its steps divided."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...fields.series import Series
from ...model.data import Data, data_behind
from ...model.evolution import Evolution
from ...model.problem import Problem
from ...model.records import time_slack
from ...model.sources import as_numbers
from ...runtime.errors import InputError
from ...runtime.parallel import Array
from .restating import Restatement, is_field


class Subdivided(Restatement):
    """With the steps of a finer `grid`. What was given step by step keeps its times."""

    def __init__(self, problem: Problem, grid: Array) -> None:
        super().__init__(problem)
        self._grid = grid
        self._parents = np.searchsorted(self._clock.grid, (grid[1:] + grid[:-1]) / 2) - 1

    def _evolution(self, time: Evolution) -> Evolution:
        return replace(super()._evolution(time), end=None, steps=None, times=self._grid)

    def _conditions(self, condition: fem.DirichletBC, formula: Any) -> list[fem.DirichletBC]:
        if all(self._in_forms(data) is data for data in data_behind(condition)):
            return [condition]
        return super()._conditions(condition, formula)

    def _new_data(self, data: Data) -> Data:
        source, space = data.source, data.function_space
        if isinstance(source, ufl.core.expr.Expr):
            new = self._ufl(source)
            return data if new is source else Data(space, new, name=data.name)
        is_listed = not is_field(source) and data.times is None
        if not is_listed or not self._clock.varies(data):
            return data
        clock, every = self._clock, np.empty(0, np.int32)
        is_by_step = len(source) == clock.steps
        rows = []
        for time in clock.stage_times if is_by_step else clock.grid:
            clock.set(time, [data], every)
            rows.append(data.x.array.copy())
        times = clock.stage_times if is_by_step else clock.grid
        weights = clock.lengths if is_by_step else np.zeros(len(times))
        series = Series(space, times, np.array(rows), weights, data.name, _theta=clock.theta)
        return Data(space, series, name=data.name)

    def _uniform(self, bound: Any) -> Any:
        if bound is None or callable(bound) or np.size(bound) == 1:
            return bound
        values = as_numbers(bound, "a bound")
        if len(values) == self._clock.steps:
            return values[self._parents]
        return np.interp(self._grid, self._clock.grid, values)


def on_steps(problem: Problem, grid: Array) -> Problem:
    """The problem on a grid that holds its own. Collective."""
    assert problem.time is not None
    own = problem.time.grid
    if np.array_equal(own, grid):
        return problem
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, own)]
    if np.abs(nearest - own).max() > time_slack(grid, np.diff(grid).min()):
        raise InputError("the steps are adapted, so build must give the same steps on every mesh")
    return Subdivided(problem, grid).problem()
