"""Spaces of one degree more, and the ways between them and the spaces that they contain."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.fem.petsc import interpolation_matrix

from ...algebra.operator import Operator
from ...assembly.workspace import Workspace
from ...fields.dofs import local_size, owned_size
from ...fields.interpolation import parts_of
from ...runtime.errors import InputError
from ...runtime.parallel import Array, total

_NESTED = ("P", "RT", "BDM", "N1E", "N2E")


def richer(element: Any, variant: basix.LagrangeVariant = basix.LagrangeVariant.unset) -> Any:
    """The element of the same family and one degree more."""
    if element.is_real:
        return element
    if element.is_mixed:
        return basix.ufl.mixed_element([richer(part) for part in element.sub_elements])
    if element.sub_elements:
        scalar, symmetry = richer(element.sub_elements[0], variant), element.is_symmetric or None
        return basix.ufl.blocked_element(scalar, element.reference_value_shape, symmetry)
    family = element.element_family
    if family is None or family.name not in _NESTED:
        raise InputError(
            f"an estimate for a goal does not cover {element.family_name} elements; it takes "
            "Lagrange, DG, Raviart-Thomas, BDM and Nedelec elements"
        )
    arguments = family, element.cell_type, element.degree + 1, variant
    if element.discontinuous and variant == basix.LagrangeVariant.bernstein:
        return _broken(basix.ufl.element(*arguments).basix_element)
    return basix.ufl.element(*arguments, discontinuous=element.discontinuous)


def _broken(element: Any) -> Any:
    """A scalar element with all dofs inside the cell, which Basix lacks for Bernstein's."""
    entities, dim = basix.topology(element.cell_type), element.points.shape[1]
    points = [[np.empty((0, dim)) for _ in same] for same in entities]
    matrices = [[np.empty((0, 1, 0, 1)) for _ in same] for same in entities]
    points[-1], matrices[-1] = [element.points], [element.interpolation_matrix[:, None, :, None]]
    kind = basix.MapType.identity, basix.SobolevSpace.L2, True, element.degree, element.degree
    return basix.ufl.custom_element(
        element.cell_type, (), element.wcoeffs, points, matrices, 0, *kind
    )


class Nesting:
    """`lift` takes owned dofs into the `rich` space, exactly, and `lower` interpolates back."""

    def __init__(self, poor: fem.FunctionSpace, rich: fem.FunctionSpace, workspace: Workspace):
        self.poor, self.rich = poor, rich
        self._parts: list[tuple[Any, Any, Operator | None, Operator | None]] = []
        for pair in zip(parts_of(poor), parts_of(rich), strict=True):
            dofs = [
                np.arange(local_size(whole))[part.dofs][: owned_size(part.space)]
                for whole, part in zip((poor, rich), pair, strict=True)
            ]
            up = down = None
            if not pair[0].is_real:
                up, down = (_matrix(a.space, b.space, workspace) for a, b in (pair, pair[::-1]))
            self._parts.append((dofs[0], dofs[1], up, down))

    def lift(self, values: Array) -> Array:
        result = np.empty(owned_size(self.rich))
        for poor, rich, up, _ in self._parts:
            result[rich] = up(values[poor]) if up else values[poor]
        return result

    def lower(self, values: Array) -> Array:
        result = np.empty(owned_size(self.poor))
        for poor, rich, _, down in self._parts:
            result[poor] = down(values[rich]) if down else values[rich]
        return result

    def restrict(self, residual: Array) -> Array:
        """The transpose of `lift`."""
        result = np.empty(owned_size(self.poor))
        for poor, rich, up, _ in self._parts:
            result[poor] = up.transposed(residual[rich]) if up else residual[rich]
        return result


class Tally:
    """Adds up products of residuals and weights, so that each cell gets what arises in it.

    Dof by dof, the plain product swings far more than its sum. So the weight's interpolant is
    taken out, and meets the residual in the poorer space, where that all but vanishes. This is the
    filtering of Braack and Ern.
    """

    def __init__(self, nesting: Nesting) -> None:
        self._nesting = nesting
        self._poor, self._rich = (np.zeros(owned_size(s)) for s in (nesting.poor, nesting.rich))

    def add(self, residual: Array, weight: Array) -> None:
        """Both are for the rich space. Collective."""
        interpolant = self._nesting.lower(weight)
        self._rich += residual * (weight - self._nesting.lift(interpolant))
        self._poor += self._nesting.restrict(residual) * interpolant

    def by_cell(self) -> Array:
        """For this rank's own cells. Collective."""
        nesting = self._nesting
        return shared_out(nesting.poor, self._poor) + shared_out(nesting.rich, self._rich)


def _matrix(source: fem.FunctionSpace, target: fem.FunctionSpace, workspace: Workspace) -> Operator:
    matrix = interpolation_matrix(source, target)
    matrix.assemble()
    return workspace.own(Operator(matrix))


def shared_out(space: fem.FunctionSpace, values: Array) -> Array:
    """The value of each owned dof, in equal shares among the cells that have it."""
    mesh, dofmap = space.mesh, space.dofmap
    cells = mesh.topology.index_map(mesh.topology.dim)
    if space.ufl_element().is_real:
        return np.full(cells.size_local, total(mesh.comm, values.sum()) / cells.size_global)
    nodes, shares = dofmap.list[: cells.size_local], la.vector(dofmap.index_map)
    shares.array[:] = np.bincount(nodes.ravel(), minlength=len(shares.array))
    shares.scatter_reverse(la.InsertMode.add)
    owned = shares.array[: dofmap.index_map.size_local]
    owned[:] = values.reshape(-1, dofmap.index_map_bs).sum(axis=1) / owned
    shares.scatter_forward()
    return shares.array[nodes].sum(axis=1)
