"""The dofs that Dirichlet conditions fix, and their values over time."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..fields.dofs import local_size
from ..model.data import data_behind
from ..runtime.parallel import Array, Indices
from ..runtime.scratch import empty
from .clock import Clock


def fixed_dofs(bcs: Sequence[fem.DirichletBC]) -> Indices:
    """The owned dofs that the conditions fix."""
    parts = [dofs[:owned] for dofs, owned in (bc.dof_indices() for bc in bcs)]
    return np.unique(np.concatenate([np.empty(0, np.int32), *parts])).astype(np.int32)


def fixed_values(
    bcs: Sequence[fem.DirichletBC], space: fem.FunctionSpace, times: Array, clock: Clock
) -> Array:
    """The conditions' values at `fixed_dofs`, a row for each time. Collective."""
    data = [
        (item, getattr(condition, "_needed", fixed_dofs([])))
        for condition in bcs
        for item in data_behind(condition)
    ]
    scratch, fixed = np.zeros(local_size(space)), fixed_dofs(bcs)
    values = empty((len(times), len(fixed)))
    for row, time in zip(values, times, strict=True):
        for item, needed in data:
            clock.set(time, [item], needed)
        for condition in bcs:
            condition.set(scratch)
        row[:] = scratch[fixed]
    return values
