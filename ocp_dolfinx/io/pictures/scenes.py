"""What a picture shows, as arrays gathered on rank 0. All functions are collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from ...fields.cell_dofs import cell_dofs
from ...fields.dofs import owned_size
from ...fields.series import Series
from ...fields.transfer import amplitudes_of
from ...meshes.domain import Region, boundary_facets
from ...runtime.parallel import Array, Indices, largest, total
from ..patches import Evaluator, Patches, parts_of, patches_of
from .lattice import lattice

_MOST_SMALL_CELLS = 30_000


class Sheet(NamedTuple):
    """Straight cells that share no points across mesh cells, so that jumps stay jumps."""

    dim: int
    points: Array
    cells: np.ndarray
    edges: np.ndarray
    mesh_cells: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """`values` is indexed by frame, point and entry; marks have cells in place of points.

    A solid's sheet has only the cells on the three planes through `focus`.
    """

    name: str
    kind: str  # "scalar", "vector", "marks" or "mesh"
    dimension: int
    sheet: Sheet
    boundary: Sheet
    values: Array
    degree: int = 0
    focus: Array | None = None


@dataclass(frozen=True, eq=False)
class Traces:
    """A few numbers over time, indexed by time and label."""

    name: str
    labels: list[str]
    times: Array
    values: Array
    are_marks: bool
    moment: float | None = None  # when the picture's other panels are


class Fit(NamedTuple):
    """One component of some sensors' values, by time and sensor. NaN is a gap."""

    names: tuple[str, ...]
    times: Array
    measured: Array
    computed: Array


class View(NamedTuple):
    """One panel of a picture, with a title for each frame. Without a scene, it heads the rest."""

    scene: Scene | Traces | Fit | None
    style: str
    titles: list[str]


def sizes_over_time(series: Series) -> Array:
    """The sum of the squared coefficients at each time.

    Each part of a mixed field counts against its own largest, since their units differ.
    """
    series = series._by_facet() or series
    space, sizes, parts = series.space, np.zeros(len(series)), parts_of(series)
    for part in parts:
        owned: Indices = np.arange(owned_size(space))
        if len(parts) > 1:
            owned = np.intersect1d(owned, cell_dofs(space)[:, part.dofs])
        squares = [row[owned] @ row[owned] for row in series._rows]
        sums = np.nan_to_num(total(space.mesh.comm, squares))
        sizes += sums / (sums.max() or 1)
    return sizes


def field_scenes(
    series: Series, frames: Sequence[int], *, marks_on: Series | None = None
) -> list[Scene | Traces]:
    """One for each scalar or vector in the field. Only rank 0's have any content.

    An active set is marks on a control, and is named and sliced as that control is.
    """
    space, mesh, marks = series.space, series.space.mesh, marks_on is not None
    shown = series if marks_on is None else marks_on
    series = series._with(name=shown.name)
    if space.ufl_element().is_real:
        values = amplitudes_of(series.space, series.values)
        labels = [f"{series.name}[{index}]" for index in range(values.shape[1])]
        return [Traces(series.name, labels, series.times, values, marks)]
    patches, focus = patches_of(mesh, series.support), None
    if patches.dim == 0:
        return _end_point_traces(series, patches, marks)
    if patches.dim == 3:
        focus = _focus(shown, patches, frames)
        corners = patches.coordinates(lattice(patches.shape, mesh.geometry.cmaps[0].degree).points)
        margin = 0.25 * np.ptp(corners, axis=1) * (mesh.geometry.cmaps[0].degree > 1)
        near = (corners.min(axis=1) - margin <= focus) & (focus <= corners.max(axis=1) + margin)
        patches = patches.only(near.any(axis=1))

    scenes: list[Scene | Traces] = []
    boundary = _boundary(mesh)
    for part in parts_of(series):
        divisions = _divisions(patches, 2 * part.degree if marks else part.degree)
        points, cells, _ = lattice(patches.shape, divisions)
        places = points[cells].mean(axis=1) if marks else points
        evaluate = Evaluator(series, part, patches, places, nearest=marks)
        values = np.stack([_join(mesh.comm, evaluate(frame)) for frame in frames])
        sheet, count = _sheet(patches, divisions), values.shape[2]
        is_vector = part.is_vector(mesh) and not marks
        entries = {part.name: values}
        if count > 1 and not is_vector:
            count = mesh.geometry.dim if part.is_vector(mesh) else count
            entries = {f"{part.name}_{i}": values[..., i : i + 1] for i in range(count)}
        scenes += [
            Scene(
                name=name,
                kind="marks" if marks else "vector" if is_vector else "scalar",
                dimension=mesh.geometry.dim,
                sheet=sheet,
                boundary=boundary,
                values=entry,
                degree=part.degree,
                focus=focus,
            )
            for name, entry in entries.items()
        ]
    return scenes


def mesh_scene(mesh: dmesh.Mesh) -> Scene:
    """The cells, or the surface of a solid."""
    patches, boundary, dim = patches_of(mesh, None), _boundary(mesh), mesh.topology.dim
    return Scene(
        name=f"{mesh.topology.index_map(dim).size_global} cells",
        kind="mesh",
        dimension=mesh.geometry.dim,
        sheet=boundary if dim == 3 else _sheet(patches, _divisions(patches, 0)),
        boundary=boundary,
        values=np.empty((1, 0, 1)),
    )


def _boundary(mesh: dmesh.Mesh) -> Sheet:
    patches = patches_of(mesh, Region(mesh.topology.dim - 1, boundary_facets(mesh)))
    return _sheet(patches, _divisions(patches, 0))


def _divisions(patches: Patches, degree: int) -> int:
    """Enough to look smooth, but few where the cells are small anyway."""
    mesh = patches.mesh
    is_bilinear = degree == 1 and not mesh.ufl_cell().is_simplex and patches.dim > 1
    degree = max(degree, mesh.geometry.cmaps[0].degree)
    wanted = 3 * degree if degree > 1 else 3 if is_bilinear else 1
    count = max(1, mesh.comm.allreduce(len(patches.cells)))
    return int(np.clip((_MOST_SMALL_CELLS / count) ** (1 / max(1, patches.dim)), 1, wanted))


def _sheet(patches: Patches, divisions: int) -> Sheet:
    points, cells, edges = lattice(patches.shape, divisions)
    whole = _join(patches.mesh.comm, patches.coordinates(points))
    starts = np.arange(0, len(whole), len(points))[:, None, None]
    cells, edges = (starts + cells).reshape(-1, cells.shape[1]), (starts + edges).reshape(-1, 2)
    return Sheet(patches.dim, whole, cells, edges, len(starts))


def _join(comm: MPI.Comm, by_patch: Array) -> Array:
    """All ranks' values by point and entry on rank 0, and none elsewhere."""
    rows = by_patch.reshape(-1, by_patch.shape[2])
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def _focus(series: Series, patches: Patches, frames: Sequence[int]) -> Array:
    """The middle of a cell where the field is large, and not too near the outside."""
    comm, corners = patches.mesh.comm, lattice(patches.shape, 1).points
    middles = patches.coordinates(corners.mean(axis=0, keepdims=True))[:, 0]
    nodes = patches.coordinates(corners)
    low, high = (
        np.array([s * largest(comm, s * nodes[..., i]) for i in range(3)]) for s in (-1, 1)
    )
    dofs, sizes = cell_dofs(series.space)[patches.cells], np.zeros(len(middles))
    for frame in frames:
        sizes = np.fmax(sizes, np.abs(series._rows[frame][dofs]).mean(axis=1))
    sizes = np.nan_to_num(sizes, posinf=0)
    within = (middles - low) / (high - low)
    scores = (sizes / (largest(comm, sizes) or 1) + 0.05) * np.prod(within * (1 - within), axis=1)
    # Ties go by position, so that any number of ranks gives the same picture.
    ranking = np.column_stack([scores.round(10), middles])
    best = ranking[np.lexsort(ranking.T[::-1])[-1:]].tolist()
    return np.array(max(comm.allgather(best))[0][1:])


def _end_point_traces(series: Series, patches: Patches, marks: bool) -> list[Scene | Traces]:
    """A boundary control on an interval is a number at each end."""
    comm, point = patches.mesh.comm, np.zeros((1, 0))
    places = _join(comm, patches.coordinates(point))[:, 0]
    order, traces = np.argsort(places), list[Scene | Traces]()
    for part in parts_of(series):
        evaluate = Evaluator(series, part, patches, point)
        values = np.stack([_join(comm, evaluate(step))[order] for step in range(len(series))])
        count = values.shape[2]
        names = [part.name] if count == 1 else [f"{part.name}_{i}" for i in range(count)]
        labels = [f"{name} at x = {x:g}" for x in places[order] for name in names]
        values = values.reshape(len(series), len(labels))
        traces.append(Traces(part.name, labels, series.times, values, marks))
    return traces
