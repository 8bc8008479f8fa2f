"""The Dirichlet values of every stage: data, or formulas in the controls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..assembly.boundary_values import fixed_dofs, fixed_values
from ..assembly.split_form import ByUnknown
from ..assembly.workspace import Workspace
from ..meshes.domain import Region
from ..meshes.measures import measure_on
from ..model.data import data_behind
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere
from ..runtime.scratch import zeros
from .controlled_values import ControlledValues, ValueChanges
from .time_loop import March


class Boundary:
    """`formulas` has, for each condition, its UFL in the controls or None. A later one wins."""

    def __init__(
        self,
        bcs: Sequence[fem.DirichletBC],
        formulas: Sequence[Any],
        unknowns: Sequence[fem.Function],
        workspace: Workspace,
    ) -> None:
        self._space, self._clock = unknowns[0].function_space, workspace.clock
        self._plain = [bc for bc, formula in zip(bcs, formulas, strict=True) if formula is None]
        self.dofs, self.controlled = fixed_dofs(bcs), []
        mesh, role = self._space.mesh, "Dirichlet value"
        for index, (bc, formula) in enumerate(zip(bcs, formulas, strict=True)):
            if formula is not None:
                own = np.setdiff1d(fixed_dofs([bc]), fixed_dofs(bcs[index + 1 :]))
                ds = measure_on(mesh, Region(mesh.topology.dim - 1, bc._facets))
                self.controlled.append(
                    ControlledValues(formula, bc._path, ds, own, unknowns, workspace, role)
                )
        self._places = [np.searchsorted(self.dofs, part.dofs) for part in self.controlled]
        self.inputs = [next(iter(data_behind(bc)), _values_of(bc)) for bc in self._plain]
        self._data: Array | None = None

    def read(self, march: March, start: Array | None) -> None:
        """Take the data anew. At the first node, `start` stands in for them if it is given."""
        clock, nodes = self._clock, zeros((self._clock.steps + 1, len(self.dofs)))
        first = 0 if start is None and march.rings else 1
        places = np.searchsorted(self.dofs, fixed_dofs(self._plain))
        nodes[first:, places] = fixed_values(self._plain, self._space, clock.grid[first:], clock)
        if start is not None:
            nodes[0] = start[self.dofs]
        values, comm = march.stages_through(nodes), self._space.mesh.comm
        if anywhere(comm, not np.isfinite(values).all()):
            raise InputError("a Dirichlet value is NaN or infinite")
        self._data = values if anywhere(comm, values.any()) else None

    def values(self, step: int, controls: ByUnknown) -> Array | None:
        """At `dofs`; None if they are all zero."""
        data = None if self._data is None else self._data[step]
        return self.filled(data, self.controlled, step, controls)

    def filled(
        self,
        data: Array | None,
        parts: Sequence[ControlledValues | ValueChanges],
        step: int,
        controls: ByUnknown,
    ) -> Array | None:
        if not parts:
            return data
        result = np.zeros(len(self.dofs)) if data is None else data.copy()
        for places, part in zip(self._places, parts, strict=True):
            result[places] = part.values(step, controls)
        return result


def _values_of(condition: fem.DirichletBC) -> Any:
    value = condition.g
    return lambda: value.x.array if hasattr(value, "x") else value.value
