"""One control's unknowns: how they fill the function in the forms, and their inner product.

Every kind of control is a matrix E from the unknowns to the dofs of that function. On a subdomain
or a boundary it picks the dofs there, and from a coarser mesh it interpolates. The L2 inner product
is then E^T M E, with the mass matrix M of the place where the control lives.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from ..algebra.operator import Operator
from ..algebra.solver_choice import Methods
from ..algebra.submatrix_solver import SubmatrixSolver
from ..assembly.workspace import Workspace
from ..fields.components import Components
from ..fields.dofs import owned_size
from ..fields.elements import degree_of
from ..fields.facet_values import facet_space, needs_facet_values, on_facets, side_count
from ..forms.rewriting import prepare
from ..meshes.domain import Region
from ..meshes.measures import measure_on
from ..model.control import StatedControl
from ..runtime.errors import InputError, SolveError
from ..runtime.parallel import Array, Indices, anywhere, largest
from ..runtime.scratch import stacked
from .coarse_space import interpolation_rows
from .inner_product import Metric
from .sobolev_product import SobolevProduct


class Unknowns:
    """The unknowns are the dofs `kept` of `space`, which is the coarse space if there is one.

    The solver's forms have `stand_in` in place of the user's control, which is UFL in `function`.
    Only its dofs `used` matter. If it `has_facet_values`, its space is a `facet_space`.
    """

    def __init__(
        self, stated: StatedControl, regions: Sequence[Region], workspace: Workspace
    ) -> None:
        self.stated, self._workspace, self._comm = stated, workspace, stated.space.mesh.comm
        space, clock = stated.space, workspace.clock
        self._regions = [] if space.ufl_element().is_real else regions
        self.support = self._regions[0] if len(self._regions) == 1 else None
        self.is_partial = bool(self._regions)
        self.is_on_boundary = (
            self.support is not None and self.support.dim < space.mesh.topology.dim
        )
        self.has_facet_values = (
            self.is_on_boundary
            and stated.coarse_space is None
            and needs_facet_values(space, regions[0].entities)
        )
        self.function = workspace.function(facet_space(space) if self.has_facet_values else space)
        self.stand_in = self._as_stated(self.function)
        self.space = stated.coarse_space or self.function.function_space
        self.kept: Indices = np.arange(owned_size(self.space))
        self.used: Indices = np.arange(owned_size(self.function.function_space))
        self.embedding: Operator | None = None
        self._mass: Operator | None = None
        self.sobolev: SobolevProduct | None = None
        self.own_cost: Sequence[tuple[float, Operator]] = ()
        self.has_gradient_cost = False
        self.profile: Array | float = 1.0  # the weight of its own cost, over the least
        weights = clock.lengths.sum(keepdims=True) if stated.is_steady else clock.lengths
        if stated.is_initial and not stated.is_constant:
            weights = np.ones(1)
        # What an integral over time adds to a row, over the row's own weight.
        self.time_share = float(clock.lengths.sum() / weights.sum())
        self._l2 = self._l2_metric(weights)
        count = space.dofmap.index_map_bs
        self.components = Components(self._comm, self.kept % count, count)

    @property
    def metric(self) -> Metric:
        return self._l2 if self.sobolev is None else self.sobolev.metric

    def use_h1(self) -> None:
        """Take the inner product from `own_cost`, which has the control's gradient in it."""
        assert self._mass is not None
        stiffness = self._assembled(lambda a, b: ufl.inner(self._gradient(a), self._gradient(b)))
        operators = (self._restricted, self._restricted(stiffness), self._mass)
        self.sobolev = SobolevProduct(
            self._l2, self.own_cost, *operators, self.methods, self._workspace
        )

    @cached_property
    def methods(self) -> Methods:
        """For matrices on the unknowns."""
        return Methods(self.space, "direct" if self.is_on_boundary else "auto", kept=self.kept)

    def expand(self, row: Array) -> Array:
        """The owned dofs of `function` for a row of unknowns."""
        return row if self.embedding is None else self.embedding(row)

    def restrict(self, derivative: Array) -> Array:
        """A derivative by the dofs as one by the unknowns."""
        return derivative if self.embedding is None else self.embedding.transposed(derivative)

    def fitted(self, used: Array) -> Array:
        """The unknowns for rows of the dofs `used`; by least squares for a coarse space."""
        if self.stated.coarse_space is None:
            return used
        dofs = np.zeros(owned_size(self.function.function_space))

        def fit(row: Array) -> Array:
            dofs[self.used] = row
            return self._normal_equations.solve(self.restrict(dofs))

        try:
            return stacked(map(fit, used), len(used))
        except SolveError:
            raise InputError("the coarse control space is not coarser than the control's") from None

    def represent(self, derivative: Array) -> Array:
        """Riesz's representative of a derivative by the unknowns."""
        metric = self.metric
        if metric.mass is None:
            return derivative / metric.scaling
        solver = self._mass_solver if self.sobolev is None else self.sobolev.solver
        rows = zip(derivative, metric.weights, strict=True)
        return stacked((solver.solve(row / weight) for row, weight in rows), len(derivative))

    def stated_dofs(self, dofs: Indices) -> Indices:
        """The dofs of the user's space that those of `function` take given values from."""
        if not self.has_facet_values:
            return dofs
        size = self.stated.space.value_size
        return dofs // (size * side_count(self.space.mesh)) * size + dofs % size

    @cached_property
    def _mass_solver(self) -> SubmatrixSolver:
        assert self._mass is not None
        methods = Methods(self.space, "iterative", {"pc_type": "jacobi"}, self.kept)
        return self._workspace.own(SubmatrixSolver(self._mass, methods))

    @cached_property
    def _normal_equations(self) -> SubmatrixSolver:
        assert self.embedding is not None
        embedding = self.embedding.matrix
        normal = self._workspace.own(Operator(embedding.transposeMatMult(embedding)))
        return self._workspace.own(SubmatrixSolver(normal, self.methods))

    def _as_stated(self, function: Any) -> Any:
        shape = tuple(self.stated.space.value_shape)
        return on_facets(function, shape) if self.has_facet_values else function

    def _gradient(self, function: Any) -> Any:
        if not self.is_on_boundary:
            return ufl.grad(function)
        normal = ufl.FacetNormal(self.space.mesh)
        return ufl.dot(ufl.grad(function), ufl.Identity(len(normal)) - ufl.outer(normal, normal))

    def _assembled(self, product: Callable[[Any, Any], Any]) -> Operator:
        space = self.function.function_space
        trial, test = (self._as_stated(f(space)) for f in (ufl.TrialFunction, ufl.TestFunction))
        measures = [measure_on(space.mesh, region) for region in self._regions] or [ufl.dx]
        form = reduce(add, [product(trial, test) * measure for measure in measures])
        return self._workspace.operator(prepare(form, degree_of(space)))

    def _restricted(self, operator: Operator) -> Operator:
        """A new E^T A E, which the caller destroys."""
        matrix, embedding = operator.matrix, self.embedding
        return Operator(matrix.copy() if embedding is None else matrix.ptap(embedding.matrix))

    def _l2_metric(self, weights: Array) -> Metric:
        if self.space.ufl_element().is_real:
            ones = np.ones(len(self.kept))
            return Metric(self._comm, weights, ones, ones)
        mass = self._assembled(ufl.inner)
        if self._regions or self.stated.coarse_space is not None:
            self.embedding = self._embed(mass)
            mass = self._workspace.own(self._restricted(mass))
        self._mass, diagonal = mass, mass.diagonal()
        offsets, _, entries = mass.matrix.getValuesCSR()
        spread = largest(self._comm, np.add.reduceat(np.abs(entries), offsets[:-1]) / diagonal)
        if spread == -np.inf:
            raise InputError(f"{self.stated} acts nowhere: its region is empty")
        coupled = mass if spread > 1 + 1e-12 else None
        return Metric(self._comm, weights, diagonal, mass(np.ones_like(diagonal)), coupled, spread)

    def _embed(self, mass: Operator) -> Operator:
        """The matrix E, without the dofs that vanish where the control lives."""
        size, diagonal, own = len(self.kept), mass.diagonal(), self._workspace.own
        present = diagonal > 1e-24 * largest(self._comm, diagonal)
        self.used = np.flatnonzero(present)
        if self.stated.coarse_space is None:
            start, total = mass.matrix.getOwnershipRange()[0], mass.matrix.getSize()[0]
            rows = scipy.sparse.eye_array(size, total, k=start, format="csr")
        else:
            rows = interpolation_rows(self.space, self.function.function_space, present)
        rows = scipy.sparse.csr_array(rows.multiply(present[:, None]))
        whole = own(Operator.from_rows(rows, size, self._comm))
        self.kept = np.flatnonzero(np.abs(whole.transposed(np.ones(len(diagonal)))) > 0)
        if not anywhere(self._comm, len(self.kept) < size):
            return whole
        matrix = whole.matrix
        chosen = (self.kept + matrix.getOwnershipRangeColumn()[0]).astype(PETSc.IntType)
        columns = own(PETSc.IS().createGeneral(chosen, self._comm))
        every = own(
            PETSc.IS().createStride(len(diagonal), matrix.getOwnershipRange()[0], 1, self._comm)
        )
        return own(Operator(matrix.createSubMatrix(every, columns)))
