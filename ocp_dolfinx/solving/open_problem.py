"""A problem that is kept assembled and factored between calls, and up to date at each."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..algebra.solver_choice import Methods
from ..assembly.changes import Changes
from ..assembly.clock import Clock
from ..assembly.workspace import Workspace
from ..controls.bounds import feasible_set
from ..marching.time_loop import StepHook
from ..model.problem import Problem
from ..reduced.objective import ReducedProblem
from ..runtime.digest import digest
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere
from .constraint_io import ConstraintIO
from .memory import DERIVATIVES, Memory
from .opening import reduce_problem
from .series_io import SeriesIO


class Opened(NamedTuple):
    problem: Problem
    reduced: ReducedProblem
    series: SeriesIO

    @property
    def constraints(self) -> ConstraintIO:
        return ConstraintIO(self.problem, self.reduced)

    def read_constraints(self) -> None:
        controls, clock = self.reduced.controls, Clock(self.problem.time)
        sets = [feasible_set(part, clock) for part in controls.parts]
        self.reduced.admissible = controls.product_of(sets)
        self.reduced.constraints.read(clock)

    def afresh(self, control: Array) -> Array:
        """Let the control's state depend on no earlier one's, as an equation may have several."""
        if not self.reduced.knows(control):
            self.reduced.forget()
        return control


class OpenProblem:
    """Opens on first use. All methods are collective."""

    def __init__(
        self, problem: Problem, methods: Methods, memory: Memory, on_step: StepHook
    ) -> None:
        self._problem, self._methods = problem, methods
        self._memory, self._on_step = memory, on_step
        self._open: tuple[Opened, Workspace, Changes, list[bytes]] | None = None
        self._is_busy = self._is_closed = False

    @contextmanager
    def call(self, work: str = DERIVATIVES) -> Iterator[Opened]:
        """The time constant is as it was afterwards. After a failure, the next call opens anew.

        `work` says how much memory to plan for: an optimiser's name, or another kind of `Memory`'s.
        """
        if self._is_closed or self._is_busy:
            raise InputError(f"the Solver is {'closed' if self._is_closed else 'in another call'}")
        time = self._problem.time
        saved, self._is_busy = time and float(time.t), True
        try:
            # Trial steps may overflow; the results are checked where it matters.
            with np.errstate(over="ignore", invalid="ignore"), self._memory.in_force():
                yield self._up_to_date(work)
        except BaseException as error:
            self._drop(error)
            raise
        finally:
            self._is_busy = False
            if time is not None:
                time.t.value = saved

    def close(self, error: BaseException | None = None) -> None:
        self._drop(error)
        self._is_closed = True

    def _drop(self, error: BaseException | None) -> None:
        if self._open is not None:
            workspace, self._open = self._open[1], None
            workspace.__exit__(None, error, None)

    def _step(self, sweep: str, index: int, count: int) -> None:
        if index < 2:  # The first step factors its matrix.
            self._memory.check()
        self._on_step(sweep, index, count)

    def _up_to_date(self, work: str) -> Opened:
        problem, memory = self._problem, self._memory
        if (opened := self._refreshed(work)) is not None:
            return opened
        self._drop(None)
        memory.plan(work)
        clock = Clock(problem.time, remembers=True)
        changes = Changes(problem.mesh.comm, clock)
        workspace = Workspace(clock, changes)
        try:
            reduced = reduce_problem(problem, self._methods, workspace, memory.budget, self._step)
        except BaseException as error:
            workspace.__exit__(None, error, None)
            raise
        opened = Opened(problem, reduced, SeriesIO(problem, reduced))
        self._open = opened, workspace, changes, self._layout()
        memory.opened()
        return opened

    def _layout(self) -> list[bytes]:
        problem = self._problem
        spaces = [problem.state.function_space, *(c.coarse_space for c in problem._controls)]
        layout = [digest(space.mesh.geometry.x) for space in spaces if space is not None]
        return layout + ([digest(problem.time.grid)] if problem.time else [])

    def _refreshed(self, work: str) -> Opened | None:
        """None if the problem has to be opened anew."""
        if self._open is None:
            return None
        opened, _, changes, before = self._open
        if anywhere(self._problem.mesh.comm, self._layout() != before) or self._memory.is_outgrown(
            work
        ):
            return None
        if not changes.refresh():
            return None
        if changes.found_any:
            opened.reduced.forget()
        return opened
