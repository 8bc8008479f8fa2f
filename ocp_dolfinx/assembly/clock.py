"""The time levels of a problem, and the one place that moves its data through them."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
import numpy.typing as npt

from ..forms.leaves import terminals
from ..model.data import Data
from ..model.evolution import Evolution
from ..runtime.digest import digest
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere
from ..runtime.scratch import stacked


class _Reading:
    """One look at the user's data, which a clock shares with its views."""

    def __init__(self) -> None:
        self.token = object()
        self.moving: dict[Data, bool] = {}
        self.seen: dict[Data, dict[float, bytes]] = {}


class Clock:
    """Step i runs from `grid[i]` to `grid[i + 1]`, and takes its data at `stage_times[i]`.

    A stationary problem is one step of length 1 at time 0. With `remembers`, the clock keeps a
    digest of all data that it hands out, so that `changed_data` can tell what is different.
    """

    def __init__(self, evolution: Evolution | None, *, remembers: bool = False) -> None:
        self.t = evolution.t if evolution else None
        self.theta = evolution.scheme.theta if evolution else 1.0
        self.grid = evolution.grid.copy() if evolution else np.zeros(2)
        self.lengths = np.diff(self.grid) if evolution else np.ones(1)
        self.steps = len(self.lengths)
        # Lengths that differ by rounding alone must share one factorisation.
        self._rounding = 8 * np.spacing(np.abs(self.grid).max())
        order = np.argsort(self.lengths)
        breaks = np.flatnonzero(np.diff(self.lengths[order]) > self._rounding) + 1
        for group in np.split(order, breaks):
            self.lengths[group] = self.lengths[group].mean()
        start, end = self.grid[:-1], self.grid[1:]
        self.stage_times = (1 - self.theta) * start + self.theta * end
        self.adjoint_times = self.theta * start + (1 - self.theta) * end
        self._reading, self._remembers, self._looks_ahead = _Reading(), remembers, False

    def at(self, times: npt.ArrayLike, *, looks_ahead: bool = False) -> "Clock":
        """A view whose stages are at other times. It may count a step's start to that step."""
        view = copy(self)
        view.stage_times = np.atleast_1d(np.asarray(times, dtype=float))
        view.steps, view._looks_ahead = len(view.stage_times), looks_ahead
        return view

    def step_around(self, time: float) -> tuple[float, float]:
        inside = time + (self._rounding if self._looks_ahead else -self._rounding)
        end = min(max(int(np.searchsorted(self.grid, inside)), 1), len(self.grid) - 1)
        return self.grid[end - 1], self.grid[end]

    def varies(self, ufl_object: Any) -> bool:
        """Whether a form or an expression changes with time. Collective if it has `Data`."""
        return any(map(self._moves, terminals(ufl_object)))

    def set(self, time: float, data: Iterable[Data] = (), dofs: Any = slice(None)) -> None:
        """Move the time constant, and these data, to `time`. Collective.

        The data must have values at `dofs`.
        """
        if self.t is not None:
            self.t.value = time
        for item in data:
            self._move(item, time)
            item._require(dofs)

    def rows(self, data: Data, times: Array, dofs: Any) -> Array:
        """Some dofs of the data at each time, or in one row if they never change. Collective."""

        def row(time: float) -> Array:
            self.set(time, [data], dofs)
            return data.x.array[dofs]

        times = times if self.varies(data) else times[:1]
        return stacked(map(row, times), len(times))

    def changed_data(self) -> list[Data] | None:
        """Read all data anew, and say which differ from what was handed out. Collective.

        None means that some have begun or ceased to vary in time.
        """
        reading, changed = self._reading, []
        moving, seen = reading.moving, reading.seen
        reading.token, reading.moving, reading.seen = object(), {}, {}
        for data, moved in moving.items():
            if self._moves(data) != moved:
                return None
            for time, before in seen.get(data, {}).items():
                self.set(time)
                self._move(data, time)
                if anywhere(data.function_space.mesh.comm, digest(data.x.array) != before):
                    changed.append(data)
                    break
        return changed

    def _moves(self, leaf: Any) -> bool:
        if not isinstance(leaf, Data):
            return leaf is self.t
        if leaf._reading is not self._reading.token:
            source = leaf._read(self)
            leaves = [self._moves(inner) for inner in source.leaves]
            leaf._moves = source.moves(self) or any(leaves)
            if leaf._moves and self.t is None:
                raise InputError(f"{leaf.name} varies in time, but the problem has no time")
            leaf._reading = self._reading.token
        self._reading.moving[leaf] = leaf._moves
        return leaf._moves

    def _move(self, data: Data, time: float) -> None:
        moves = self._moves(data)
        if data._time is None or (moves and data._time != time):
            assert data._values is not None
            for leaf in data._values.leaves:
                if isinstance(leaf, Data):
                    self._move(leaf, time)
            data._update(time, self)
        if self._remembers:
            seen, when = self._reading.seen.setdefault(data, {}), time if moves else self.grid[0]
            if when not in seen:
                seen[when] = digest(data.x.array)
