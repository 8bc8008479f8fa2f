"""A control on a part of the mesh is kept there only, in memory and in files."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from dolfinx.fem import Function
from dolfinx.la import InsertMode

import ocp_dolfinx as ocp
from ocp_dolfinx.fields.cell_dofs import cell_dofs
from ocp_dolfinx.fields.compact_rows import CompactRows, whole_rows
from ocp_dolfinx.fields.dofs import owned_size
from ocp_dolfinx.io.pictures.scenes import field_scenes, sizes_over_time
from ocp_dolfinx.io.storage import solutions
from ocp_dolfinx.io.storage.checkpoints import read_checkpoint
from tests.io.test_kinds import assert_is_whole, assert_same_controls, make
from tests.io.test_storage import DATA
from tests.support import launch
from tests.support.constrained import tracking
from tests.support.results import domain, result

ELEMENTS = {"triangle": ("P", 3, (2,)), "tetrahedron": ("N1curl", 2)}
POINTS = np.random.default_rng(0).random((40, 3))


def is_compact(series):
    return isinstance(series._rows, CompactRows)


@pytest.fixture
def solution():
    return ocp.solve(tracking(4, 1e-2, "boundary"))


def test_it_stays_compact_through_all_uses(solution, tmp_path):
    control = solution.control
    solution.save(tmp_path / "a.h5")
    solution.export(tmp_path)
    loaded = ocp.load(tmp_path / "a.h5")
    assert ocp.solve(solution.problem, guess=loaded.control).iterations == 0
    sizes_over_time(control), field_scenes(solution.active, [0], marks_on=control)
    assert ocp.norm(control) > 0 and control.sample([(0.4, 0.0)]).any()
    assert all(map(is_compact, (control, solution.active, loaded.control, loaded.active)))
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["controls/0/values"].shape == control._rows.kept.shape == (4, 4)
    assert np.count_nonzero(control.values[1]) == 4 and control.values.shape == (4, 32)
    np.testing.assert_array_equal(control.values[1], control[1].x.array)


def test_values_can_be_changed_in_place(solution, tmp_path):
    control, size = solution.control, ocp.norm(solution.control)
    assert ocp.norm(replace(control, values=3 * control.values)) == pytest.approx(3 * size)
    control.values[:] *= 2
    solution.save(tmp_path / "a.h5")
    assert ocp.norm(ocp.load(tmp_path / "a.h5").control) == pytest.approx(2 * size)


def on_the_left(cell):
    made = result(domain(cell, 3), [("P", 1)], [ELEMENTS[cell]], support="left")
    control, space = made.control, made.control.space
    inside, size = Function(space).x, owned_size(space)
    inside.array[cell_dofs(space)[control.support.entities]] = 1.0
    inside.scatter_reverse(InsertMode.add)
    used = np.flatnonzero(inside.array[:size])
    rows = whole_rows(space, control.values[:, :size], len(control), used)
    return replace(made, control=control._with(values=rows), active=None)


def write_all(folder):
    for cell in ELEMENTS:
        solutions.save(on_the_left(cell), f"{folder}/{cell}.h5")


def read_all(folder):
    for cell in ELEMENTS:
        found, made = ocp.load(f"{folder}/{cell}.h5").control, on_the_left(cell).control
        points = POINTS[:, : made.space.mesh.geometry.dim]
        wanted = made.sample(points)
        np.testing.assert_allclose(found.sample(points), wanted, atol=1e-12)
        if cell == "triangle":
            np.testing.assert_allclose(found.sub(1).sample(points), wanted[..., 1], atol=1e-12)
        assert is_compact(found) and wanted.any()


def write_and_read(folder):
    read_all(folder)
    write_all(f"{folder}/parallel")


def test_any_number_of_ranks_reads_it(tmp_path):
    write_all(tmp_path)
    launch.on_ranks(3, write_and_read, tmp_path)
    read_all(tmp_path / "parallel")


def test_files_of_format_3_open():
    found, made = ocp.load(DATA / "solution-format-3.h5"), make()
    assert is_compact(found.control)
    assert_is_whole(found, made)
    entries = read_checkpoint(DATA / "checkpoint-format-3.h5", {"controls/0": made.control.space})
    assert_same_controls(list(entries.values()), made.controls)
