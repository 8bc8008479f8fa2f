"""Exported fields, as pyvista reads them."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import pyvista as pv
from dolfinx import geometry
from vtkmodules.vtkCommonCore import reference

from ocp_dolfinx.io.export import export
from ocp_dolfinx.runtime.errors import InputError
from tests.support import launch
from tests.support.results import TIMES, domain, result, wave

P1, P0 = [("P", 1)], [("DG", 0)]
# cell, n, curved, state, control, support
CASES = {
    "two-cells": ("interval", 2, False, [("P", 3)], [("real", 0, (3,))], None),
    "end": ("interval", 4, False, P1, P1, "lid"),
    "plain": ("triangle", 4, False, P1, P0, None),
    "mixed": ("triangle", 4, False, [("RT", 1), ("DG", 0)], [("DG", 1)], "left"),
    "rectangles": ("quadrilateral", 4, False, [("RT", 1), ("DG", 0)], P1, "lid"),
    "curved": ("triangle", 3, True, [("P", 3, (2,)), ("P", 1)], P0, None),
    "solid": ("tetrahedron", 2, False, [("P", 4), ("N1curl", 2)], [("P", 3)], "lid"),
    "bricks": ("hexahedron", 2, False, [("P", 3)], [("P", 2)], "lid"),
}


def wave_on_any_partition(x, t, entry):
    """The last bit of a node's position depends on the cell that it is computed from."""
    return wave(x.round(9), t, entry)


def make(name):
    cell, n, curved, state, control, support = CASES[name]
    formula = wave_on_any_partition if name == "plain" else wave
    mesh = domain(cell, n, curved=curved)
    return result(mesh, state, control, support=support, formula=formula)


def export_all(folder):
    return {name: [path.name for path in export(make(name), f"{folder}/{name}")] for name in CASES}


@pytest.fixture(scope="module", params=[1, 3])
def folder(request, tmp_path_factory):
    base = tmp_path_factory.mktemp("fields")
    ranks = request.param
    names = export_all(base / "a") if ranks == 1 else launch.on_ranks(ranks, export_all, base / "a")
    assert names["plain"] == [f"{f}.vtkhdf" for f in ("state", "adjoint", "control", "active")]
    return shutil.move(base / "a", base / "moved")


def read(path, step):
    reader = pv.get_reader(path)
    reader.reader.SetStep(step)
    return reader.read(), reader.reader.GetTimeValue()


def inside_cells(grid):
    """A point off the middle of each cell, and VTK's own weights for its nodes."""
    weights = np.empty((grid.n_cells, grid.GetCell(0).GetNumberOfPoints()))
    points = np.empty((grid.n_cells, 3))
    for index in range(grid.n_cells):
        cell = grid.GetCell(index)
        cell.EvaluateLocation(reference(0), (0.31, 0.17, 0.23), points[index], weights[index])
    return points, weights


def assert_holds(grid, series, step):
    """VTK's interpolation of the file agrees with DOLFINx's evaluation of the function."""
    points, weights = inside_cells(grid)
    mesh = series.space.mesh
    candidates = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, mesh.topology.dim, padding=0.1), points
    )
    is_mixed = series.space.ufl_element().is_mixed
    parts = [series.sub(i) for i in range(series.space.num_sub_spaces)] if is_mixed else [series]
    if mesh.geometry.cmaps[0].degree > 1:  # Collisions are with the convex hulls of cells.
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
        cells = np.linalg.norm(points[:, None] - nodes, axis=2).argmin(axis=1).astype(np.int32)
    else:
        found = geometry.compute_colliding_cells(mesh, candidates, points)
        cells = found.array[found.offsets[:-1]]
    assert sorted([*grid.point_data, *grid.cell_data]) == [part.name for part in parts]
    for part in parts:
        expected = part[step].eval(points, cells, tol=1e-13).reshape(len(points), -1)
        if part.space.ufl_element().embedded_superdegree == 0:
            values = grid.cell_data[part.name].reshape(grid.n_cells, -1)
        else:
            nodal = grid.point_data[part.name][grid.cell_connectivity].reshape(*weights.shape, -1)
            values = np.einsum("cn,cne->ce", weights, nodal)
        np.testing.assert_allclose(values[:, : expected.shape[1]], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", CASES)
def test_pyvista_reads_the_solution(folder, name):
    made = make(name)
    for field in ("state", "adjoint", "control"):
        series, path = getattr(made, field), folder / name / f"{field}.vtkhdf"
        if not series.space.ufl_element().is_real:
            for step in range(len(series)):
                grid, time = read(path, step)
                assert time == series.times[step]
                assert_holds(grid, series, step)


def test_cells_are_written_once_and_only_on_the_support(folder):
    sizes = {
        "plain/state": (32, "Area", 1),
        "curved/control": (18, "Area", 1),
        "mixed/control": (20, "Area", 0.625),
        "rectangles/active": (4, "Length", 1),
        "solid/control": (8, "Area", 1),
        "end/control": (1, "VertexCount", 1),
    }
    for name, (cells, measure, size) in sizes.items():
        grid, _ = read(folder / f"{name}.vtkhdf", 0)
        assert grid.n_cells == cells
        assert grid.compute_cell_sizes(vertex_count=True)[measure].sum() == pytest.approx(size)


def test_values_are_exact_to_the_last_bit(folder):
    made = make("plain")
    for field, name in (("state", "y"), ("control", "u"), ("active", "active")):
        values = read(folder / "plain" / f"{field}.vtkhdf", 1)[0][name]
        assert set(values.tolist()) == set(getattr(made, field).values[1].tolist())


def test_amplitudes_are_a_table(folder):
    table = np.loadtxt(folder / "two-cells" / "control.csv", delimiter=",", skiprows=1)
    times = (TIMES[1:] + TIMES[:-1]) / 2
    assert table.tolist() == [[t, *(wave(np.ones(3), t, i) for i in range(3))] for t in times]


def test_a_new_export_leaves_nothing_of_the_old(folder, tmp_path):
    shutil.copytree(folder / "plain", tmp_path / "out")
    made = replace(result(domain("triangle", 2), P1, P0, times=np.zeros(1)), active=None)
    made = replace(made, state=replace(made.state, name="T/K 1.5 θ"))
    paths = export(made, tmp_path / "out")
    assert sorted((tmp_path / "out").iterdir()) == sorted(paths)
    grid = pv.read(paths[0])
    assert (grid.n_points, grid.point_data.keys()) == (9, ["T_K 1_5 θ"])


def test_an_unwritable_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot write .*file"):
        export(make("plain"), tmp_path / "file")


def test_the_users_own_files_outlive_an_export(tmp_path):
    own = [
        "multiplier.csv",
        "constraint_0.csv",
        "sensor_fit_1.csv",
        "controls_2.vtkhdf",
        "state.csv",
    ]
    for name in own:
        (tmp_path / name).write_text("time,mine\n")
    export(make("two-cells"), tmp_path)
    export(make("plain"), tmp_path)
    assert not (tmp_path / "control.csv").exists()
    assert {(tmp_path / name).read_text() for name in own} == {"time,mine\n"}


def test_an_edited_export_is_the_users_own(tmp_path):
    export(make("two-cells"), tmp_path)
    with (tmp_path / "control.csv").open("a") as file:
        file.write("9,9,9,9\n")
    export(make("plain"), tmp_path)
    assert (tmp_path / "control.csv").read_text().endswith("9,9,9,9\n")


@pytest.mark.parametrize("name", ["control.csv", "adjoint.vtkhdf"])
def test_the_users_own_file_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("time,mine\n")
    with pytest.raises(InputError, match=f"{name} is in the way"):
        export(make("two-cells"), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["time,mine\n"]
