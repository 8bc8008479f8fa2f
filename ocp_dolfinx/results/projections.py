"""L2 and Ritz projections of an exact solution, for measuring superconvergence."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..assembly.boundary_values import fixed_dofs, fixed_values
from ..assembly.projector import Projector
from ..assembly.split_form import Load
from ..assembly.workspace import Workspace
from ..fields.compact_rows import whole_rows
from ..fields.elements import degree_of, is_continuous
from ..fields.facet_values import on_facets
from ..fields.series import Series
from ..forms.rewriting import prepare
from ..meshes.measures import measure_on
from ..model.boundary import dirichlet
from ..model.data import Data
from ..model.reading import shaped
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from .comparison import at_times_of, comparable

_ROLE = "projected function"


def l2_projection(exact: Any, like: Series) -> Series:
    """The L2 projection of `exact` onto the space of `like`, at its times. Collective."""
    with at_times_of(like) as workspace:
        if (by_facet := like._by_facet()) is not None:
            return _facet_means(comparable(exact, like), by_facet, workspace)._by_cell(like.space)
        trial, test = ufl.TrialFunction(like.space), ufl.TestFunction(like.space)
        mass = ufl.inner(trial, test) * measure_on(like.space.mesh, like.support)
        outside = np.empty(0, np.int32)
        if like.support is not None:
            # The dofs outside need a diagonal entry, so that they can be fixed.
            mass += fem.Constant(like.space.mesh, 0.0) * ufl.inner(trial, test) * ufl.dx
            diagonal = workspace.operator(prepare(mass, degree_of(like.space))).diagonal()
            outside = np.flatnonzero(diagonal <= 1e-24 * diagonal.max(initial=0)).astype(np.int32)
        project = Projector(mass, comparable(exact, like), outside, workspace, _ROLE)
        return _filled(like, map(project, range(len(like))))


def ritz_projection(exact: Any, like: Series, *, coefficient: Any = 1.0) -> Series:
    """R with (A grad(R - exact), grad v) = 0, and exact's nodal values on the boundary. Collective.

    `coefficient` is A, a scalar or a matrix that does not vary in time.
    """
    with at_times_of(like) as workspace:
        space, target = like.space, comparable(exact, like)
        if not is_continuous(space):
            raise InputError("the Ritz projection needs a continuous Lagrange space")
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        energy = ufl.inner(coefficient * ufl.grad(trial), ufl.grad(test)) * ufl.dx(space.mesh)
        condition = dirichlet(space, Data(space, target, name=f"the {_ROLE}"))
        project = Projector(energy, target, fixed_dofs([condition]), workspace, _ROLE)
        boundary = fixed_values([condition], space, like.times, workspace.clock)
        return _filled(like, map(project, range(len(like)), boundary))


def _facet_means(target: Any, like: Series, workspace: Workspace) -> Series:
    """`like` is in a `facet_space`, most of whose entries belong to no boundary facet."""
    shape, measure = target.ufl_shape, measure_on(like.space.mesh, like.support)
    test = on_facets(ufl.TestFunction(like.space), shape)
    sums, areas = (
        Load(prepare(ufl.inner(field, test) * measure, degree_of(like.space)), workspace, _ROLE)
        for field in (target, shaped(ufl.as_ufl(1.0), shape, _ROLE))
    )
    divisors = np.where(areas[0] > 0, areas[0], 1.0)
    return _filled(like, (sums[step] / divisors for step in range(len(like))))


def _filled(like: Series, rows: Iterable[Array]) -> Series:
    return like._with(values=whole_rows(like.space, rows, len(like)), _facets=None)
