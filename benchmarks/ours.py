"""Time one solve of a built-in problem, after a tiny one has filled the compiler cache.

Usage: ours.py SETTINGS, a JSON object with "name" and "n". Prints one line of JSON.
"""

import json
import resource
import sys
import tracemalloc
from functools import partial
from timeit import timeit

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
    "nudged": lambda x: x + 0.02 * x * (1 - x),
    "skewed": lambda x: x + 0.2 * x * (1 - x),
}


class Sweeps(ocp.Monitor):
    """Counts the pairs of a forward and a backward sweep."""

    count = 0

    def step(self, sweep, index, count):
        self.count += (index == 0) / 2


def against_back_substitution(problem, rounds):
    """Median seconds of one solve with M / dt + K by PETSc alone, and of a sweep in such solves.

    The two take turns, so that a change in the machine's speed affects both.
    """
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
    solves, sweeps = [], []
    with ocp.Solver(problem) as opened, opened._open.call() as (_, reduced, _):
        size = reduced.controls.metric.size
        for control in (np.full(size, 1.0 + round) for round in range(rounds)):
            sweeps.append(timeit(partial(reduced.evaluate, control), number=1))
            solves.append(timeit(lambda: solver.solve(rhs, solution), number=128) / 128)
    return float(np.median(solves)), float(np.median(np.divide(sweeps, solves)))


def main(
    name, n, steps=None, parameters=None, grading=None, rounds=0, trace=False, warm=None, **options
):
    entry = find(name)

    def state(n, steps):
        mesh = entry.make_mesh(MPI.COMM_WORLD, n)
        if grading:
            mesh.geometry.x[:] = GRADINGS[grading](mesh.geometry.x)
        return entry.state(mesh, parameters or {}, n, steps)[0]

    ocp.solve(state(4, steps and 4), **options)
    if warm:  # it has forms of its own, and a tiny problem would not take it
        ocp.solve(state(4, steps and 4), **options | {"optimizer": warm})
    problem, sweeps = state(n, steps), Sweeps()
    if trace:
        tracemalloc.start()
    solution = ocp.solve(problem, monitor=sweeps, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    result = {
        "cost": solution.cost,
        "optimizer": solution.optimizer,
        "residual": solution.residual,
        "iterations": solution.iterations,
        "sweeps": round(sweeps.count),
        "seconds": solution.seconds["solve"],
        "arrays": tracemalloc.get_traced_memory()[1],
        "peak": MPI.COMM_WORLD.allreduce(peak, MPI.MAX),
    }
    if rounds:
        result["back_substitution"], result["sweep"] = against_back_substitution(problem, rounds)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
