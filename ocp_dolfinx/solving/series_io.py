"""Between the solver's arrays and what users give and get."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..assembly.clock import Clock
from ..controls.admissible_set import FeasibleSet
from ..controls.product import joined
from ..controls.unknowns import Unknowns
from ..fields.compact_rows import whole_rows
from ..fields.dofs import owned_size, with_ghosts
from ..fields.facet_values import has_same_cells
from ..fields.series import Series
from ..model.data import as_data
from ..model.problem import Problem
from ..reduced.objective import ReducedProblem
from ..reduced.sensors import SensorMisfit
from ..results.record import Readings
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere
from ..runtime.scratch import filled, zeros


class SeriesIO:
    """Every series that it makes has arrays of its own. All methods are collective."""

    def __init__(self, problem: Problem, reduced: ReducedProblem) -> None:
        self._problem, self._reduced, self._clock = problem, reduced, reduced.clock
        self._parts = reduced.controls.parts

    def state(self) -> Series:
        clock, function = self._clock, self._problem.state
        times, weights = clock.stage_times, clock.lengths
        if self._problem.time is not None:
            # Each step's weight goes to its ends as the scheme shares it out.
            times = clock.grid
            weights = np.r_[0, clock.theta * weights] + np.r_[(1 - clock.theta) * weights, 0]
        rows, name = self._reduced.equation.nodal_states(), function.name
        space, name = function.function_space, "y" if name == "f" else name
        return self._series(space, times, with_ghosts(space, rows), weights, name)

    def adjoint(self) -> Series:
        space, clock = self._problem.state.function_space, self._clock
        rows = whole_rows(space, self._reduced.equation.adjoints, clock.steps)
        series = self._series(space, clock.adjoint_times, rows, clock.lengths, "p")
        return series._with(_theta=1 - clock.theta)

    def controls(self, flat: Array) -> tuple[Series, ...]:
        pieces = zip(self._parts, self._reduced.controls.metric.split(flat), strict=True)
        return tuple(
            self._like(part, map(part.expand, rows), part.stated.name) for part, rows in pieces
        )

    def as_stated(self, flat: Array) -> Any:
        """One series, or a tuple of them if the problem lists its controls."""
        controls = self.controls(flat)
        return controls if self._problem._has_list else controls[0]

    def actives(self, flat: Array) -> tuple[Series | None, ...]:
        sets, pieces = self._reduced.admissible.parts, self._reduced.controls.metric.split(flat)
        return tuple(self._active(*each) for each in zip(self._parts, sets, pieces, strict=True))

    def readings(self) -> tuple[Readings, ...]:
        misfits = [term for term in self._reduced.observations if isinstance(term, SensorMisfit)]
        dim, found = self._problem.mesh.geometry.dim, []
        for misfit in misfits:
            points, names = misfit.sensors._points()[:, :dim], misfit.sensors.names
            times, *values = misfit.compared(self._reduced.state)
            shape = (len(times), len(points), *misfit.sensors.observed.ufl_shape)
            names = tuple(map(str, range(1, len(points) + 1) if names is None else names))
            found.append(Readings(names, points, times, *(part.reshape(shape) for part in values)))
        return tuple(found)

    def unknowns(self, given: Any, role: str = "control", *, extends: bool = False) -> Array:
        """From anything that `Data` takes, or from a list with that for each control."""
        return joined(
            [
                self._unknowns(part, value, role, extends)
                for part, value in zip(self._parts, self.by_control(given, role), strict=True)
            ]
        )

    def by_control(self, given: Any, role: str) -> Sequence[Any]:
        count = len(self._parts)
        if given is None or (np.isscalar(given) and (count == 1 or given == 0)):
            return [given] * count
        is_list = isinstance(given, list | tuple) and len(given) == count
        if count == 1:
            is_wrapped = is_list and (self._problem._has_list or isinstance(given[0], Series))
            return given if is_wrapped else [given]
        if not is_list:
            raise InputError(
                f"the problem has {count} controls, so the {role} must be a list with an entry for "
                "each, such as solution.controls"
            )
        return given

    def _unknowns(self, part: Unknowns, given: Any, role: str, extends: bool) -> Array:
        if given is None:
            return zeros(part.metric.shape)
        stated, clock = part.stated, Clock(self._problem.time)
        name = f"the given {role}" + f" for {stated.name}" * (not stated.is_alone)
        space, dofs = stated.space, part.stated_dofs(part.used)
        by_facet = (
            given._by_facet() if part.has_facet_values and isinstance(given, Series) else None
        )
        if by_facet is not None and has_same_cells(by_facet.space.mesh, space.mesh):
            given, space, dofs = by_facet._with(support=None), part.space, part.used
        times = (
            self._times(part) if stated.is_initial and not stated.is_constant else clock.stage_times
        )
        rows = clock.rows(as_data(space, given, name, dofs, extends=extends), times, dofs)
        if anywhere(space.mesh.comm, not np.isfinite(rows).all()):
            raise InputError(f"{name} contains NaN or infinity")
        if stated.is_steady and len(rows) > 1:
            rows = np.average(rows, axis=0, weights=clock.lengths, keepdims=True)
        rows = part.fitted(rows)
        return rows if rows.shape == part.metric.shape else filled(part.metric.shape, rows)

    def _active(self, part: Unknowns, feasible: FeasibleSet, rows: Array) -> Series | None:
        if not feasible.has_box and not feasible.sparsity:
            return None
        cases = {-1: feasible.lower, 1: feasible.upper} | ({2: 0.0} if feasible.sparsity else {})
        bounds = {mark: np.broadcast_to(value, rows.shape) for mark, value in cases.items()}

        def marked(step: int) -> Array:
            marks = np.zeros(owned_size(part.function.function_space))
            for mark, values in reversed(bounds.items()):
                is_met = rows[step] == values[step]
                if part.embedding is not None:
                    is_met = part.expand(is_met.astype(float)) > 1 - 1e-9
                marks[is_met] = mark
            return marks

        name = "active" if part.stated.is_alone else f"active_{part.stated.name}"
        return self._like(part, map(marked, range(len(rows))), name, are_marks=True)

    def _times(self, part: Unknowns) -> Array:
        if not part.stated.is_steady:
            return self._clock.stage_times
        return self._clock.grid[-1:] if part.stated.is_constant else self._clock.grid[:1]

    def _like(
        self, part: Unknowns, dofs: Iterable[Array], name: str, are_marks: bool = False
    ) -> Series:
        space, weights = part.function.function_space, part.metric.weights
        rows = whole_rows(space, dofs, len(weights), part.used if part.is_partial else None)
        series = self._series(space, self._times(part), rows, weights, name)
        series = series._with(support=part.support, _theta=self._clock.theta)
        return series._by_cell(part.stated.space, are_marks) if part.has_facet_values else series

    def _series(self, space: Any, times: Array, values: Any, weights: Array, name: str) -> Series:
        return Series(space, times.copy(), values, weights.copy(), name, None, self._problem.time)
