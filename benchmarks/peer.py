"""Solve heat-box or semilinear-box with dolfinx-adjoint and SciPy's L-BFGS-B, on one rank.

The set-up favours the peer: scaled variables, PETSc's Cholesky with nested dissection, and no time
counted for compiling and taping. Usage: peer.py NAME N STEPS ALPHA. Prints one line of JSON.
"""

import json
import resource
import sys
import time

from mpi4py import MPI

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

BOUND, TOL = 30.0, 1e-6
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}


def record(name, n, steps, alpha):
    """The taped reduced cost, its controls, and the solver, which has to stay alive."""
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, n, n)
    V, U = fem.functionspace(mesh, ("Lagrange", 1)), fem.functionspace(mesh, ("DG", 0))
    y, old, source = adjoint.Function(V), adjoint.Function(V), adjoint.Function(U)
    v, x, dx = ufl.TestFunction(V), ufl.SpatialCoordinate(mesh), ufl.dx(mesh)
    dt, weight = fem.Constant(mesh, 1 / steps), fem.Constant(mesh, alpha)
    mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, dmesh.exterior_facet_indices(mesh.topology))
    options = {"bcs": [fem.dirichletbc(0.0, dofs, V)], "adjoint_petsc_options": CHOLESKY}

    def heat(w):
        return ((w - old) / dt * v + ufl.inner(ufl.grad(w), ufl.grad(v)) - source * v) * dx

    if name == "heat-box":
        a, L = ufl.system(heat(ufl.TrialFunction(V)))
        step = adjoint.LinearProblem(a, L, u=y, petsc_options=CHOLESKY, **options)
    else:
        newton = {"snes_rtol": 1e-10, "snes_atol": 1e-13, "snes_linesearch_type": "none"}
        residual = heat(y) + 10 * y * y * y * v * dx
        step = adjoint.NonlinearProblem(residual, y, petsc_options=CHOLESKY | newton, **options)

    controls, cost = [adjoint.Function(U) for _ in range(steps)], 0.0
    shape = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    for index, u in enumerate(controls, start=1):
        adjoint.assign(u, source)
        step.solve()
        adjoint.assign(y, old)
        target = fem.Constant(mesh, np.sin(np.pi * index / steps)) * shape
        cost += adjoint.assemble_scalar(dt / 2 * ((y - target) ** 2 + weight * u**2) * dx(degree=4))
    pyadjoint.pause_annotation()
    reduced = pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(u) for u in controls])
    return reduced, controls, step


def main(name, n, steps, alpha):
    reduced, controls, _step = record(name, n, steps, alpha)
    scale = np.sqrt(alpha / steps / (2 * n * n))  # gives the control cost the identity as Hessian
    latest = {"gradients": 0}

    def evaluate(scaled):
        for u, values in zip(controls, scaled.reshape(steps, -1), strict=True):
            u.x.array[:] = values / scale
        cost = float(reduced(controls))
        gradient = np.concatenate([g.x.array for g in reduced.derivative()]) / scale
        moved = scaled - np.clip(scaled - gradient, -BOUND * scale, BOUND * scale)
        residual = np.linalg.norm(moved) / max(np.linalg.norm(scaled), 1e-300)
        latest.update(cost=cost, residual=residual, gradients=latest["gradients"] + 1)
        return cost, gradient

    def stop_when_solved(intermediate_result):
        if latest["residual"] <= TOL:
            raise StopIteration

    start = np.zeros(steps * 2 * n * n)
    evaluate(start)  # compiles the adjoint
    latest["gradients"], started = 0, time.perf_counter()
    scipy.optimize.minimize(
        evaluate,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(-BOUND * scale, BOUND * scale),
        callback=stop_when_solved,
        options={"ftol": 0, "gtol": 0, "maxiter": 1000},
    )
    latest["seconds"] = time.perf_counter() - started
    latest["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps(latest))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
