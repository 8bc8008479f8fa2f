"""Saved solutions, checkpoints and atomic writes."""

import resource
import tracemalloc
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

from ocp_dolfinx import load
from ocp_dolfinx.io.atomic import replacing
from ocp_dolfinx.io.storage.checkpoints import (
    read_checkpoint,
    read_domain,
    read_metadata,
    write_checkpoint,
)
from ocp_dolfinx.io.storage.solutions import save
from ocp_dolfinx.meshes.arrays import gather
from ocp_dolfinx.runtime.errors import InputError, SolveError
from tests.support import launch
from tests.support.results import TIMES, domain, result, series, space

DATA = launch.ROOT / "tests" / "data"
P1, P0, AMPLITUDES = [("P", 1)], [("DG", 0)], [("real", 0, (3,))]
# cell, n, curved, state, control, support
CASES = {
    "two-cells": ("interval", 2, False, [("P", 3)], AMPLITUDES, None),
    "mixed": ("triangle", 4, False, [("RT", 1), ("DG", 0)], P0, "left"),
    "mixed-quadrilaterals": ("quadrilateral", 4, False, [("RT", 2), ("DG", 1)], P1, "lid"),
    "curved": ("triangle", 3, True, [("P", 4, (2,)), ("P", 3)], [("DG", 1)], None),
    "solid": ("tetrahedron", 2, False, [("RT", 3), ("P", 4)], [("N1curl", 2)], None),
    "bricks": ("hexahedron", 2, True, [("P", 3, (3,))], [("RT", 2)], "lid"),
}


def make(name, comm=MPI.COMM_WORLD):
    cell, n, curved, state, control, support = CASES[name]
    return result(domain(cell, n, curved=curved, comm=comm), state, control, support=support)


def write_control(path, control, metadata, **options):
    write_checkpoint(path, {"controls/0": control}, metadata, **options)


def read_control(path, V):
    return read_checkpoint(path, {"controls/0": V})["controls/0"].values


def assert_interpolates(found, times):
    """The values are those that interpolation gives on this partition, ghosts included."""
    expected = series(found.space, found.name, times)
    np.testing.assert_array_equal(found.times, times)
    np.testing.assert_allclose(found.values, expected.values, rtol=0, atol=1e-12)


def assert_same_mesh(first, second):
    first, second = gather(first), gather(second)
    if first is not None:
        np.testing.assert_array_equal(first.points[first.cells], second.points[second.cells])
        for one, other in zip(first.regions, second.regions, strict=True):
            assert (one.dim, one.name, one.number) == (other.dim, other.name, other.number)
            np.testing.assert_array_equal(one.entities, other.entities)


def write_all(folder):
    for name in CASES:
        made = make(name)
        save(made, f"{folder}/{name}.h5")
        write_control(f"{folder}/{name}.checkpoint", made.state, {"case": name}, with_mesh=True)


def read_all(folder, names=tuple(CASES)):
    for name in names:
        support = CASES[name][-1]
        made, found = make(name), load(f"{folder}/{name}.h5")
        mesh = found.state.space.mesh
        assert_same_mesh(mesh, made.state.space.mesh)
        for field in ("state", "adjoint", "control"):
            one, other = getattr(found, field), getattr(made, field)
            assert one.space.ufl_element() == other.space.ufl_element()
            assert_interpolates(one, other.times)
        if support:
            region = next(region for region in mesh.regions if region.name == support)
            np.testing.assert_array_equal(found.control.support.entities, region.entities)

        checkpoint = f"{folder}/{name}.checkpoint"
        assert read_metadata(checkpoint) == {"case": name}
        restored = read_domain(checkpoint, MPI.COMM_WORLD)
        assert_same_mesh(restored, mesh)
        for V in (made.state.space, space(restored, *CASES[name][3])):
            values = read_control(checkpoint, V)
            assert_interpolates(replace(made.state, space=V, values=values), TIMES)
    return len(names)


def test_three_ranks_read_what_one_wrote(tmp_path):
    write_all(tmp_path)
    assert launch.on_ranks(3, read_all, tmp_path) == len(CASES)


def test_one_and_two_ranks_read_what_three_wrote(tmp_path):
    launch.on_ranks(3, write_all, tmp_path)
    assert read_all(tmp_path) == len(CASES)
    assert launch.on_ranks(2, read_all, tmp_path, ["solid"]) == 1


@pytest.mark.parametrize("name", CASES)
def test_a_round_trip_changes_no_bit(tmp_path, name):
    made = make(name)
    save(made, tmp_path / "a.h5")
    found = load(tmp_path / "a.h5", comm=MPI.COMM_SELF)
    for field in ("state", "adjoint", "control", "active"):
        one, other = getattr(found, field), getattr(made, field)
        np.testing.assert_array_equal(np.sort(abs(one.values)), np.sort(abs(other.values)))
        np.testing.assert_array_equal(one.weights, other.weights)
        assert one.name == other.name
    fields = dict.fromkeys(("state", "adjoint", "control", "active"))
    assert vars(found) | fields == vars(made) | fields | {"problem": None}


def test_a_long_trajectory_is_never_copied_whole(tmp_path):
    made = replace(result(domain("triangle", 40), P1, P0), active=None)
    values = np.random.default_rng(0).random((3000, 41**2))
    times = np.arange(3000.0)
    made = replace(made, state=replace(made.state, times=times, weights=times, values=values))
    tracemalloc.start()
    save(made, tmp_path / "a.h5")
    saving = tracemalloc.get_traced_memory()[1]
    found = load(tmp_path / "a.h5")
    loading = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert saving < 0.3 * values.nbytes and loading < 1.5 * values.nbytes
    np.testing.assert_array_equal(np.sort(found.state.values), np.sort(values))
    assert found.active is None


def test_overwriting_has_to_be_asked_for(tmp_path):
    made, path = make("mixed"), tmp_path / "a.h5"
    save(made, path)
    with pytest.raises(InputError, match="overwrite=True"):
        save(replace(made, cost=7.0), path)
    assert load(path).cost == made.cost
    save(replace(made, cost=7.0), path, overwrite=True)
    assert load(path).cost == 7.0
    assert list(tmp_path.iterdir()) == [path]


def refusals(folder):
    """The messages for bad files, once it is seen that all ranks get the same."""
    folder, comm, made = Path(folder), MPI.COMM_WORLD, make("mixed")
    save(made, folder / "good")
    write_control(folder / "checkpoint", made.control, {})
    if comm.rank == 0:
        content = (folder / "good").read_bytes()
        (folder / "text").write_text("cost = 1")
        (folder / "cut").write_bytes(content[: len(content) // 2])
        (folder / "newer").write_bytes(content)
        h5py.File(folder / "foreign", "w").close()
        with h5py.File(folder / "newer", "r+") as file:
            file.attrs["format"] = 4
            at = file["state/values"].id.get_chunk_info(0).byte_offset + 20
        (folder / "flipped").write_bytes(content[:at] + b"garbage" + content[at + 7 :])
    names = ("absent", "text", "cut", "newer", "foreign", "flipped", "checkpoint")
    attempts = {name: (load, folder / name) for name in names}
    moved = domain("triangle", 4)
    moved.geometry.x[:, 0] *= 1 + 1e-8
    spaces = {
        "finer": space(domain("triangle", 5), *P0),
        "moved": space(moved, *P0),
        "element": space(made.control.space.mesh, ("DG", 1)),
    }
    attempts |= {name: (read_control, folder / "checkpoint", V) for name, V in spaces.items()}
    attempts["meshless"] = (read_domain, folder / "checkpoint", comm)
    attempts["unwritable"] = (save, made, folder / "text" / "a.h5")
    messages = {}
    for name, (function, *arguments) in attempts.items():
        with pytest.raises(InputError) as caught:
            function(*arguments)
        (messages[name],) = set(comm.allgather(str(caught.value)))
    return messages


def test_bad_files_are_refused_on_all_ranks(tmp_path):
    causes = {
        "absent": "No such file",
        "text": "not an HDF5 file",
        "cut": "truncated or damaged",
        "newer": "has format 4",
        "foreign": "not an ocp-dolfinx solution",
        "flipped": "truncated or damaged",
        "checkpoint": "but an ocp-dolfinx checkpoint",
        "finer": "32 triangle cells, not 50",
        "moved": "another mesh",
        "element": "discontinuous P0, not discontinuous P1",
        "meshless": "holds no mesh",
        "unwritable": "cannot write",
    }
    messages = launch.on_ranks(2, refusals, tmp_path)
    assert {name: messages[name] for name in causes if causes[name] not in messages[name]} == {}


def checkpoint_on_two_of_three(path):
    comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank > 0)
    if MPI.COMM_WORLD.rank > 0:
        write_control(path, series(space(dmesh.create_unit_cube(comm, 3, 2, 2), *P1), "u"), {})


def test_a_checkpoint_fits_a_mesh_that_dolfinx_builds_anew(tmp_path):
    launch.on_ranks(3, checkpoint_on_two_of_three, tmp_path / "c")
    V = space(dmesh.create_unit_cube(MPI.COMM_SELF, 3, 2, 2), *P1)
    np.testing.assert_allclose(read_control(tmp_path / "c", V), series(V, "u").values, atol=1e-14)


def test_an_element_that_cannot_be_described_leaves_no_file(tmp_path):
    mesh = domain("triangle")
    V = fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2))
    control = replace(series(space(mesh, *P0), "u"), space=V)
    with pytest.raises(InputError, match="cannot be stored"):
        write_control(tmp_path / "c", control, {})
    assert not list(tmp_path.iterdir())


def test_a_writer_that_fails_or_is_killed_leaves_the_old_file(tmp_path):
    path = tmp_path / "a[1].json"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(path) as temporary:
        temporary.write_text("new")
        raise ZeroDivisionError
    assert list(tmp_path.iterdir()) == [path]
    code = (
        "import os, sys; from ocp_dolfinx.io.atomic import replacing\n"
        "with replacing(sys.argv[1]) as file: file.write_text('ne'); os.kill(os.getpid(), 9)"
    )
    assert launch.python("-c", code, path).returncode == -9
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 2
    with replacing(path) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "new" and list(tmp_path.iterdir()) == [path]


def write_to_a_full_disk(folder):
    made = result(dmesh.create_unit_square(MPI.COMM_WORLD, 64, 64), P1, P0)
    save(made, f"{folder}/a.h5")
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    with pytest.raises(SolveError, match=r"cannot write .*a\.h5"):
        save(replace(made, cost=7.0), f"{folder}/a.h5", overwrite=True)


def test_a_full_disk_is_reported_and_spares_the_old_file(tmp_path):
    launch.on_ranks(2, write_to_a_full_disk, tmp_path)
    assert [load(path).cost for path in tmp_path.iterdir()] == [1.25]


def test_a_solution_of_format_1_opens():
    found = load(DATA / "solution-format-1.h5")
    assert (found.cost, found.optimizer, found.history[1].residual) == (1.25, "newton", 1e-9)
    assert [region.name for region in found.state.space.mesh.regions] == ["left", "lid"]
    assert len(found.control.support.entities) == 2
    assert_interpolates(found.state, TIMES)
    assert_interpolates(found.control, [0.125, 0.375, 0.75])
    assert (found.controls, found.actives) == ((found.control,), (found.active,))
    assert (found.active.name, found.control._theta, found.readings) == ("active", 0.5, ())


def test_a_checkpoint_of_format_1_opens():
    path = DATA / "checkpoint-format-1.h5"
    assert read_metadata(path) == {"iteration": 3}
    for mesh in (read_domain(path, MPI.COMM_SELF), domain("triangle", 2)):
        V = space(mesh, ("RT", 2), ("DG", 0))
        np.testing.assert_allclose(read_control(path, V), series(V, "u").values, atol=1e-13)
