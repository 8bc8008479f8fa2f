"""Time one solve of a built-in problem, after a tiny one has filled the compiler cache.

Usage: ours.py SETTINGS, a JSON object with "name" and "n". Prints one line of JSON.
"""

import json
import resource
import sys
import time
import tracemalloc

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

import ocp_dolfinx as ocp
from ocp_dolfinx.job.catalog import find

GRADINGS = {
    "cosine": lambda x: (1 - np.cos(np.pi * x)) / 2,
    "square": lambda x: x**2,
    "skewed": lambda x: x + 0.02 * x * (1 - x),
}


class Sweeps(ocp.Monitor):
    """Counts the forward sweeps, and times the state and adjoint pairs."""

    def __init__(self):
        self.count, self.seconds = 0, []

    def step(self, sweep, index, count):
        if index == 0 and sweep in ("state", "tangent"):
            self.count, self._start = self.count + 1, time.perf_counter()
        elif index == 0 and sweep == "adjoint":
            # The last adjoint step is still to come.
            self.seconds.append((time.perf_counter() - self._start) * 2 * count / (2 * count - 1))


def back_substitution(problem):
    """The median seconds of one solve with M / dt + K, by PETSc alone."""
    space = problem.state.function_space
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    rate = fem.Constant(space.mesh, float(problem.time.step_count))
    form = fem.form((rate * w * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx)
    matrix = fem_petsc.assemble_matrix(form, bcs=problem.bcs)
    matrix.assemble()
    solver = PETSc.KSP().create(space.mesh.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorOrdering("nd")
    solution, rhs = matrix.createVecs()
    rhs.setRandom()
    seconds = []
    for _ in range(2000):
        start = time.perf_counter()
        solver.solve(rhs, solution)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def main(name, n, steps=None, parameters=None, grading=None, floor=False, trace=False, **options):
    entry = find(name)

    def state(n, steps):
        mesh = entry.make_mesh(MPI.COMM_WORLD, n)
        if grading:
            mesh.geometry.x[:] = GRADINGS[grading](mesh.geometry.x)
        return entry.state(mesh, parameters or {}, n, steps)[0]

    ocp.solve(state(4, steps and 4), **options)
    problem, sweeps = state(n, steps), Sweeps()
    if trace:
        tracemalloc.start()
    solution = ocp.solve(problem, monitor=sweeps, **options)
    result = {
        "cost": solution.cost,
        "residual": solution.residual,
        "iterations": solution.iterations,
        "sweeps": sweeps.count,
        "sweep_seconds": float(np.median(sweeps.seconds)),
        "seconds": solution.seconds["solve"],
        "arrays": tracemalloc.get_traced_memory()[1],
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }
    if floor:
        result["back_substitution"] = back_substitution(problem)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
