"""Time the candidate linear solvers on M / dt + K, to place the crossovers between them.

Usage: [mpirun -n RANKS] python linear_solvers.py [MESH ...], where a mesh is written as 512^2.
Times are the slowest rank's. The memory is the most that a rank gains by keeping the solver.
"""

import ctypes
import statistics
import sys
import time

from mpi4py import MPI

import psutil
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ocp_dolfinx.algebra.multifrontal.solver import Multifrontal
from ocp_dolfinx.algebra.petsc_solver import PetscSolver
from ocp_dolfinx.algebra.solver_choice import INCOMPLETE, MULTIFRONTAL, Methods

WORLD = MPI.COMM_WORLD
MESHES = ["64^2", "160^2", "384^2", "512^2", "16^3", "24^3", "32^3", "48^3"]
SERIAL = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
REDUNDANT = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in SERIAL.items()}
METHODS = {
    "PETSc Cholesky": SERIAL if WORLD.size == 1 else REDUNDANT,
    "multifrontal": MULTIFRONTAL,
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CG + ICC": INCOMPLETE | {"ksp_rtol": 1e-4, "ksp_max_it": 1000},
    "CG + GAMG": {"ksp_type": "cg", "ksp_rtol": 1e-4, "pc_type": "gamg"},
}


def seconds(action):
    WORLD.Barrier()
    start = time.perf_counter()
    action()
    return max(WORLD.allgather(time.perf_counter() - start))


def resident():
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    return psutil.Process().memory_info().rss


def measure(matrix, space, options):
    rhs, before = matrix.getDiagonal().array.copy(), resident()
    if options is MULTIFRONTAL:
        solver = Multifrontal(matrix, Methods(space))
        setup = seconds(lambda: solver.factor(True))
    else:
        solver = PetscSolver(matrix, Methods(space))
        setup = seconds(lambda: solver.set_up({"ksp_type": "preonly"} | options))
    first = seconds(lambda: solver.solve(rhs, False))  # nested solvers are set up only now
    each = statistics.median(seconds(lambda: solver.solve(rhs, False)) for _ in range(11))
    setup += max(first - each, 0)
    kept = max(WORLD.allgather(resident() - before))
    report = f"set-up {setup:.2f} s, solve {each * 1e3:.2f} ms, {kept / 1e6:.0f} MB"
    if options is not MULTIFRONTAL:
        solver.destroy()
    elif WORLD.size > 1:
        # Each of these vectors comes up the tree of ranks, and goes down again.
        sizes = WORLD.allreduce([len(merge.theirs) for merge in solver._analysis.interface._merges])
        report += f", {2 * len(sizes)} messages of up to {max(sizes)} numbers"
    return report


for label in sys.argv[1:] or MESHES:
    n, dim = map(int, label.split("^"))
    mesh = (dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube)(WORLD, *[n] * dim)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = fem.form((64 * w * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx)
    matrix = fem_petsc.assemble_matrix(form)
    matrix.assemble()
    for name, options in METHODS.items():
        is_hopeless = name == "CG + ICC" if dim == 2 else name == "PETSc Cholesky" and n > 24
        if not is_hopeless:
            PETSc.Sys.Print(f"{label}, {name}: {measure(matrix, space, options)}")
