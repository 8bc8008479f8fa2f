"""All constraints on the state as one flat array of rows."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..assembly.clock import Clock
from ..marching.state_equation import StateEquation
from ..marching.sweeps import Slopes, Trajectory
from ..optimize.interior.protocol import Rows
from ..runtime.errors import InputError
from ..runtime.parallel import Array, largest, total
from ..runtime.scratch import empty, outer
from .constraint import StateConstraint


class Constraints:
    """`stated` has the rows as the user bounds them. `rows` leaves out what no control can move.

    All methods but `split` are collective.
    """

    def __init__(self, parts: Sequence[StateConstraint], comm: MPI.Comm) -> None:
        self.parts, self.comm = parts, comm
        self._ends = np.cumsum([0, *(np.prod(part.shape) for part in parts)])
        self.size = int(self._ends[-1])
        self.stated = self.rows = Rows.none()

    def split(self, flat: np.ndarray) -> list[Array]:
        """A view of each constraint's rows, by time and site."""
        pieces = np.split(flat, self._ends[1:])[:-1]
        return [piece.reshape(part.shape) for piece, part in zip(pieces, self.parts, strict=True)]

    def joined(self, pieces: Sequence[np.ndarray]) -> Array:
        return np.concatenate([piece.ravel() for piece in pieces]) if pieces else np.empty(0)

    def values(self, state: Trajectory) -> Array:
        return self.joined([part.values(state) for part in self.parts])

    def slopes(self, state: Trajectory, forces: Array) -> list[Slopes]:
        return [p.slopes(state, f) for p, f in zip(self.parts, self.split(forces), strict=True)]

    def read(self, clock: Clock) -> None:
        """Take the bounds as they are now."""
        bounds = [part.bounds(clock) for part in self.parts]
        shares = [outer(part.durations, part.sites.weights) for part in self.parts]
        labels = empty(self.size, int)
        for label, rows in enumerate(self.split(labels)):
            rows[:] = label
        self.stated = self.rows = Rows(
            self.joined([lower for lower, _ in bounds]),
            self.joined([upper for _, upper in bounds]),
            self.joined([share / total(self.comm, share.sum()) for share in shares]),
            labels,
            len(self.parts),
        )

    def violations(self, values: Array) -> tuple[float, ...]:
        excesses = self.split(np.abs(self.stated.excess(values)))
        return tuple(largest(self.comm, excess) for excess in excesses)

    def relative_excess(self, values: Array) -> Array:
        excess = np.abs(self.stated.excess(values))
        sizes = [largest(self.comm, rows) or 1.0 for rows in self.split(np.abs(values) + excess)]
        return excess / np.array(sizes)[self.stated.labels]

    def release_fixed(self, equation: StateEquation, state: Trajectory, tol: float) -> None:
        """Check the rows that initial and boundary values fix, and take their bounds away.

        Their multipliers would be arbitrary, and a bound that they touch leaves no interior.
        """
        values = self.values(state)
        is_fixed = np.concatenate([_fixed_rows(p, equation, state).ravel() for p in self.parts])
        excess = self.relative_excess(values) * is_fixed
        if largest(self.comm, excess) > tol:
            name, place = self.worst(excess, values)
            raise InputError(
                f"{name} cannot be met: {place}. The initial state or a Dirichlet value fixes it "
                "there, so no control can change that"
            )
        lower, upper = self.stated.lower.copy(), self.stated.upper.copy()
        lower[is_fixed], upper[is_fixed] = -np.inf, np.inf
        self.rows = self.stated._replace(lower=lower, upper=upper)

    def conflict(self, blame: Array, values: Array) -> str:
        name, place = self.worst(blame, values)
        shares = total(self.comm, [rows.clip(0).sum() for rows in self.split(blame)])
        blamed = (self.parts[k].name for k in np.flatnonzero(shares > 0.01 * shares.max()).tolist())
        others = "".join(f" together with {other}" for other in blamed if other != name)
        return f"{name} cannot be met{others}: in the last iterate, {place}"

    def worst(self, blame: Array, values: Array) -> tuple[str, str]:
        """The constraint with the most blamed row, and how, where and when that fails."""
        offer = (-np.inf, "", "")
        points = [_points(part) for part in self.parts]
        if blame.size:
            row = int(np.argmax(blame))
            label = self.stated.labels[row]
            part, value = self.parts[label], values[row]
            time, site = np.unravel_index(row - self._ends[label], part.shape)
            is_high = self.stated.upper[row] - value < value - self.stated.lower[row]
            side, bounds = ("upper", self.stated.upper) if is_high else ("lower", self.stated.lower)
            place = f"it is {value:.7g} against the {side} bound {bounds[row]:.7g}"
            if (x := points[label]) is not None:
                place += f" at x = ({', '.join(f'{c:.6g}' for c in x[site])})"
            if part.is_total:
                place += " in total"
            elif part.nodes or not part.is_single:
                place += f" at t = {part.times[time]:.6g}"
            offer = (float(blame[row]), part.name, place)
        return max(self.comm.allgather(offer))[1:]


def _points(part: StateConstraint) -> Array | None:
    space = part.sites.space
    if space.ufl_element().is_real:
        return None
    x = space.tabulate_dof_coordinates()[part.sites.dofs, : space.mesh.geometry.dim]
    return np.where(np.abs(x) < 1e-14 * np.abs(x).max(initial=0.0), 0.0, x)


def _fixed_rows(part: StateConstraint, equation: StateEquation, state: Trajectory) -> np.ndarray:
    """Those that stay as they are when all else is changed beyond measure."""
    is_fixed, random = np.zeros(part.shape, bool), np.random.default_rng(0)
    if part.is_total:
        return is_fixed
    held = np.zeros(state.stages.shape[1], bool)
    held[equation.boundary.dofs] = True
    for controlled in equation.boundary.controlled:
        held[controlled.dofs] = False
    for index in range(len(is_fixed)):
        unknowns: Any = part.unknowns_at(state, index)
        is_given = (
            bool(part.nodes) and not part.nodes[index] and 0 not in equation.controlled_starts
        )
        values, is_fixed[index] = part.at(index, unknowns), True
        noises = [1e60 * (1 + random.random(np.shape(x))) for x in unknowns]
        for sign in (1, -1):
            changed = [sign * noise for noise in noises]
            changed[0] = np.where(held | is_given, unknowns[0], changed[0])
            is_fixed[index] &= part.at(index, changed) == values
    return is_fixed
