"""A result's fields as time series for ParaView and pyvista."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem

from ..fields.series import Series
from ..results.record import Field, Result, fields_of
from ..runtime.parallel import Array, together
from .atomic import PathLike, reporting
from .csv_files import write_amplitudes, write_compliance, write_readings
from .earlier_export import LISTING, listing, make_way
from .patches import Evaluator, Patches, parts_of, patches_of
from .vtkhdf import Piece, write_vtkhdf

# VTK's linear and Lagrange cell types.
_VTK_TYPES = {
    "point": (1, 1),
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}


def export(result: Result, folder: PathLike) -> list[Path]:
    """Write a file for each field, `Sensors` and constraint, and return the paths. Collective.

    Each rank writes its own cells. What has no mesh is written as CSV.
    """
    comm, folder = result.state.space.mesh.comm, Path(folder)
    writers: dict[Path, Callable[[Path], None]] = {}
    for field in fields_of(result):
        if field.series.space.ufl_element().is_real:
            writers[folder / f"{field.stem}.csv"] = partial(write_amplitudes, series=field.series)
        else:
            writers[folder / f"{field.stem}.vtkhdf"] = partial(_write_field, field=field)
    for number, readings in enumerate(result.readings):
        write = partial(write_readings, comm, readings=readings)
        writers[folder / f"sensor_fit_{number}.csv"] = write
    for number, met in enumerate(result._compliance[: len(result.multipliers)]):
        writers[folder / f"constraint_{number}.csv"] = partial(write_compliance, comm, met=met)
    with together(comm), reporting(folder):
        if comm.rank == 0:
            make_way(folder, list(writers))
    others = [path for path in writers if path.name != LISTING]
    for path in others:
        writers[path](path)
    if folder / LISTING in writers:
        with together(comm), reporting(folder):
            note = listing(others) if comm.rank == 0 else ""
        _write_field(folder / LISTING, fields_of(result)[0], note)
    return list(writers)


def _write_field(path: Path, field: Field, note: str = "") -> None:
    piece = _piece(field.series, marks=field.kind == "active")
    write_vtkhdf(field.series.space.mesh.comm, path, piece, field.series.times, note)


def _piece(series: Series, *, marks: bool) -> Piece:
    mesh, parts = series.space.mesh, parts_of(series)
    patches = patches_of(mesh, series.support)
    degree = max(mesh.geometry.cmaps[0].degree, *(part.degree for part in parts))
    nodes = _vtk_nodes(patches.shape, degree)
    if all(part.is_continuous or part.degree == 0 for part in parts):
        numbers = _shared_numbers(patches, nodes, degree)
    else:
        numbers = np.arange(len(patches.cells) * len(nodes))
    _, first, connectivity = np.unique(numbers.ravel(), return_index=True, return_inverse=True)

    def picking(evaluate: Evaluator, rows: np.ndarray | slice) -> Callable[[int], Array]:
        def values(step: int) -> Array:
            found = evaluate(step)
            return found.reshape(-1, found.shape[2])[rows]

        return values

    arrays = {}
    for part in parts:
        kind, points = ("CellData", nodes[:1]) if part.degree == 0 else ("PointData", nodes)
        evaluate = Evaluator(series, part, patches, points, nearest=marks)
        arrays[kind, part.name] = picking(evaluate, slice(None) if part.degree == 0 else first)
    return Piece(
        patches.coordinates(nodes).reshape(-1, 3)[first],
        connectivity.reshape(-1, len(nodes)),
        _VTK_TYPES[patches.shape.name][degree > 1],
        arrays,
    )


def _vtk_nodes(shape: basix.CellType, degree: int) -> Array:
    """The reference nodes of VTK's cell of this degree, in its order."""
    if shape == basix.CellType.point:
        return np.zeros((1, 0))
    nodes = _equispaced(shape, degree).basix_element.points
    return nodes[np.argsort(cpp.io.perm_vtk(cpp.mesh.CellType[shape.name], len(nodes)))]


def _shared_numbers(patches: Patches, nodes: Array, degree: int) -> np.ndarray:
    """Numbers for the nodes of each patch, equal where neighbours meet. Collective."""
    element = _equispaced(patches.mesh.basix_cell(), degree)
    known = element.basix_element.points
    places = np.array(
        [np.abs(side[:, None] - known).sum(axis=2).argmin(axis=1) for side in patches.embed(nodes)]
    )
    dofmap = fem.functionspace(patches.mesh, element).dofmap
    return dofmap.list[patches.cells[:, None], places[patches.sides]]


def _equispaced(shape: basix.CellType, degree: int) -> basix.ufl._ElementBase:
    return basix.ufl.element("Lagrange", shape, degree, basix.LagrangeVariant.equispaced)
