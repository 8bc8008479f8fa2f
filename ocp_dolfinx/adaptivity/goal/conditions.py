"""A Dirichlet condition on another space of the same mesh."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from dolfinx import fem

from ...fields.dofs import local_size
from ...fields.facet_values import side_count, sides_of
from ...meshes.domain import Region, boundary_facets, with_regions
from ...model.boundary import dirichlet
from ...model.data import data_behind
from ...runtime.errors import InputError
from ...runtime.parallel import Array, Indices, anywhere


def restated_conditions(
    condition: fem.DirichletBC,
    formula: Any,
    old: fem.FunctionSpace,
    new: fem.FunctionSpace,
    restate: Callable[[Any], Any],
) -> list[fem.DirichletBC]:
    """`formula` is its UFL in the controls, or None, and `restate` turns values. Collective."""
    path = condition.function_space.component()
    facets, pins = _places(condition, _subspace(old, path))
    value = formula if formula is not None else next(iter(data_behind(condition)), None)
    if value is None:
        whole = fem.Function(old)
        condition.set(whole.x.array)
        value = _subspace(whole, path).collapse() if path else whole
    value, mesh = restate(value), new.mesh
    named = with_regions(mesh, [Region(mesh.topology.dim - 1, facets, "fixed")])
    space, found = _subspace(fem.FunctionSpace(named, new.ufl_element(), new._cpp_object), path), []
    if anywhere(mesh.comm, facets.size):
        found.append(dirichlet(space, value, "fixed"))
    return found + [dirichlet(space, value, pin.tolist()) for pin in pins]


def _subspace(whole: Any, path: Sequence[int]) -> Any:
    return reduce(lambda part, index: part.sub(index), path, whole)


def _places(condition: fem.DirichletBC, space: fem.FunctionSpace) -> tuple[Indices, Array]:
    """The boundary facets that it fixes, and the coordinates of further vertices."""
    mesh, stated = space.mesh, getattr(condition, "_facets", np.empty(0, np.int32))
    if anywhere(mesh.comm, stated.size):
        return stated, np.empty((0, mesh.geometry.dim))
    space, parents = (
        space.collapse() if len(space.component()) else (space, range(local_size(space)))
    )
    dim, dofmap, facets = mesh.topology.dim - 1, space.dofmap, boundary_facets(mesh)
    is_fixed = np.isin(np.ravel(parents), condition.dof_indices()[0])[:: dofmap.bs]
    cells, sides = sides_of(mesh, facets)
    on_side = [dofmap.dof_layout.entity_closure_dofs(dim, k) for k in range(side_count(mesh))]
    nodes = dofmap.list[cells[:, None], np.array(on_side, int)[sides]]
    facets = facets[is_fixed[nodes].all(axis=1) & bool(nodes.size)]
    left = np.flatnonzero(is_fixed[: dofmap.index_map.size_local])
    left = np.setdiff1d(left, fem.locate_dofs_topological(space, dim, facets))
    mesh.topology.create_connectivity(0, dim + 1)
    layout = [dofmap.dof_layout.entity_dofs(0, k) for k in range(mesh.ufl_cell().num_vertices)]
    corners = dofmap.list[:, np.array(layout, int).ravel()]
    is_pin = np.isin(corners, left)
    if anywhere(mesh.comm, not np.isin(left, corners).all() or (is_pin.sum(axis=1) > 1).any()):
        raise InputError(
            "an estimate for a goal does not cover a Dirichlet condition on a line or a region "
            "inside the domain, unless ocp.dirichlet is given its name"
        )
    cells, places = np.nonzero(is_pin)
    per_vertex = max(len(layout[0]), 1)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, places // per_vertex], : mesh.geometry.dim]
    return facets, np.unique(np.concatenate(mesh.comm.allgather(x)), axis=0)
