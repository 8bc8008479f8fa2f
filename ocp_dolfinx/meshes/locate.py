"""Finds the cells that hold given points, on whichever ranks those cells are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, anywhere, largest

# A point takes a kilobyte while its candidate cells are compared.
_POINTS_PER_BATCH = 2**14


@dataclass(frozen=True, eq=False)
class Hosts:
    """Each point has one host cell on one rank, or none if it is far from the mesh.

    `cells`, `reference` and `origins`, their places in the asking rank's list, are for the points
    that this rank hosts. `gaps` and `leeway` are for
    those that it asked about: how far each is outside its host, and how far a boundary that is
    curved could bulge out of the host there. `sizes` are the hosts' diameters.
    """

    comm: MPI.Comm
    cells: Indices
    reference: Array
    origins: Indices
    gaps: Array
    leeway: Array
    sizes: Array
    _asked: list[np.ndarray]
    _ends: np.ndarray

    def deliver(self, hosted: np.ndarray, missing: float = np.nan) -> np.ndarray:
        """A row for each hosted point becomes one for each point asked about. Collective."""
        parts = np.split(hosted, self._ends)
        result = np.full((len(self.gaps), *hosted.shape[1:]), missing, hosted.dtype)
        for indices, part in zip(self._asked, _exchange(self.comm, parts), strict=True):
            result[indices] = part
        return result


class _Nearest(NamedTuple):
    cells: Indices
    figures: Array  # a row of gap, leeway and size for each point


def locate(mesh: dmesh.Mesh, points: Array, probes: Array | None = None, reach: float = 0) -> Hosts:
    """Each rank asks about its own points, which are rows of three coordinates. Collective.

    Where `probes` are given, they choose the cells. Beyond the mesh, the search extends as far as
    the largest cell is wide, plus `reach`.
    """
    comm, x = mesh.comm, mesh.geometry.x
    probes = points if probes is None else probes
    boxes = comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    size = largest(comm, np.ptp(x[mesh.geometry.dofmaps[0]], axis=1))
    rounding = 1e-10 * size + 8 * np.spacing(largest(comm, np.abs(x)))
    figures = np.tile([np.inf, 0.0, 0.0], (len(points), 1))
    owners, cells = np.full(len(points), -1), np.zeros(len(points), np.int32)
    # The second, slower search is for points beyond the boundary.
    for padding in (rounding, size + largest(comm, reach)):
        missing = np.flatnonzero(figures[:, 0] > rounding)
        if not anywhere(comm, missing.size):
            break
        near = [
            missing[((probes[missing] > low - padding) & (probes[missing] < high + padding)).all(1)]
            for low, high in boxes
        ]
        asked = _exchange(comm, [probes[indices] for indices in near])
        found = _nearest(mesh, np.concatenate(asked), padding)
        ends = np.cumsum([len(part) for part in asked])[:-1]
        replies = list(zip(*(np.split(column, ends) for column in found), strict=True))
        for rank, (their_cells, theirs) in enumerate(_exchange(comm, replies)):
            better = theirs[:, 0] < figures[near[rank], 0]
            won = near[rank][better]
            owners[won], cells[won], figures[won] = rank, their_cells[better], theirs[better]
    by_owner = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
    orders = _exchange(comm, [(cells[indices], points[indices], indices) for indices in by_owner])
    hosted, wanted, origins = map(np.concatenate, zip(*orders, strict=True))
    ends = np.cumsum([len(part) for part, *_ in orders])[:-1]
    gaps, leeway, sizes = figures.T
    return Hosts(
        comm, hosted, _pull_back(mesh, hosted, wanted), origins, gaps, leeway, sizes, by_owner, ends
    )


def locate_inside(
    mesh: dmesh.Mesh, points: Array, kind: str, names: Sequence[str] | None = None
) -> Hosts:
    """Rank 0 asks about points that all ranks know. None may be outside. Collective."""
    asked = points if mesh.comm.rank == 0 else points[:0]
    # A point on a facet goes to the same cell on any number of ranks.
    sizes = np.ptp(mesh.geometry.x[mesh.geometry.dofmaps[0]], axis=1).max(axis=1, initial=0)
    nudge = -largest(mesh.comm, -sizes) * 1e-6 * np.array([1, 0.618, 0.414])
    hosts = locate(mesh, asked, asked + nudge * (np.arange(3) < mesh.geometry.dim))
    # Coordinates are often typed, or saved in single precision.
    outside = np.flatnonzero(~(hosts.gaps <= 1e-4 * hosts.sizes + 2e-7 * extent(mesh)))
    outside, gaps = mesh.comm.bcast((outside, hosts.gaps[outside]))
    if len(outside):
        first = outside[0]
        place = ", ".join(f"{x:.8g}" for x in points[first, : mesh.geometry.dim])
        name = "" if names is None else f" {names[first]!r}"
        by = f", by about {gaps[0]:.2g}" if np.isfinite(gaps[0]) else ""
        others = f"; so are {len(outside) - 1} more" * (len(outside) > 1)
        spans = " by ".join(
            f"{-largest(mesh.comm, -x):.8g} to {largest(mesh.comm, x):.8g}"
            for x in mesh.geometry.x.T[: mesh.geometry.dim]
        )
        raise InputError(
            f"the {kind}{name} at ({place}) is outside the mesh{by}{others}. The mesh spans {spans}"
        )
    return hosts


def as_points(given: Array, dim: int) -> Array:
    """Rows of three coordinates, from rows of `dim` or three, or from a flat list."""
    points = given.reshape(-1, 1) if dim == 1 and given.ndim < 2 else np.atleast_2d(given)
    if points.ndim > 2 or not dim <= points.shape[1] <= 3 or not len(points):
        raise InputError(f"points must be rows of {dim} coordinate(s), not of shape {given.shape}")
    if not np.isfinite(points).all():
        raise InputError("a point's coordinates are NaN or infinite")
    if points[:, dim:].any():
        raise InputError(
            f"the point {tuple(points[points[:, dim:].any(axis=1)][0].tolist())} is outside the "
            f"mesh, which has {dim} coordinate(s); points must have a row for each point"
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def extent(mesh: dmesh.Mesh) -> float:
    """The longest side of the box around the mesh. Collective."""
    return max(largest(mesh.comm, x) + largest(mesh.comm, -x) for x in mesh.geometry.x.T)


def _exchange[T](comm: MPI.Comm, parts: list[T]) -> list[T]:
    return parts if comm.size == 1 else comm.alltoall(parts)


def _nearest(mesh: dmesh.Mesh, points: Array, padding: float) -> _Nearest:
    """Among this rank's cells."""
    if not len(points):
        return _Nearest(np.empty(0, np.int32), np.empty((0, 3)))
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    if _coordinate_element(mesh).degree > 1:  # a curved cell bulges out of the box around its nodes
        padding += 0.25 * np.ptp(nodes, axis=1).max()
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding)
    batches = np.split(points, range(_POINTS_PER_BATCH, len(points), _POINTS_PER_BATCH))
    found = [_nearest_in_tree(mesh, tree, nodes, batch) for batch in batches]
    return _Nearest(*map(np.concatenate, zip(*found, strict=True)))


def _nearest_in_tree(
    mesh: dmesh.Mesh, tree: geometry.BoundingBoxTree, nodes: Array, points: Array
) -> _Nearest:
    cells, figures = np.zeros(len(points), np.int32), np.tile([np.inf, 0, 0], (len(points), 1))
    element = _coordinate_element(mesh)
    candidates = geometry.compute_collisions_points(tree, points)
    rows = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    if not len(rows):
        return _Nearest(cells, figures)
    reference = np.maximum(_pull_back(mesh, candidates.array, points[rows]), 0)
    if mesh.ufl_cell().is_simplex:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    else:
        reference = np.minimum(reference, 1)
    shares = element.tabulate(0, reference)[0, :, :, 0]
    gaps = np.linalg.norm(
        np.einsum("pn,pnx->px", shares, nodes[candidates.array] - points[rows, None]), axis=1
    )
    np.fmin.at(figures[:, 0], rows, gaps)
    best = np.flatnonzero(gaps == figures[rows, 0])
    chosen, rows = candidates.array[best], rows[best]
    cells[rows] = chosen
    figures[rows, 2] = np.linalg.norm(np.ptp(nodes[chosen], axis=1), axis=1)
    # Nodes lie on the true boundary, so it can bulge between them only.
    figures[rows, 1] = figures[rows, 2] * (0.1 + 0.3 * (1 - (shares[best] ** 2).sum(axis=1)))
    return _Nearest(cells, figures)


def _coordinate_element(mesh: dmesh.Mesh) -> basix.finite_element.FiniteElement:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def _pull_back(mesh: dmesh.Mesh, cells: Indices, points: Array) -> Array:
    """Reference coordinates by the Gauss-Newton method."""
    element = _coordinate_element(mesh)
    if not len(cells):
        return np.empty((0, mesh.topology.dim))
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - points[:, None]
    is_affine = element.dim == mesh.topology.dim + 1
    reference = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
    for _ in range(1 if is_affine else 12):
        mapped = element.tabulate(1, reference)[..., 0].transpose(1, 0, 2) @ nodes
        tangents = mapped[:, 1:]
        metric = tangents @ tangents.transpose(0, 2, 1)
        step = np.linalg.solve(metric, tangents @ mapped[:, 0, :, None])[..., 0]
        # Far outside a curved cell its map need not be invertible.
        reference = reference - step if is_affine else np.clip(reference - step, -0.5, 1.5)
        if np.abs(step).max() < 1e-13:
            break
    return reference
