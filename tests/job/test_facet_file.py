from tests.io.test_mesh_pieces import pair, renumbered, write
from tests.support.launch import python

# The mistake ends the run before anything is compiled, and its message lists the boundaries.
ASKS = "def problem(mesh):\n    mesh.ds(99)\n"


def test_the_command_line_reads_facets_from_a_second_file(tmp_path):
    cells, facets = pair()
    (tmp_path / "asks.py").write_text(ASKS)
    job = ["-m", "ocp_dolfinx.run", "asks.py", "--facets=facets.xdmf"]
    write(tmp_path, cells, renumbered(facets))
    done = python(*job, "--mesh=mesh.xdmf", "--distribute=always", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("its boundaries: 3, 8")) == (2, 1), done.stderr
    done = python(*job, cwd=tmp_path)
    assert (done.returncode, "--facets needs the --mesh" in done.stderr) == (2, True)
