"""XDMF read by several ranks, and facet tags from a second file."""

import warnings
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from dolfinx.io import XDMFFile

from ocp_dolfinx import InputError, read_mesh
from ocp_dolfinx.io.meshes import xdmf_outline, xdmf_table
from ocp_dolfinx.io.meshes.read import MeshFile
from ocp_dolfinx.job.mesh_source import MeshSource
from ocp_dolfinx.meshes.arrays import from_pieces
from ocp_dolfinx.runtime.errors import MeshWarning
from tests.support.launch import on_ranks

pytestmark = pytest.mark.filterwarnings("error::ocp_dolfinx.runtime.errors.MeshWarning")
WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF
NAMES = {
    "interval": ("line", "vertex"),
    "triangle": ("triangle", "line"),
    "quadrilateral": ("quad", "line"),
    "tetrahedron": ("tetra", "triangle"),
    "hexahedron": ("hexahedron", "quad"),
}
VTK_ORDER = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
PLANES = {3: 0.0, 8: 0.5}  # the x of each tag's facets: a boundary and an interface


def unit(cell, n=2):
    if cell == "interval":
        return dmesh.create_unit_interval(ALONE, n)
    if cell.endswith("hedron"):
        return dmesh.create_unit_cube(ALONE, n, 3, 2, dmesh.CellType[cell])
    return dmesh.create_unit_square(ALONE, n, 3, dmesh.CellType[cell])


def on_plane(mesh, x):
    return dmesh.locate_entities(mesh, mesh.topology.dim - 1, lambda p: abs(p[0] - x) < 1e-6)


def plane_tags(mesh):
    dim = mesh.topology.dim
    parts = [on_plane(mesh, x) for x in PLANES.values()]
    mesh.topology.create_connectivity(dim - 1, dim)
    facets, values = np.concatenate(parts), np.repeat(list(PLANES), list(map(len, parts)))
    return dmesh.meshtags(mesh, dim - 1, np.sort(facets), values[facets.argsort()].astype("i4"))


def pair(cell="triangle", n=2, name="name_to_read"):
    """The cells and the facets as meshio meshes with the same points, the first of them unused."""
    mesh = unit(cell, n)
    tags, points = plane_tags(mesh), np.vstack([[0.5, 0, 0], mesh.geometry.x])
    cells = mesh.geometry.dofmaps[0] + 1
    rows = cells, dmesh.entities_to_geometry(mesh, tags.dim, tags.indices) + 1
    values = 1 + (points[cells, 0].mean(axis=1) > 0.5), tags.values
    return [
        meshio.Mesh(points, [(kind, r[:, VTK_ORDER.get(kind, slice(None))])], cell_data={name: [v]})
        for kind, r, v in zip(NAMES[cell], rows, values, strict=True)
    ]


def renumbered(mesh):
    """Only the points in use, shuffled."""
    (block,) = mesh.cells
    used = np.random.default_rng(0).permutation(np.unique(block.data))
    numbers = np.zeros(len(mesh.points), int)
    numbers[used] = np.arange(len(used))
    cells = [(block.type, numbers[block.data])]
    return meshio.Mesh(mesh.points[used], cells, cell_data=mesh.cell_data)


def with_points(mesh, points):
    return meshio.Mesh(points, mesh.cells, cell_data=mesh.cell_data)


def write(folder, mesh, facets=None, **options):
    folder.mkdir(exist_ok=True)
    meshio.write(folder / "mesh.xdmf", mesh, **options)
    if facets is not None:
        meshio.write(folder / "facets.xdmf", facets, **options)
    return folder


def write_by_dolfinx(folder, cell, tags_in, **options):
    folder.mkdir(exist_ok=True)
    mesh = unit(cell)
    with XDMFFile(ALONE, folder / "mesh.xdmf", "w", **options) as file:
        file.write_mesh(mesh)
        if tags_in == "one file":
            file.write_meshtags(plane_tags(mesh), mesh.geometry)
            return folder
    with XDMFFile(ALONE, folder / "facets.xdmf", "w", **options) as file:
        if tags_in == "a copy":
            file.write_mesh(mesh)
        file.write_meshtags(plane_tags(mesh), mesh.geometry)
    return folder


def read(folder):
    return read_mesh(folder / "mesh.xdmf", facets=folder / "facets.xdmf")


def has_planes(mesh):
    return all(
        np.array_equal(mesh.facets(number), on_plane(mesh, x)) for number, x in PLANES.items()
    )


@pytest.mark.parametrize("cell", NAMES)
@pytest.mark.parametrize("change", [lambda mesh: mesh, renumbered], ids=["same", "renumbered"])
def test_facets_from_meshio(tmp_path, cell, change):
    cells, facets = pair(cell)
    mesh = read(write(tmp_path, cells, change(facets)))
    assert has_planes(mesh)
    assert [region.number for region in mesh.regions] == [1, 2, 3, 8]


@pytest.mark.parametrize("name", ["gmsh:physical", "gmsh:geometrical", "Grenzfläche"])
def test_any_name_of_the_attribute(tmp_path, name):
    assert has_planes(read(write(tmp_path, *pair(name=name), data_format="XML")))


@pytest.mark.parametrize("pruned", [0, 1])
@pytest.mark.parametrize("change", [lambda mesh: mesh, renumbered], ids=["same", "renumbered"])
@pytest.mark.parametrize("scale", [1e-3, 1e5 / 3])
def test_one_file_pruned_and_in_single_precision(tmp_path, pruned, change, scale):
    files = [with_points(mesh, (mesh.points + np.array([0, 0, 7])) * scale) for mesh in pair()]
    files[pruned] = with_points(files[pruned], files[pruned].points[:, :2].astype("f4"))
    mesh = read(write(tmp_path, files[0], change(files[1])))
    mesh.topology.create_connectivity(1, 2)
    middles = [dmesh.compute_midpoints(mesh, 1, mesh.facets(tag))[:, 0] / scale for tag in PLANES]
    assert np.ravel(middles) == pytest.approx([0, 0, 0, 0.5, 0.5, 0.5])
    assert mesh.geometry.dim == 2


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("tags_in", ["a copy", "a file alone"])
@pytest.mark.parametrize("encoding", [XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII])
def test_facets_from_dolfinx(tmp_path, cell, tags_in, encoding):
    assert has_planes(read(write_by_dolfinx(tmp_path, cell, tags_in, encoding=encoding)))


def joined(*meshes):
    values = [mesh.cell_data["name_to_read"][0] for mesh in meshes]
    return meshio.Mesh(meshes[0].points, [m.cells[0] for m in meshes], cell_data={"tag": values})


def test_cell_tags_in_the_second_file_warn(tmp_path):
    cells, facets = pair()
    with pytest.warns(MeshWarning, match=r"facets\.xdmf: its tags on elements of type triangle"):
        mesh = read(write(tmp_path, cells, joined(cells, facets)))
    assert [region.number for region in mesh.regions] == [1, 2, 3, 8]


def cracked():
    """Two intervals with an end each at x = 1, and a tag on that of the second."""
    points = [[0.0, 0], [1, 0], [1, 0], [2, 0]]
    ends = meshio.Mesh(points, [("vertex", [[2]])], cell_data={"tag": [[5]]})
    return meshio.Mesh(points, [("line", [[0, 1], [2, 3]])]), ends


def test_equal_numbers_tell_the_sides_of_a_crack_apart(tmp_path):
    mesh = read(write(tmp_path, *cracked()))
    mesh.topology.create_connectivity(0, 1)
    cells = dmesh.compute_incident_entities(mesh.topology, mesh.facets(5), 0, 1)
    assert dmesh.compute_midpoints(mesh, 1, cells)[:, 0].tolist() == [1.5]


def wrong_pairs():
    cells, facets = pair()
    across = meshio.Mesh(cells.points, [("line", [[1, 12]])], cell_data={"tag": [[1]]})
    beyond = meshio.Mesh(cells.points, [("line", [[1, 13]])], cell_data={"tag": [[1]]})
    return {
        "has no vertex at .0, 0.3336": (cells, with_points(facets, facets.points * 1.001)),
        "1 of its 1 facets are not sides": (cells, across),
        "nodes that it does not define": (cells, beyond),
        "not finite": (cells, with_points(facets, facets.points * np.nan)),
        "only elements of type triangle have": (facets, cells),
        "none of its elements has whole numbers": (cells, meshio.Mesh(cells.points, facets.cells)),
        "facets of that mesh are of type triangle": (pair("tetrahedron")[0], pair("hexahedron")[1]),
        "any of several vertices": (cracked()[0], renumbered(cracked()[1])),
    }


@pytest.mark.parametrize("cause", wrong_pairs())
def test_a_second_file_that_does_not_belong_is_refused(tmp_path, cause):
    with pytest.raises(InputError, match=rf"facets\.xdmf as the facets of .*mesh\.xdmf: .*{cause}"):
        read(write(tmp_path, *wrong_pairs()[cause]))


def test_wrong_paths_and_foreign_tags_without_points_are_refused(tmp_path):
    write(tmp_path, pair(n=4)[0])
    with pytest.raises(InputError, match=r"facets\.xdmf.*no such file"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"suffix '\.h5' is not one of \.xdmf"):
        read_mesh(tmp_path / "mesh.xdmf", facets=tmp_path / "mesh.h5")
    with pytest.raises(InputError, match="its own physical groups"):
        read_mesh(tmp_path / "a.msh", facets=tmp_path / "mesh.xdmf")
    other = write_by_dolfinx(tmp_path / "other", "triangle", "a file alone")
    with pytest.raises(InputError, match="does not belong"):
        read_mesh(tmp_path / "mesh.xdmf", facets=other / "facets.xdmf")


def test_arrays_that_are_flat_and_of_another_byte_order(tmp_path):
    with h5py.File(write(tmp_path, *pair()) / "mesh.h5", "r+") as file:
        for name in list(file):
            values = file.pop(name)[()]
            file[name] = values.ravel().astype(values.dtype.newbyteorder())
    assert has_planes(read(tmp_path))
    path = tmp_path / "mesh.xdmf"
    path.write_text(path.read_text().replace("/data0", "/"))
    with pytest.raises(InputError, match="/ is not an array"):
        read(tmp_path)


@pytest.mark.parametrize("batch", [5, 7, 12])
def test_a_mixed_topology_is_followed_across_batches(tmp_path, monkeypatch, batch):
    cells, facets = pair()
    monkeypatch.setattr(xdmf_outline, "BATCH", batch)
    assert has_planes(read_mesh(write(tmp_path, joined(facets, cells, facets)) / "mesh.xdmf"))


def outcome(folder, comm):
    """The whole of what the ranks read, or their error, and their warnings."""
    facets = folder / "facets.xdmf"
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            source = MeshSource(folder / "mesh.xdmf", facets if facets.exists() else None)
            source.survey(comm)
            piece = source.read(comm)
        except InputError as error:
            return set(comm.allgather(str(error)))
    mesh = from_pieces(comm, piece)
    parts = comm.allgather(
        [piece.points, piece.cells, *(region.entities for region in piece.regions)]
    )
    return (
        [np.concatenate(arrays).tolist() for arrays in zip(*parts, strict=True)],
        [(region.dim, region.name, region.number) for region in mesh.regions],
        set(comm.allgather(tuple(str(warning.message) for warning in caught))),
        comm.bcast((source.cells, source.digest)),
        all(comm.allgather(has_planes(mesh))),
    )


def compare_with_one_rank(root):
    """For each folder, what differs or else the kind of outcome; and the most that a rank read."""
    verdicts = {}
    for folder in sorted(Path(root).iterdir()):
        ours, alone = outcome(folder, WORLD), outcome(folder, ALONE)
        kind = "refused" if isinstance(ours, set) else ours[-1] and "read"
        verdicts[folder.name] = kind if ours == alone else repr([ours, alone])
    lengths, entries = [], xdmf_table.Table.entries

    def counted(*arguments):
        lengths.append(len(found := entries(*arguments)))
        return found

    xdmf_table.Table.entries = counted
    folder = Path(root, "read tetrahedra")
    piece = MeshFile(folder / "mesh.xdmf", folder / "facets.xdmf").read(WORLD)
    return verdicts, WORLD.allgather([max(lengths), len(piece.cells)])


def test_three_ranks_read_and_refuse_as_one_does(tmp_path):
    cells, facets = pair()
    solid, faces = pair("tetrahedron")
    write(tmp_path / "read tetrahedra", solid, renumbered(faces))
    write(tmp_path / "read with an empty rank", *pair("interval"))
    write(tmp_path / "read from XML", cells, renumbered(facets), data_format="XML")
    write_by_dolfinx(tmp_path / "read from DOLFINx", "hexahedron", "one file")
    away = meshio.Mesh(cells.points, [("line", [[0, 1]])], cell_data={"name_to_read": [[3]]})
    write(tmp_path / "read mixed and twice", joined(facets, cells, away, cells))
    for index, cause in enumerate(["has no vertex at .0, 0.3336", "any of several vertices"]):
        write(tmp_path / f"refused facets {index}", *wrong_pairs()[cause])
    # Only the last rank reads these faults.
    for name, dataset, value in [("nan", "data0", np.nan), ("node", "data1", 99)]:
        with h5py.File(write(tmp_path / f"refused {name}", cells) / "mesh.h5", "r+") as file:
            file[dataset][-1, 0] = value
    verdicts, shares = on_ranks(3, compare_with_one_rank, tmp_path)
    assert verdicts == {folder.name: folder.name.split()[0] for folder in tmp_path.iterdir()}
    assert shares == [[72 * 4 // 3, 72 // 3]] * 3
