"""A mixed space of a vector field and its multiplier, and what preconditioners need of its mesh."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..fields.components import leaves_of
from ..fields.dofs import local_size, owned_size
from ..forms.jit import compile_form
from ..runtime.parallel import Array, Indices
from .operator import rows_of


@dataclass(frozen=True, eq=False)
class Saddle:
    """The subspaces of a flux or velocity, and of a scalar. The properties are collective."""

    vector: fem.FunctionSpace
    scalar: fem.FunctionSpace

    @property
    def comm(self) -> MPI.Comm:
        return self.vector.mesh.comm

    @property
    def is_flow(self) -> bool:
        return bool(self.vector.num_sub_spaces)

    @cached_property
    def vector_dofs(self) -> Indices:
        """The owned dofs, with a row for each node and a column for each component."""
        return np.column_stack([_dofs_in(leaf, self._nodes) for leaf in leaves_of(self.vector)])

    @cached_property
    def scalar_dofs(self) -> Indices:
        return _dofs_in(self.scalar, self._scalars)

    @cached_property
    def node_masses(self) -> Array:
        """The diagonal of the mass matrix of one component, as shares of the volume."""
        matrix = _mass(self._nodes)
        diagonal, ones = matrix.getDiagonal(), matrix.getRowSum()
        shares = diagonal.array_r / ones.sum()
        for item in (matrix, diagonal, ones):
            item.destroy()
        return shares

    @cached_property
    def scalar_mass(self) -> scipy.sparse.csr_array:
        """This rank's rows, scaled to a unit diagonal."""
        matrix = _mass(self._scalars)
        factors = matrix.getDiagonal()
        factors.array_w[:] = factors.array_r**-0.5
        matrix.diagonalScale(factors, factors)
        rows = rows_of(matrix)
        for item in (matrix, factors):
            item.destroy()
        return rows

    @cached_property
    def from_vertices(self) -> tuple[scipy.sparse.csr_array, int]:
        """This rank's rows of the interpolation from degree 1, and how many columns it owns."""
        linear = fem.functionspace(self.vector.mesh, ("Lagrange", 1))
        matrix = fem_petsc.interpolation_matrix(linear, self._nodes)
        matrix.assemble()
        rows, width = rows_of(matrix), self.vector.num_sub_spaces
        matrix.destroy()
        rows.data[np.abs(rows.data) < 1e-12] = 0.0  # values of basis functions have no unit
        rows.eliminate_zeros()
        return scipy.sparse.kron(rows, np.eye(width), "csr"), width * owned_size(linear)

    @cached_property
    def _nodes(self) -> fem.FunctionSpace:
        return fem.functionspace(self.vector.mesh, leaves_of(self.vector)[0].ufl_element())

    @cached_property
    def _scalars(self) -> fem.FunctionSpace:
        return fem.functionspace(self.scalar.mesh, self.scalar.ufl_element())


def find_saddle(space: fem.FunctionSpace) -> Saddle | None:
    """H(div) with a discontinuous scalar, or a Lagrange velocity with a scalar of lower degree."""
    if not space.ufl_element().is_mixed or space.num_sub_spaces != 2:
        return None
    elements = space.ufl_element().sub_elements
    for index in (0, 1):
        vector, scalar = elements[index], elements[1 - index]
        if scalar.is_mixed or vector.is_mixed or scalar.reference_value_shape:
            continue
        # Not by Sobolev space: Basix labels Raviart-Thomas on quadrilaterals as H(curl).
        is_flux = vector.pullback == ufl.contravariant_piola and scalar.discontinuous
        is_velocity = (
            vector.reference_value_shape == (space.mesh.geometry.dim,)
            and vector.family_name == "P"
            and scalar.family_name in ("P", "DPC")
            and not vector.discontinuous
            and vector.embedded_subdegree > max(1, scalar.embedded_subdegree)
        )
        if is_flux or is_velocity:
            return Saddle(space.sub(index), space.sub(1 - index))
    return None


def _dofs_in(part: fem.FunctionSpace, alone: fem.FunctionSpace) -> Indices:
    """The mixed space's number for each owned dof of a space with the element of its part."""
    dofs = np.empty(local_size(alone), np.int32)
    dofs[alone.dofmap.list] = part.dofmap.list
    return dofs[: owned_size(alone)]


def _mass(space: fem.FunctionSpace) -> PETSc.Mat:
    form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx(domain=space.mesh)
    matrix = fem_petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix
