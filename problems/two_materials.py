"""A stationary problem on a gmsh mesh with named regions and boundaries."""

import tempfile
from pathlib import Path

from dolfinx.fem import Constant, Function, functionspace
from ufl import TestFunction, grad, inner

import ocp_dolfinx as ocp


def _write_plate(path, n):
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / n)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 2 * n)
    shapes = gmsh.model.occ
    halves = [(2, shapes.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
    holes = [(2, shapes.addDisk(x, y, 0, 0.15, 0.15)) for x, y in ((0.4, 0.35), (1.5, 0.65))]
    shapes.fragment(shapes.cut(halves, holes)[0], [])
    shapes.synchronize()

    def group(name, dim, left, right, margin):
        inside = gmsh.model.getEntitiesInBoundingBox(left, margin, -1, right, 1 - margin, 1, dim)
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in inside], name=name)

    group("copper", 2, -0.1, 1.1, -0.1)
    group("steel", 2, 0.9, 2.1, -0.1)
    group("pipes", 1, 0.1, 1.9, 0.1)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def _plate(comm, n):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "plate.msh"
        if comm.rank == 0:  # the only rank that reads it
            _write_plate(path, n)
        return ocp.read_mesh(path, comm=comm)


@ocp.Study(n=(20,), mesh=_plate)
def two_materials(mesh, alpha=1e-6):
    """Heat the copper half of a plate with cooling pipes, to hold its steel half at 60 degrees."""
    V, U = functionspace(mesh, ("Lagrange", 1)), functionspace(mesh, ("DG", 0))
    T, heat, v = Function(V, name="temperature"), Function(U, name="heat"), TestFunction(V)
    conductivity, copper = mesh.piecewise({"copper": 8.0, "steel": 1.0}), mesh.dx("copper")
    return ocp.Problem(
        state=T,
        control=heat,
        residual=conductivity * inner(grad(T), grad(v)) * mesh.dx() - heat * v * copper,
        cost=(T - 60) ** 2 / 2 * mesh.dx("steel") + Constant(mesh, alpha) / 2 * heat**2 * copper,
        bcs=[ocp.dirichlet(V, 20.0, "pipes")],
        admissible=ocp.Box(0, 6000),
    )
