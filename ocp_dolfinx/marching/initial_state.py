"""The discrete initial state."""

from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ..assembly.projector import Projector
from ..assembly.workspace import Workspace
from ..fields.components import components_of
from ..fields.dofs import assign, owned_size
from ..fields.elements import degree_of, is_continuous
from ..fields.transfer import is_same_space
from ..forms.leaves import is_on, is_uniform, terminals
from ..forms.rewriting import derivative, prepare, principal_part
from ..meshes.locate import extent
from ..model.data import as_data, as_expression, data_in
from ..runtime.errors import InputError, SolveError
from ..runtime.parallel import Array, Indices, anywhere


class InitialState:
    """Projects formulas and Python functions, and interpolates anything else. Collective.

    The projection is Ritz's, in the residual's second-order terms. Where that has no meaning, for
    mixed elements, for data that may jump and for diffusion that vanishes, it is the L2 projection.
    `inputs` is all that the values depend on.
    """

    def __init__(
        self, initial: Any, role: str, state: fem.Function, residual: ufl.Form, fixed: Indices
    ) -> None:
        self._state, self._fixed, space = state, fixed, state.function_space
        self._role = role
        self._is_projected = _is_formula(initial, space)
        if self._is_projected:
            self._energy = principal_part(derivative(residual, state))
            self._target = as_expression(space, initial, f"the {role}", "Lagrange")
        else:
            self._target = as_data(space, initial, f"the {role}")
        self._nodal = as_data(space, self._target, f"the {role}")
        self.inputs = [self._target, self._energy] if self._is_projected else [self._target]

    def values(self, outer: Workspace) -> Array:
        with Workspace(outer.clock.at(outer.clock.grid[0])) as workspace:
            workspace.clock.set(workspace.clock.grid[0], data_in(self._target))
            values = self._projected(workspace) if self._is_projected else self._at_nodes(workspace)
        if anywhere(self._state.function_space.mesh.comm, not np.isfinite(values).all()):
            raise InputError(f"the {self._role} contains NaN or infinity")
        return values

    def _at_nodes(self, workspace: Workspace) -> Array:
        owned = slice(owned_size(self._state.function_space))
        return workspace.clock.rows(self._nodal, workspace.clock.grid[:1], owned)[0]

    def _projected(self, workspace: Workspace) -> Array:
        space, fixed, target = self._state.function_space, self._fixed, self._target
        trial, test, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(space.mesh)
        energy, role = self._energy, self._role
        if is_continuous(space) and not (energy.empty() or _may_jump(target)):
            nodal = self._at_nodes(workspace)
            assign(self._state, nodal)  # the coefficients may depend on the state
            if space.value_shape or not anywhere(space.mesh.comm, fixed.size):
                # Without this, a component with no Dirichlet condition would float.
                rates = fem.Constant(space.mesh, _slowest_rates(energy, workspace))
                energy += ufl.inner(ufl.elem_mult(rates, trial), test) * dx
            with suppress(SolveError):  # the diffusion vanishes somewhere
                return Projector(energy, target, fixed, workspace, role)(0, nodal[fixed])
        return Projector(ufl.inner(trial, test) * dx, target, fixed[:0], workspace, role)(0)


def _is_formula(initial: Any, space: fem.FunctionSpace) -> bool:
    if isinstance(initial, list | tuple):
        return any(_is_formula(entry, space) for entry in initial) and all(
            getattr(entry, "ufl_shape", ()) != tuple(space.value_shape) for entry in initial
        )
    if not isinstance(initial, ufl.core.expr.Expr):
        return callable(initial)
    if is_uniform(initial) or not is_on(space.mesh, initial):
        return False
    return not (isinstance(initial, fem.Function) and is_same_space(initial.function_space, space))


def _may_jump(target: Any) -> bool:
    functions = [leaf for leaf in terminals(target) if isinstance(leaf, fem.Function)]
    return not all(is_continuous(function.function_space) for function in functions) or any(
        isinstance(node, ufl.classes.Conditional) for node in unique_pre_traversal(target)
    )


def _slowest_rates(energy: ufl.Form, workspace: Workspace) -> Array:
    """For each component, about its diffusion over the squared diameter, in the user's units."""
    space = energy.arguments()[0].ufl_function_space()
    dim, diameter = space.mesh.topology.dim, extent(space.mesh)
    diagonal = workspace.operator(prepare(energy, degree_of(space))).diagonal()
    components = components_of(space)
    traces, counts = components.sums(diagonal), components.sums(np.ones_like(diagonal))
    rates = traces / (2 * dim * counts ** (2 / dim) * diameter**dim)
    if components.count != space.value_size:  # a symmetric tensor
        rates = np.full(space.value_size, rates.mean())
    return np.where(rates == 0, 1.0, rates).reshape(
        space.value_shape
    )  # any rate suits no diffusion
