"""Between the rows of the constraints and what users give and get."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..fields.dofs import owned_size, with_ghosts
from ..fields.series import Series
from ..fields.transfer import is_same_space
from ..model.constraints import Integral
from ..model.problem import Problem
from ..optimize.protocol import Point
from ..reduced.constraint import StateConstraint
from ..reduced.objective import ReducedProblem
from ..results.record import Compliance, Multiplier
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere, total
from ..runtime.scratch import stacked, zeros


class ConstraintIO:
    """All methods are collective."""

    def __init__(self, problem: Problem, reduced: ReducedProblem) -> None:
        self._problem, self._reduced, self._comm = problem, reduced, problem.mesh.comm
        self._constraints = reduced.constraints

    def multipliers(self, flat: Array) -> tuple[Multiplier, ...]:
        pieces = zip(self._constraints.parts, self._constraints.split(flat), strict=True)
        return tuple(self._multiplier(part, rows) for part, rows in pieces)

    def rows(self, given: Sequence[Any] | None) -> Array:
        """The inverse of `multipliers`. None stands for zero."""
        parts = self._constraints.parts
        given = [None] * len(parts) if given is None else given
        if not isinstance(given, list | tuple) or len(given) != len(parts):
            raise InputError(
                f"multipliers must be a list with one for each of the {len(parts)} constraints, "
                "such as solution.multipliers"
            )
        flat = self._constraints.joined([_rows(*pair) for pair in zip(parts, given, strict=True)])
        if anywhere(self._comm, not np.isfinite(flat).all()):
            raise InputError("the given multipliers contain NaN or infinity")
        return flat

    def compliance(self, point: Point) -> tuple[Compliance, ...]:
        """For each constraint, and then for each `Budget`."""
        constraints, found = self._constraints, []
        if constraints.parts:
            stated, violations = constraints.stated, constraints.violations(point.values)
            arrays = (point.multipliers, point.values, stated.lower, stated.upper)
            pieces = zip(
                constraints.parts, violations, *map(constraints.split, arrays), strict=True
            )
            for part, violation, forces, *rows in pieces:
                sums = total(self._comm, [forces.clip(None, 0).sum(1), forces.clip(0).sum(1)])
                graph, multiplier = _tightest(self._comm, *rows), self._multiplier(part, forces)
                found.append(
                    Compliance(part.name, violation, part.times, graph, sums.T, multiplier)
                )
        return (*found, *self._budgets(point.control))

    def _budgets(self, control: Array) -> list[Compliance]:
        reduced, found = self._reduced, []
        pieces = reduced.controls.metric.split(control)
        for part, feasible, rows in zip(
            reduced.controls.parts, reduced.admissible.parts, pieces, strict=True
        ):
            if (limits := feasible.limits) is None:
                continue
            values, sizes = limits.integrals(rows), np.abs(limits.integrals(np.abs(rows)))
            graph = np.hstack(np.broadcast_arrays(limits.least, values, values, limits.most))
            slacks = np.diff(graph)[:, ::2]
            marks = (slacks <= 1e-10 * sizes) * [-1.0, 1.0]
            times = reduced.clock.stage_times if len(values) > 1 else reduced.clock.grid[-1:]
            name = f"Budget of {part.stated.name}"
            found.append(
                Compliance(name, max(0.0, -float(slacks.min())), times, graph, marks, None)
            )
        return found

    def _multiplier(self, part: StateConstraint, rows: Array) -> Multiplier:
        if isinstance(part.stated, Integral):
            values = total(self._comm, rows.sum(axis=1))
            return float(values[0]) if part.is_single else values
        space, time = part.sites.space, self._problem.time
        values = zeros((len(rows), owned_size(space)))
        values[:, part.sites.dofs] = rows
        arrays = part.times.copy(), with_ghosts(space, values), part.durations.copy()
        return Series(space, *arrays, "multiplier", part.sites.support, time)


def _rows(part: StateConstraint, given: Any) -> Array:
    if given is None:
        return zeros(part.shape)
    if isinstance(part.stated, Integral):
        if not isinstance(given, Series) and np.size(given) == len(part.times):
            return np.broadcast_to(np.reshape(given, (-1, 1)), part.shape).astype(float)
    elif (
        isinstance(given, Series)
        and len(given) == len(part.times)
        and is_same_space(given.space, part.sites.space)
    ):
        rows = given._checked_values("a multiplier")
        return stacked((row[part.sites.dofs] for row in rows), len(rows))
    raise InputError(
        f"the multiplier of {part.name} must be as a solution on this mesh and these steps has it"
    )


def _tightest(comm: MPI.Comm, values: Array, lower: Array, upper: Array) -> Array:
    """`Compliance.graph`."""
    columns = []
    for sign, bounds in ((-1, lower), (1, upper)):
        offers = np.stack([sign * (bounds - values), bounds, values], axis=2)
        if offers.shape[1]:
            offers = offers[np.arange(len(offers)), offers[..., 0].argmin(axis=1), None]
        offers = np.concatenate(comm.allgather(offers), axis=1)
        columns.append(
            offers[np.arange(len(offers)), offers[..., 0].argmin(axis=1), 1:][:, ::-sign]
        )
    return np.hstack(columns)
