"""Peak memory a rank, on 1, 2 and 4 ranks, to read a mesh, to refine one and to solve on one.

    python benchmarks/large_meshes.py [STAGE ...]

Each figure is from a fresh process: the most that any rank ever held, less what it held after the
imports. The exit status is 1 unless it falls with each doubling of the ranks.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

RANKS = (1, 2, 4)
# The squares along a side of the mesh that each stage starts by reading. Each is two triangles.
SIDES = {"read": 600, "refine": 300, "solve": 300}


def write(path, n):
    from mpi4py import MPI

    import numpy as np
    from dolfinx import mesh as dmesh
    from dolfinx.io import XDMFFile

    mesh = dmesh.create_unit_square(MPI.COMM_SELF, n, n)
    mesh.topology.create_connectivity(1, 2)
    cells = np.arange(2 * n * n, dtype=np.int32)
    halves = 1 + (mesh.geometry.x[mesh.geometry.dofmaps[0], 0].mean(axis=1) > 0.5)
    with XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(mesh)
        for name, tags in {
            "cells": dmesh.meshtags(mesh, 2, cells, halves.astype(np.int32)),
            "facets": dmesh.meshtags(mesh, 1, dmesh.exterior_facet_indices(mesh.topology), 1),
        }.items():
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)


def refine(mesh):
    from ocp_dolfinx.meshes.refine import Refiner

    refiner = Refiner(mesh)
    return refiner.share(refiner.attempt(mesh.cells(1, 2)))


def solve(mesh):
    """Four steps of the heat equation, with a control in each cell."""
    from dolfinx.fem import Constant, Function, functionspace
    from ufl import TestFunction, dx, grad, inner

    import ocp_dolfinx as ocp

    V, U = functionspace(mesh, ("Lagrange", 1)), functionspace(mesh, ("DG", 0))
    y, u, v = Function(V), Function(U), TestFunction(V)
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) - u * v) * dx,
        cost=((y - 1) ** 2 + 0.1 * u**2) / 2 * dx,
        bcs=[ocp.dirichlet(V, 0.0, 1)],
        time=ocp.Evolution(Constant(mesh, 0.0), end=1.0, steps=4),
    )
    return ocp.solve(problem)


def peak():
    """In MB. macOS counts bytes, and Linux kilobytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(stage, path):
    import h5py  # noqa: F401  (counts among the imports)

    import ocp_dolfinx as ocp

    idle = peak()
    mesh = ocp.read_mesh(path)
    if stage != "read":
        {"refine": refine, "solve": solve}[stage](mesh)
    if peaks := mesh.comm.gather(peak() - idle):
        print(json.dumps(max(peaks)))


def child(*arguments, ranks=1):
    """This process imports nothing large, since a child starts from its parent's peak."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [mpirun, "-n", ranks, sys.executable, __file__, "--child", *arguments]
    return subprocess.check_output(list(map(str, command)), text=True, timeout=600)


def main(stages):
    falls = True
    print("| stage | triangles read |", " | ".join(f"MB on {n}" for n in RANKS), "|")
    print("|---" * (2 + len(RANKS)) + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "square.xdmf")
        for stage in stages:
            if stage == "solve":  # fills the compiler's cache
                child("write", path, 2)
                child(stage, path)
            child("write", path, SIDES[stage])
            peaks = [json.loads(child(stage, path, ranks=n).splitlines()[-1]) for n in RANKS]
            falls &= all(after < before for before, after in pairwise(peaks))
            figures = " | ".join(f"{megabytes:.0f}" for megabytes in peaks)
            print(f"| {stage} | {2 * SIDES[stage] ** 2:,} | {figures} |", flush=True)
    return int(not falls)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--child", "write", path, n]:
            write(path, int(n))
        case ["--child", stage, path]:
            measure(stage, path)
        case stages if set(stages) <= set(SIDES):
            sys.exit(main(stages or SIDES))
        case _:
            sys.exit(f"the stages are {', '.join(SIDES)}")
