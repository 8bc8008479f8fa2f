"""A field that is constant on each boundary facet, where a cell may have several of those.

It is kept as a P0 function with an entry for each of a cell's facets. In an integral over the
boundary, the reference normal tells which entry is meant.
"""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..meshes.locate import locate, locate_inside
from ..runtime.parallel import Array, Indices, anywhere
from .compact_rows import Rows, whole_rows
from .dofs import owned_size


def sides_of(mesh: dmesh.Mesh, facets: Indices) -> tuple[Indices, Indices]:
    """The cell of each owned boundary facet, and which of its facets it is."""
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, facets)
    return pairs[::2], pairs[1::2]


def needs_facet_values(space: fem.FunctionSpace, facets: Indices) -> bool:
    """Whether a P0 space has too few values for these facets. Collective."""
    element = space.ufl_element()
    if element.is_real or element.embedded_superdegree > 0:
        return False
    cells, _ = sides_of(space.mesh, facets)
    return anywhere(space.mesh.comm, len(np.unique(cells)) < len(cells))


def side_count(mesh: dmesh.Mesh) -> int:
    return len(basix.topology(mesh.basix_cell())[-2])


def facet_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Its entries go by facet, and then by the P0 space's component."""
    return fem.functionspace(space.mesh, ("DG", 0, (side_count(space.mesh) * space.value_size,)))


def on_facets(function: fem.Function, shape: tuple[int, ...]) -> Any:
    """UFL of this shape for a function of `facet_space`."""
    mesh = function.ufl_function_space().mesh
    normals = _normals(mesh)
    reference, size = ufl.classes.ReferenceNormal(mesh.ufl_domain()), int(np.prod(shape))
    marks = [
        ufl.conditional(sum(float(n) * reference[k] for k, n in enumerate(normal)) > 0.99, 1.0, 0.0)
        for normal in normals
    ]
    entries = [
        sum(mark * function[side * size + k] for side, mark in enumerate(marks))
        for k in range(size)
    ]
    return ufl.as_tensor(np.array(entries, object).reshape(shape).tolist()) if shape else entries[0]


def cell_values(space: fem.FunctionSpace, rows: Rows, facets: Indices, are_marks: bool) -> Rows:
    """Rows of the P0 space from rows of its `facet_space`. Collective."""
    mesh, size = space.mesh, space.value_size
    facets = facets[facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    cells, sides = sides_of(mesh, facets)
    nodes = space.dofmap.list[cells, 0]
    corners = mesh.geometry.x[dmesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)]
    edges = corners[:, 1 : mesh.topology.dim] - corners[:, :1]
    areas = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    shares = areas / np.bincount(nodes, areas)[nodes]

    def by_cell(row: Array) -> Array:
        values = row.reshape(-1, side_count(mesh), size)[nodes, sides]
        means, differences = np.zeros((2, owned_size(space) // size, size))
        np.add.at(means, nodes, shares[:, None] * values)
        if are_marks:
            np.add.at(differences, nodes, np.abs(values - means[nodes]))
            means[nodes] = np.where(differences[nodes] < 1e-9, means[nodes].round(), 0.0)
        return means.ravel()

    used = (size * nodes[:, None] + np.arange(size)).ravel()
    return whole_rows(space, map(by_cell, rows), len(rows), used)


def sample_facets(space: fem.FunctionSpace, rows: Rows, points: Array) -> Array:
    """By row, point and component, from the nearest facet of a point's cell. Collective."""
    mesh, hosts = space.mesh, locate_inside(space.mesh, points, "point")
    cell = mesh.basix_cell()
    corners = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    heights = np.einsum("psx,sx->ps", hosts.reference[:, None] - corners, _normals(mesh))
    shape = (-1, side_count(mesh), space.value_size // side_count(mesh))
    places = space.dofmap.list[hosts.cells, 0], heights.argmax(axis=1)
    hosted = np.array([row.reshape(shape)[places] for row in rows])
    return mesh.comm.bcast(hosts.deliver(hosted.swapaxes(0, 1)).swapaxes(0, 1))


def has_same_cells(first: dmesh.Mesh, second: dmesh.Mesh) -> bool:
    """Whether each cell of the second mesh is in the first, with its sides in order. Collective."""
    if first._cpp_object is second._cpp_object:
        return True
    nodes = second.geometry.x[second.geometry.dofmaps[0]]
    hosts = locate(first, nodes.mean(axis=1))
    theirs = hosts.deliver(first.geometry.x[first.geometry.dofmaps[0][hosts.cells]])
    differs = theirs.shape != nodes.shape or not np.array_equal(theirs, nodes)
    return not anywhere(second.comm, differs)


def _normals(mesh: dmesh.Mesh) -> Array:
    if mesh.topology.dim == 1:
        return np.array([[-1.0], [1.0]])
    return np.array(basix.cell.facet_outward_normals(mesh.basix_cell()))
