"""Time the candidate linear solvers on M / dt + K, to place the crossovers between them.

Usage: [mpirun -n RANKS] python linear_solvers.py
"""

import time

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
SERIAL = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
REDUNDANT = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in SERIAL.items()}
METHODS = {
    "PETSc Cholesky": SERIAL if WORLD.size == 1 else REDUNDANT,
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CG + GAMG": {"ksp_type": "cg", "ksp_rtol": 1e-4, "pc_type": "gamg"},
}


def measure(matrix, options):
    """The seconds to set up, and for one solve."""
    solver = PETSc.KSP().create(WORLD)
    solver.setOperators(matrix)
    options = {"ksp_type": "preonly"} | options
    for name, value in options.items():
        PETSc.Options()[name] = value
    solver.setFromOptions()
    solution, rhs = matrix.createVecs()
    rhs.setRandom()
    start = time.perf_counter()
    solver.solve(rhs, solution)
    ready = time.perf_counter()
    for _ in range(10):
        solver.solve(rhs, solution)
    each = (time.perf_counter() - ready) / 10
    for name in options:
        del PETSc.Options()[name]
    solver.destroy()
    return ready - start - each, each


for dim, n in ((2, 64), (2, 512), (3, 16), (3, 24), (3, 32), (3, 48)):
    mesh = (dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube)(WORLD, *[n] * dim)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = fem.form((64 * w * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx)
    matrix = fem_petsc.assemble_matrix(form)
    matrix.assemble()
    for name, options in METHODS.items():
        if name != "PETSc Cholesky" or dim == 2 or n <= 32:
            setup, each = measure(matrix, options)
            PETSc.Sys.Print(f"{n}^{dim}, {name}: set-up {setup:.2f} s, solve {each * 1e3:.2f} ms")
