"""Build and solve many tiny problems, and check that memory stays level.

Usage: mpirun -n 2 python soak.py [CYCLES]. The exit status is 1 if memory grows.
"""

import sys

from mpi4py import MPI

import psutil

import ocp_dolfinx as ocp
from ocp_dolfinx.job.catalog import find

ALLOWED_GROWTH = 0.03  # after the first fifth, in which caches fill

world = MPI.COMM_WORLD
cycles = int(sys.argv[1]) if sys.argv[1:] else 2500
entries, sizes = [find("heat-box"), find("semilinear-box")], []
for cycle in range(1, cycles + 1):
    entry = entries[cycle % 2]
    problem, _ = entry.state(entry.make_mesh(world, 4), {"alpha": 1e-2 + 1e-5 * cycle}, None, 2)
    ocp.solve(problem, optimizer=("lbfgs", "newton", "gradient")[cycle % 3])
    if cycle % (cycles // 5) == 0:
        sizes.append(world.allreduce(psutil.Process().memory_info().rss, op=MPI.MAX))
        if world.rank == 0:
            print(f"cycle {cycle}: {sizes[-1] / 1e6:.1f} MB on the largest rank", flush=True)
sys.exit(sizes[-1] > (1 + ALLOWED_GROWTH) * sizes[0])
