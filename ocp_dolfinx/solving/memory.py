"""Shares a rank's memory out among matrices and trajectories, and sends the rest to files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from ..algebra.solver_choice import Methods
from ..fields.dofs import owned_size
from ..model.constraints import Pointwise
from ..model.control import StatedControl
from ..model.problem import Problem
from ..optimize.methods.lbfgs import PAIRS
from ..optimize.optimizer import INTERIOR
from ..runtime import scratch
from ..runtime.errors import InputError
from ..runtime.limits import Folder, allowance_for, require_disk, require_memory, require_within
from ..runtime.machine import resident_memory
from ..runtime.parallel import anywhere, largest
from .opening import regions_of_control

SWEEP, DERIVATIVES = "one sweep", "derivatives"
# How many whole trajectories of the state and of the control each kind of work holds at its peak.
# Most of the interior-point method's are the matrices of its steps.
_TRAJECTORIES = {
    SWEEP: (4, 3),
    DERIVATIVES: (3, 9),
    "gradient": (4, 9),
    "lbfgs": (4, 11 + PAIRS),
    "newton": (5, 13),
    INTERIOR: (70, 36),
}
_MODEL_ROWS = (300, 60)  # of the state and of the control, in the small model's basis
_ROW_ARRAYS = 30  # for a pointwise constraint
_BYTES_A_DOF = 300  # of the state and of the controls, in matrices and vectors


def has_room(comm: MPI.Comm, optimizer: str, state_values: float, control_values: float) -> bool:
    """Whether another optimiser could take over, without scratch files. Collective."""
    allowance, needed = scratch.current(), _bytes(optimizer, state_values, control_values)
    return not anywhere(comm, allowance.release() + needed > allowance.limit)


class Memory:
    """`budget` is what may be kept for reuse, once there is a plan. All methods are collective."""

    def __init__(
        self, problem: Problem, methods: Methods, limit: float | None, budget: float, folder: Folder
    ) -> None:
        if not (isinstance(budget, int | float | np.number) and budget >= 0):
            raise InputError(f"the memory budget must be a number of bytes, not {budget!r}")
        self._problem, self._methods, self._comm = problem, methods, problem.mesh.comm
        self._allowance = allowance_for(self._comm, limit, folder)
        # Only the user's own limit ends a run: ranks may well use a machine unevenly.
        self._limit = math.inf if limit is None else float(limit)
        self.budget = self._most_budget = float(budget)
        self._spills = False
        self._served: set[str] = set()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        with self._allowance.in_force():
            self._allowance.deferred, self._allowance.failure = self._comm.size > 1, None
            yield

    def is_outgrown(self, work: str) -> bool:
        """Whether this kind of work needs another plan than what is open has."""
        if work in self._served:
            return False
        self._served.add(work)
        if self._spills:
            return self._is_interior(work)
        return anywhere(self._comm, resident_memory() + self._need(work) > self._allowance.limit)

    def plan(self, work: str) -> None:
        """Before the problem is opened. Refuses what cannot fit even with scratch files."""
        comm, allowance, problem = self._comm, self._allowance, self._problem
        self._served = {work}
        needed, solver = self._need(work), self._methods.solver_bytes()
        is_interior = self._is_interior(work)
        require_memory(comm, solver + needed * is_interior)
        spaces = [problem.state.function_space, *(control.space for control in problem._controls)]
        fixed = solver + _BYTES_A_DOF * sum(map(owned_size, spaces))
        require_within(
            comm, allowance, self._limit, solver, fixed - solver + allowance.working_room
        )
        spare = allowance.limit - allowance.release() - fixed
        if (
            is_interior
            and (most := largest(comm, resident_memory() + fixed + needed)) > self._limit
        ):
            raise InputError(
                f"the interior-point method, which state constraints need, uses no scratch files; "
                f"it takes a memory limit of about {most / 1e6:,.0f} MB, or more ranks"
            )
        self._spills = not is_interior and anywhere(comm, needed > 0.8 * spare)
        allowance.foreseen = math.inf if self._spills else needed
        if self._spills:
            require_disk(comm, allowance, needed)
        room = spare / 2 if self._spills else 0.9 * spare - needed
        self.budget = max(0.0, min(self._most_budget, -largest(comm, -room)))

    def opened(self) -> None:
        """What was foreseen is now being made. A part stays free, should the run need more."""
        self._allowance.foreseen /= 4

    def check(self) -> None:
        if self._spills:
            self._allowance.release()
        room = self._allowance.working_room * self._spills
        require_within(self._comm, self._allowance, self._limit, room)

    def _is_interior(self, work: str) -> bool:
        is_solve = work not in (SWEEP, DERIVATIVES)
        return work == INTERIOR or (is_solve and bool(self._problem.constraints))

    def _need(self, work: str) -> float:
        problem, is_interior = self._problem, self._is_interior(work)
        steps = 1 if problem.time is None else problem.time.step_count
        controls = sum(
            _unknowns(problem, control) * (1 if control.is_steady else steps)
            for control in problem._controls
        )
        states = steps * owned_size(problem.state.function_space)
        pointwise = sum(isinstance(each, Pointwise) for each in problem.constraints)
        rows = pointwise * steps * problem.mesh.topology.index_map(0).size_local
        at_nodes = 2 * states * any(each.times is not None for each in problem.sensors)
        others = at_nodes + rows * (_ROW_ARRAYS if is_interior else _ROW_ARRAYS / 3)
        if steps > 1 and not is_interior and work not in _TRAJECTORIES:
            others += (_MODEL_ROWS[0] * states + _MODEL_ROWS[1] * controls) / steps
        return _bytes(INTERIOR if is_interior else work, states, controls) + 8.0 * others


def _bytes(work: str, state_values: float, control_values: float) -> float:
    states, controls = _TRAJECTORIES.get(work, _TRAJECTORIES["newton"])
    return 8.0 * (states * state_values + controls * control_values)


def _unknowns(problem: Problem, control: StatedControl) -> float:
    """Roughly, in one step."""
    topology, whole = problem.mesh.topology, owned_size(control.space)
    if control.coarse_space is not None:  # It comes back in its own space, with its active set.
        return owned_size(control.coarse_space) + whole / 5
    if not (regions := regions_of_control(problem, control)):
        return whole
    touched = sum(len(region.entities) for region in regions)
    share = touched / max(topology.index_map(topology.dim).size_local, 1)
    return min(whole * share * topology.dim, whole)
