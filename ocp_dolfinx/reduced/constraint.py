"""A constraint on the state: a map from the trajectory to rows of values, and its transpose."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..assembly.clock import Clock
from ..assembly.equation_form import EquationForm, Linearisation
from ..assembly.split_form import ByUnknown, summed
from ..assembly.step_matrices import MatrixStore
from ..assembly.uniform_values import uniform_values
from ..assembly.workspace import Workspace
from ..forms.leaves import contains
from ..marching.sweeps import Slopes, Trajectory
from ..model.constraints import Constraint, Integral
from ..model.data import as_data
from ..runtime.errors import InputError, SolveError
from ..runtime.parallel import Array, anywhere
from ..runtime.scratch import filled, stacked
from .constraint_sites import Sites
from .observation import Spring


class StateConstraint:
    """Its rows go by time and by site. It is taken at the ends of steps, or at their stages.

    The stages are for a stationary problem, for a total over time, and for an expression with a
    control that varies in time, which has no value at the ends. `is_steady` says which do not.
    """

    def __init__(
        self,
        stated: Constraint,
        name: str,
        sites: Sites,
        unknowns: Sequence[fem.Function],
        is_steady: Sequence[bool],
        workspace: Workspace,
    ) -> None:
        self.stated, self.name, self.sites = stated, name, sites
        clock, self._comm = workspace.clock, sites.space.mesh.comm
        when = stated.when if isinstance(stated, Integral) else "always"
        self.reads = [contains(sites.form, unknown) for unknown in unknowns]
        moves = any(read and not s for read, s in zip(self.reads[1:], is_steady, strict=True))
        if clock.t is not None and moves and when == "end":
            raise InputError(f"{name} holds at the end, where a control that varies has no value")
        self.nodes: Sequence[int] = ()
        if clock.t is not None and not moves and when != "total":
            self.nodes = range(clock.steps if when == "end" else 0, clock.steps + 1)
            workspace = workspace.at(clock.grid[self.nodes.start :])
        self.is_total, self._lengths = when == "total", clock.lengths
        self.is_single = when != "always" or clock.t is None
        self._instants = workspace.clock.stage_times
        self.times = clock.grid[-1:] if self.is_total else self._instants
        self.durations = np.ones(1) if self.is_single else clock.lengths
        if self.nodes and not self.is_single:
            self.durations = np.convolve(clock.lengths, [0.5, 0.5])
        self.shape = (len(self.times), len(sites.dofs))
        self.form = EquationForm(sites.form, unknowns, workspace, name)

    def bounds(self, clock: Clock) -> tuple[Array, Array]:
        """As they are now. Collective."""
        lower, upper = (self._bound(side, clock) for side in ("lower", "upper"))
        if anywhere(self._comm, ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any()):
            raise InputError(f"the bounds of {self.name} cross")
        return lower, upper

    def values(self, state: Trajectory) -> Array:
        return self._rows(lambda k: self.form.at(k, self.unknowns_at(state, k)))

    def at(self, index: int, unknowns: ByUnknown) -> Array:
        return self.form.at(index, unknowns)[self.sites.dofs] / self.sites.weights

    def unknowns_at(self, trajectory: Trajectory, index: int) -> ByUnknown:
        return trajectory.at_node(self.nodes[index]) if self.nodes else trajectory.at_stage(index)

    def slopes(self, state: Trajectory, forces: Array) -> Slopes:
        """Of forces . values."""

        def at(index: int) -> ByUnknown:
            self.form.place(self.unknowns_at(state, index))
            pulls = self.form.pulls(index, self.multiplier(forces, index), first=0)
            is_finite = all(pull is None or np.isfinite(pull).all() for pull in pulls)
            if self.form.rest is not None and anywhere(self._comm, not is_finite):
                raise SolveError(
                    f"the derivative of {self.name} is NaN or infinite; in place of a root or a "
                    "length, bound its square"
                )
            return pulls

        return self.where(at)

    def multiplier(self, forces: Array, index: int) -> Array:
        """For the form's rows at one time; at a stage, per unit of time."""
        whole = np.zeros(self.form.size)
        whole[self.sites.dofs] = forces[0 if self.is_total else index] / self.sites.weights
        return whole if self.nodes or self.is_total else whole / self._lengths[index]

    def where(self, at: Callable[[int], ByUnknown]) -> Slopes:
        if not self.nodes:
            return Slopes(at_stage=at)
        return Slopes(at_node=lambda node: at(node - self.nodes[0]) if node in self.nodes else None)

    def _rows(self, at: Callable[[int], Array]) -> Array:
        count = len(self._instants)
        rows = stacked((at(index)[self.sites.dofs] for index in range(count)), count)
        return (self._lengths[None] @ rows if self.is_total else rows) / self.sites.weights

    def _bound(self, side: str, clock: Clock) -> Array:
        given: Any = getattr(self.stated, side)
        name, dofs = f"the {side} bound of {self.name}", self.sites.dofs
        if given is None:
            rows = np.array(-np.inf if side == "lower" else np.inf)
        elif isinstance(self.stated, Integral):
            rows = uniform_values(given, name, clock, self._instants, self._comm)[:, None]
            if self.is_total and (rows != rows[0]).any():
                raise InputError(f"{name} is over all time, so it cannot vary in time")
            rows = rows[: len(self.times)]
        else:
            rows = clock.rows(as_data(self.sites.space, given, name, dofs), self.times, dofs)
        return filled(self.shape, rows)


class LinearisedConstraint:
    """At the trajectory and the multipliers that the two functions give."""

    def __init__(
        self,
        owner: StateConstraint,
        state: Callable[[], Trajectory],
        multipliers: Callable[[], Array],
        store: MatrixStore,
    ) -> None:
        self._owner = owner
        self._linear = Linearisation(
            owner.form,
            lambda index: owner.unknowns_at(state(), index),
            lambda index: owner.multiplier(multipliers(), index),
            store,
        )

    def push(self, tangent: Trajectory) -> Array:
        def at(index: int) -> Array:
            changes = zip(
                self._linear.by_unknown, self._owner.unknowns_at(tangent, index), strict=True
            )
            pushed = summed(matrix.times(index, change) for matrix, change in changes)
            return np.zeros(self._owner.form.size) if pushed is None else pushed

        return self._owner._rows(at)

    def pull(self, forces: Array) -> Slopes:
        def at(index: int) -> ByUnknown:
            multiplier = self._owner.multiplier(forces, index)
            return [matrix.times(index, multiplier, True) for matrix in self._linear.by_unknown]

        return self._owner.where(at)

    def bent(self, tangent: Trajectory) -> Slopes:
        """The change of the multipliers' slopes."""
        owner = self._owner
        if owner.form.rest is None:
            return Slopes()
        return owner.where(lambda k: self._linear.second.times(k, owner.unknowns_at(tangent, k)))

    def springs(self, stiffness: Array, step: int, at_node: bool) -> Iterator[Spring]:
        """At a step's stage or end. A total is left out, as it couples all steps."""
        owner, index = self._owner, step
        if at_node != bool(owner.nodes) or (owner.is_total and len(owner._lengths) > 1):
            return
        if at_node:
            if step + 1 not in owner.nodes:
                return
            index = step + 1 - owner.nodes[0]
        weights = np.zeros(owner.form.size)
        weights[owner.sites.dofs] = stiffness[index] / owner.sites.weights**2
        yield Spring([matrix.operators(index) for matrix in self._linear.by_unknown], weights)
