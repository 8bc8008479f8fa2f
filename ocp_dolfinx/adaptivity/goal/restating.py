"""A problem made again part by part, with other functions and data."""

from dataclasses import replace
from numbers import Real
from typing import Any

import ufl
from dolfinx import fem

from ...assembly.clock import Clock
from ...fields.series import Series
from ...forms.leaves import contains
from ...forms.rewriting import map_form
from ...model.admissible import Box, Budget
from ...model.constraints import Constraint, Integral
from ...model.control import StatedControl
from ...model.data import Data, as_data, data_in
from ...model.evolution import Evolution
from ...model.problem import Problem
from ...reduced.constraint_sites import _element as site_element
from .conditions import restated_conditions


def is_field(source: Any) -> bool:
    """Whether a source of `Data` means the same for any space and steps, as a list does not."""
    return isinstance(source, Series) or callable(source)


class Restatement:
    """Makes `problem` again part by part, with the functions in `_new` replaced. Collective."""

    _kind: type[Problem] = Problem

    def __init__(self, problem: Problem) -> None:
        self._old, self._clock = problem, Clock(problem.time)
        self._new: dict[Any, Any] = {}
        self._data: dict[Data, Data] = {}

    def problem(self) -> Problem:
        old = self._old
        controls = [self._new.get(function, function) for function in old._functions]
        stated = list(zip(controls, old._controls, strict=True))
        costs = {role: self.form(f) for role, f in old._forms().items() if role.endswith("cost")}
        return self._kind(
            state=self._new.get(old.state, old.state),
            control=controls if old._has_list else controls[0],
            residual=self.form(old.residual),
            bcs=tuple(
                new
                for pair in zip(old.bcs, old._controlled_values(), strict=True)
                for new in self._conditions(*pair)
            ),
            admissible={u: [self._set(s, given) for s in given.sets] for u, given in stated},
            sparsity={u: given.sparsity for u, given in stated},
            time=old.time and self._evolution(old.time),
            sensors=tuple(replace(s, observed=self._ufl(s.observed)) for s in old.sensors),
            constraints=tuple(map(self._constraint, old.constraints)),
            **costs,
        )

    def form(self, form: ufl.Form) -> ufl.Form:
        return map_form(form, self._ufl)

    def _ufl(self, expression: Any) -> Any:
        changes = {data: self._in_forms(data) for data in data_in(expression)} | self._new
        changes = {old: new for old, new in changes.items() if contains(expression, old)}
        if all(new is old for old, new in changes.items()):
            return expression
        return ufl.replace(expression, changes)

    def _in_forms(self, data: Data) -> Any:
        if data not in self._data:
            self._data[data] = self._new_data(data)
        return self._data[data]

    def _new_data(self, data: Data) -> Data:
        raise NotImplementedError

    def _value(self, value: Any, space: fem.FunctionSpace) -> Any:
        """Anything that `Data` takes for this space."""
        if isinstance(value, ufl.core.expr.Expr):
            return self._ufl(value)
        if value is None or isinstance(value, Real) or is_field(value):
            return value
        is_vector = isinstance(value, list | tuple) and len(value) == space.value_size > 1
        if is_vector and any(isinstance(entry, ufl.core.expr.Expr) for entry in value):
            return [self._value(entry, space) for entry in value]
        return self._in_forms(as_data(space, value, "a list of values"))

    def _uniform(self, bound: Any) -> Any:
        """A bound on an integral."""
        return bound

    def _conditions(self, condition: fem.DirichletBC, formula: Any) -> list[fem.DirichletBC]:
        old, new = self._old.state, self._new.get(self._old.state, self._old.state)
        spaces = old.function_space, new.function_space
        return restated_conditions(condition, formula, *spaces, self._boundary_value)

    def _boundary_value(self, value: Any) -> Any:
        """A function is handed on as it was given, since it may be defined on the boundary only."""
        if isinstance(value, Data) and is_field(value.source):
            return self._value(value.source, value.function_space)
        return self._ufl(value)

    def _evolution(self, time: Evolution) -> Evolution:
        space = self._old.state.function_space
        forms = {role: getattr(time, role) for role in ("mass", "damping")}
        starts = {role: self._value(getattr(time, role), space) for role in ("initial", "velocity")}
        forms = {role: self.form(form) for role, form in forms.items() if form is not None}
        return replace(time, **forms, **starts)

    def _set(self, given: Any, control: StatedControl) -> Any:
        if isinstance(given, Budget):
            return replace(
                given, lower=self._uniform(given.lower), upper=self._uniform(given.upper)
            )
        if not isinstance(given, Box):
            return given
        space = control.coarse_space or control.space
        return Box(self._value(given.lower, space), self._value(given.upper, space))

    def _constraint(self, given: Constraint) -> Constraint:
        if isinstance(given, Integral):
            lower, upper = self._uniform(given.lower), self._uniform(given.upper)
            return replace(given, form=self.form(given.form), lower=lower, upper=upper)
        space = fem.functionspace(self._old.mesh, site_element(given.expression, self._old.mesh))
        lower, upper = self._value(given.lower, space), self._value(given.upper, space)
        return replace(given, expression=self._ufl(given.expression), lower=lower, upper=upper)
