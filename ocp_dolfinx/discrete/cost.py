"""A cost integrand at one step: its value and its derivatives by the state and the control."""

from typing import NamedTuple

import ufl
from dolfinx import fem

from ..parallel import Array
from .assembly import Assembler, Workspace, assign
from .expansion import Expansion, Load
from .symbolic import derivative


class CostAtStep(NamedTuple):
    """`value` and `magnitude`, the size of what was added up for it, are this rank's shares."""

    value: float
    magnitude: float
    by_state: Array
    by_control: Array


class Cost:
    """A quadratic cost needs matrix products only. Any other is assembled at each step."""

    def __init__(
        self,
        form: ufl.Form,
        unknowns: tuple[fem.Function, fem.Function],
        workspace: Workspace,
        role: str,
    ) -> None:
        self._unknowns, self._times = unknowns, workspace.clock.stage_times
        self.by_state, self.by_control = (
            Expansion(derivative(form, unknown), unknown.function_space, unknowns, workspace, role)
            for unknown in unknowns
        )
        self._value: Load | Assembler
        if self.by_state.rest is None and self.by_control.rest is None:
            for unknown in unknowns:
                assign(unknown, 0.0)
            self._value = Load(form, workspace, role)
        else:
            self._value = Assembler(form, workspace.clock)

    def at(self, step: int, state: Array, control: Array) -> CostAtStep:
        slopes, value, magnitude = [], 0.0, 0.0
        is_quadratic = isinstance(self._value, Load)
        if not is_quadratic:
            for unknown, values in zip(self._unknowns, (state, control), strict=True):
                assign(unknown, values)
        for terms, values in ((self.by_state, state), (self.by_control, control)):
            slope = terms.linear(state, control)
            quadratic, linear = float(slope @ values) / 2, 0.0
            if terms.has_load:
                load = terms.load(step)
                slope += load
                linear = float(load @ values)
            if terms.rest is not None:
                slope += terms.rest.local(self._times[step])
            value += quadratic + linear
            magnitude += abs(quadratic) + abs(linear)
            slopes.append(slope)
        if isinstance(self._value, Load):
            constant = float(self._value[step][0])
            return CostAtStep(value + constant, magnitude + abs(constant), *slopes)
        value = float(self._value.local(self._times[step])[0])
        return CostAtStep(value, magnitude + abs(value), *slopes)
