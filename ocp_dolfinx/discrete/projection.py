"""L2 and Ritz projections onto a finite element space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..model.data import data_behind
from ..parallel import Array, Indices
from .assembly import Assembler, Workspace, owned_size
from .clock import Clock
from .expansion import Load
from .linear import LinearSolver
from .methods import Methods
from .symbolic import prepare


def degree_of(space: fem.FunctionSpace) -> int:
    return max(int(space.ufl_element().embedded_superdegree), 1)


def is_continuous(space: fem.FunctionSpace) -> bool:
    """Whether every component is a continuous Lagrange function."""

    def conforms(element: Any) -> bool:
        if element.is_mixed:
            return all(conforms(part) for part in element.sub_elements)
        return bool(element.sobolev_space == ufl.H1)

    return conforms(space.ufl_element())


def fixed_dofs(bcs: Sequence[fem.DirichletBC]) -> Indices:
    """The owned dofs that the conditions fix."""
    parts = [dofs[:owned] for dofs, owned in (bc.dof_indices() for bc in bcs)]
    return np.unique(np.concatenate([np.empty(0, np.int32), *parts])).astype(np.int32)


def fixed_values(
    bcs: Sequence[fem.DirichletBC], space: fem.FunctionSpace, times: Array, clock: Clock
) -> Array:
    """The conditions' values at `fixed_dofs`, a row for each time. Collective."""
    data = [item for condition in bcs for item in data_behind(condition)]
    scratch, fixed = fem.Function(space).x.array.copy(), fixed_dofs(bcs)
    values = np.empty((len(times), len(fixed)))
    for row, time in zip(values, times, strict=True):
        clock.set(time, data)
        for condition in bcs:
            condition.set(scratch)
        row[:] = scratch[fixed]
    return values


class Projector:
    """Finds x with a(x, v) = a(target, v) for every v that vanishes at the fixed dofs."""

    def __init__(
        self, bilinear: ufl.Form, target: Any, fixed: Indices, workspace: Workspace, role: str
    ) -> None:
        test, trial = bilinear.arguments()
        space = test.ufl_function_space()
        self._fixed, self._size = fixed, owned_size(space)
        clock, degree = workspace.clock, degree_of(space)
        applied = prepare(ufl.replace(bilinear, {trial: target}), degree)
        self._load = None if applied.empty() else Load(applied, workspace, role)
        assembler = Assembler(prepare(bilinear, degree), clock)
        self._operator = workspace.own(assembler.operator(clock.stage_times[0]))
        self._solver = workspace.own(LinearSolver(self._operator.matrix.copy(), Methods(space)))
        self._solver.fix_rows(fixed)
        self._solver.factor()

    def __call__(self, step: int, boundary: Array | float = 0.0) -> Array:
        lift = np.zeros(self._size)
        lift[self._fixed] = boundary
        rhs = (0.0 if self._load is None else self._load[step]) - self._operator(lift)
        rhs[self._fixed] = 0.0
        return self._solver.solve(rhs) + lift
