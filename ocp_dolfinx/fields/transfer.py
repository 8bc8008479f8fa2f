"""Carries fields from one space to another, on the same mesh or on another."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..meshes.domain import Region, boundary_facets
from ..meshes.locate import Hosts, locate, locate_inside
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere
from .compact_rows import Rows
from .dofs import owned_size
from .elements import degree_of
from .interpolation import Interpolator, Part, parts_of
from .sampling import Sampler

type Transfer = Callable[[Array], Array]


def is_same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether dof arrays mean the same in both. Equal sizes prove nothing. Collective."""
    if first._cpp_object is second._cpp_object:
        return True
    if first.mesh._cpp_object is not second.mesh._cpp_object:
        return False
    if first.ufl_element() != second.ufl_element() or first.component() or second.component():
        return False
    return not anywhere(first.mesh.comm, not np.array_equal(first.dofmap.list, second.dofmap.list))


def transfer(
    source: fem.FunctionSpace, target: Interpolator, name: str, support: Region | None = None
) -> Transfer:
    """A function between whole dof arrays, which interpolates. Collective, as that function is.

    Dofs that the source's mesh does not cover become NaN. `support` is where the source lives.
    """
    space = target.space
    if is_same_space(source, space):
        return lambda values: values
    if tuple(source.value_shape) != tuple(space.value_shape):
        raise InputError(
            f"{name} must have shape {tuple(space.value_shape)}, not {tuple(source.value_shape)}"
        )
    theirs = source.mesh.comm
    if theirs.size > 1 and MPI.Comm.Compare(theirs, space.mesh.comm) > MPI.CONGRUENT:
        raise InputError(f"{name} is on a mesh that other ranks share; use the same communicator")
    if source.ufl_element().is_real:
        return lambda values: target.uniform(amplitudes_of(source, values))
    if space.ufl_element().is_real:
        raise InputError(f"{name} is a field, where amplitudes are needed")
    pieces = [_as_lagrange(part, name) for part in parts_of(_collapsed(source))]
    samplers = {}
    for part in target.parts:
        hosts, is_covered = hosts_of(part, source.mesh, support)
        samplers[part] = is_covered, [Sampler(lagrange, hosts) for lagrange, _ in pieces]
    own = np.ravel(source.collapse()[1]) if source.component() else slice(None)

    def carry(values: Array) -> Array:
        converted = [convert(values[own]) for _, convert in pieces]

        def values_of(part: Part) -> Array:
            is_covered, by_piece = samplers[part]
            found = np.hstack([sample(c) for sample, c in zip(by_piece, converted, strict=True)])
            return part.from_points(
                np.where(is_covered[:, None], found[:, part.components], np.nan)
            )

        return target.by_part(values_of)

    return carry


def hosts_of(
    part: Part, mesh: dmesh.Mesh, support: Region | None = None
) -> tuple[Hosts, np.ndarray]:
    """Where the part's points are in another mesh, and which of them it covers. Collective.

    Two meshes of a curved domain differ between their boundary nodes, and cover each other anyway.
    """
    geometry = part.space.mesh.geometry
    nodes = geometry.x[geometry.dofmaps[0]]
    middles, sizes = nodes.mean(axis=1), np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    points = part.points
    if support is not None and support.dim < mesh.topology.dim:
        points = _on_boundary(part, mesh, support)
    # Where the source jumps, a point takes the limit from inside its own cell.
    probes = points + 1e-6 * (middles[part.cells] - points)
    hosts = locate(mesh, points, probes, 0.25 * sizes.max(initial=0))
    at_nodes = locate(mesh, geometry.x)
    is_whole = (at_nodes.gaps <= at_nodes.leeway)[geometry.dofmaps[0]].all(axis=1)[part.cells]
    is_covered = is_whole & (hosts.gaps <= hosts.leeway + 0.25 * sizes[part.cells])
    if not part.space.ufl_element().discontinuous or support is not None:
        is_covered |= hosts.gaps <= hosts.leeway + 2e-6 * sizes[part.cells]
    return hosts, is_covered


def sample(space: fem.FunctionSpace, rows: Rows, points: Array) -> Array:
    """Values by row, point and component, at points that all ranks know. Collective."""
    hosts = locate_inside(space.mesh, points, "point")
    if space.ufl_element().is_real:
        return np.repeat(amplitudes_of(space, rows[:])[:, None], len(points), axis=1)
    pieces = [_as_lagrange(part, "the series") for part in parts_of(space)]
    samplers = [(Sampler(lagrange, hosts), convert) for lagrange, convert in pieces]
    values = [np.hstack([at(convert(row)) for at, convert in samplers]) for row in rows]
    return space.mesh.comm.bcast(np.array(values))


def amplitudes_of(space: fem.FunctionSpace, values: Array) -> Array:
    """All entries of a real space's dof array, or of rows of them, on every rank. Collective."""
    return np.concatenate(space.mesh.comm.allgather(values[..., : owned_size(space)]), axis=-1)


def _on_boundary(part: Part, mesh: dmesh.Mesh, support: Region) -> Array:
    """A cell's single value stands for that on its boundary facet, so it is fetched from there."""
    own, points = part.space.mesh, part.points.copy()
    if part.space.ufl_element().embedded_superdegree > 0:
        return points
    dim, facets = own.topology.dim, boundary_facets(own)
    cells = own.topology.connectivity(dim - 1, dim)
    cells = cells.array[cells.offsets[facets]]
    # The exact middle is often a vertex of the other mesh, which cells without a facet there share.
    corners = own.geometry.x[dmesh.entities_to_geometry(own, dim - 1, facets)]
    middles = np.average(corners, axis=1, weights=1 + 1e-4 * np.arange(corners.shape[1]) ** 1.5)
    hosts = locate(mesh, middles)
    boundary_facets(mesh)
    theirs = mesh.topology.connectivity(dim - 1, dim)
    is_hit = np.isin(hosts.cells, theirs.array[theirs.offsets[support.entities]])
    is_hit = hosts.deliver(is_hit, False)
    points[part.space.dofmap.list[cells[is_hit], 0]] = middles[is_hit]
    return points


def _collapsed(space: fem.FunctionSpace) -> fem.FunctionSpace:
    return space.collapse()[0] if space.component() else space


def _as_lagrange(part: Part, name: str) -> tuple[fem.FunctionSpace, Transfer]:
    """A Lagrange space that holds the part's fields, and the way there from the whole."""
    element = part.space.ufl_element()
    if element.is_quadrature:
        raise InputError(f"{name} is known at quadrature points only, so it cannot be transferred")
    is_plain = part.is_nodal and not part.space.element.needs_dof_transformations
    if is_plain and element.element_family == basix.ElementFamily.P:
        return part.space, lambda values: values[part.dofs]
    shape = tuple(part.space.value_shape)
    broken = fem.Function(fem.functionspace(part.space.mesh, ("DG", degree_of(part.space), shape)))

    def convert(values: Array) -> Array:
        part.scratch.x.array[:] = values[part.dofs]
        broken.interpolate(part.scratch)
        return broken.x.array.copy()

    return broken.function_space, convert
