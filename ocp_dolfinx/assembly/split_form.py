"""A form in the state and the controls, with everything that does not change assembled once."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.operator import Operator
from ..fields.dofs import assign, owned_size
from ..forms.leaves import contains
from ..forms.rewriting import derivative
from ..forms.splitting import split
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere
from ..runtime.scratch import stacked
from .assembler import Assembler
from .time_factors import time_samples
from .workspace import Workspace

# Owned dofs for the state and then each control. None stands for zero.
type ByUnknown = Sequence[Array | None]


class Load:
    """The values of a functional or a linear form at every step, with its functions as they are."""

    def __init__(self, form: ufl.Form, workspace: Workspace, role: str) -> None:
        clock, assembler = workspace.clock, Assembler(form, workspace.clock)

        def update() -> None:
            samples = time_samples(form, clock)
            steps = samples[0] if samples else range(clock.steps)
            self._weights = samples[1] if samples else None
            rows = (assembler.local(clock.stage_times[step]) for step in steps)
            self._samples = stacked(rows, len(steps))
            if anywhere(form.ufl_domain().ufl_cargo().comm, not np.isfinite(self._samples).all()):
                raise InputError(f"the data in the {role} give NaN or infinity")

        workspace.follow([form], update)

    def __getitem__(self, step: int) -> Array:
        if self._weights is None:
            return self._samples[step].copy()
        return np.dot(self._weights[step], self._samples)


class SplitForm:
    """A linear form as load(t) + the sum of matrices[k] * unknowns[k] + rest(unknowns, t).

    Any part may be missing. Only the rest is assembled again when the unknowns or t change.
    """

    def __init__(
        self,
        form: ufl.Form,
        space: fem.FunctionSpace,
        unknowns: Sequence[fem.Function],
        workspace: Workspace,
        role: str,
    ) -> None:
        parts = split(form, unknowns, workspace.clock.varies)
        self.unknowns, self.size, self.times = (
            unknowns,
            owned_size(space),
            workspace.clock.stage_times,
        )
        self._load = None if parts.constant.empty() else Load(parts.constant, workspace, role)
        self.matrices = [
            fixed_matrix(derivative(parts.linear, unknown), workspace, role) for unknown in unknowns
        ]
        self.rest_form, self.rest = parts.rest, workspace.assembler(parts.rest)
        self._in_rest = [contains(parts.rest, unknown) for unknown in unknowns]

    def load(self, step: int) -> Array | None:
        return None if self._load is None else self._load[step]

    def rest_at(self, step: int) -> Array | None:
        """At the values that were placed."""
        return None if self.rest is None else self.rest.local(self.times[step])

    def linear(self, values: ByUnknown) -> Array | None:
        """A new array with the linear part."""
        pairs = zip(self.matrices, values, strict=True)
        return summed(matrix(x) for matrix, x in pairs if matrix is not None and x is not None)

    def place(self, values: ByUnknown) -> None:
        """Put values into the functions that the rest reads."""
        for unknown, x, is_read in zip(self.unknowns, values, self._in_rest, strict=True):
            if is_read and x is not None:
                assign(unknown, x)

    def at(self, step: int, values: ByUnknown) -> Array:
        """A new array with all three parts."""
        self.place(values)
        whole = summed([self.linear(values), self.load(step), self.rest_at(step)])
        return np.zeros(self.size) if whole is None else whole


def summed(terms: Iterable[Array | None]) -> Array | None:
    """Adds into the first array. None stands for zero."""
    result = None
    for term in terms:
        if result is None:
            result = term
        elif term is not None:
            result += term
    return result


def fixed_matrix(form: ufl.Form, workspace: Workspace, role: str) -> Operator | None:
    if form.empty():
        return None
    operator = workspace.operator(form)

    def check() -> None:
        if not np.isfinite(operator.matrix.norm(PETSc.NormType.FROBENIUS)):
            raise InputError(f"a coefficient in the {role} gives NaN or infinity")

    workspace.follow([operator], check)
    return operator
