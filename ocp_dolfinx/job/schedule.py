"""Deals tasks out to ranks, so that more ranks never make a run slower."""

import io
import os
import socket
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import replace

from mpi4py import MPI

from ..runtime.errors import InputError, SolveError
from ..runtime.limits import require_memory
from ..runtime.parallel import anywhere, together
from .tasks import Size, Task
from .world import unless_it_needs_all

# Below these, a rank spends more on communication than its share of the work saves.
_CELLS_PER_RANK = {1: 1_000_000, 2: 100_000, 3: 40_000}
_MESH_BYTES_PER_CELL = 250


def assign_ranks(
    world: MPI.Comm, tasks: Sequence[Task], sizes: Sequence[Size], *, always: bool
) -> list[tuple[int, list[int]]]:
    """Each task's index and ranks, in the order of work. Refuses what cannot fit. Collective."""
    plan, everyone = deal(sizes, _workers(world)), list(range(world.size))
    leaves_ranks_out = any(ranks != everyone for _, ranks in plan)
    if always or (leaves_ranks_out and _statement_needs_all(world, tasks)):
        plan = [(index, everyone) for index in range(len(tasks))]
    needs = [_MESH_BYTES_PER_CELL * sizes[i][0] / len(r) for i, r in plan if world.rank in r]
    require_memory(world, max(needs, default=0.0))
    return plan


def measure(world: MPI.Comm, tasks: Sequence[Task]) -> tuple[list[Size], bool]:
    """The sizes, and whether it took all ranks to load the problem or to make its mesh."""
    holds_world = anywhere(world, any(task.entry.holds_world for task in tasks))
    if tasks[0].mesh_file:
        tasks[0].mesh_file.survey(world)
    sizes = None
    with together(world):
        if world.rank == 0 and (tasks[0].mesh_file or not holds_world):
            sizes = unless_it_needs_all(lambda: [task.size(MPI.COMM_SELF) for task in tasks])
    if (sizes := world.bcast(sizes)) is None:
        return world.bcast([task.size(world) for task in tasks]), True
    return sizes, holds_world


def _statement_needs_all(world: MPI.Comm, tasks: Sequence[Task]) -> bool:
    """Rank 0 tries to state the problem on its own, if there is a mesh on which that is cheap."""
    task = min(tasks, key=lambda task: task.n or 0).smallest()

    def state() -> bool:
        # Mistakes and output are for the real run, whose mesh may differ.
        with suppress(InputError, SolveError), redirect_stdout(io.StringIO()):
            task.state(task.make_mesh(MPI.COMM_SELF))
        return True

    needs_all = False
    with together(world):
        if world.rank == 0 and not task.entry.is_built_in:
            cells, dim, _ = replace(task, max_nodes=None).size(MPI.COMM_SELF)
            needs_all = cells < 2 * _CELLS_PER_RANK[dim] and not unless_it_needs_all(state)
    return anywhere(world, needs_all)


def deal(sizes: Sequence[Size], workers: list[int]) -> list[tuple[int, list[int]]]:
    """The longest task first, each to the ranks that are free soonest."""
    work = [cells * steps for cells, _, steps in sizes]
    order = list(range(len(sizes)))
    if len(workers) > 1:
        order.sort(key=lambda index: -work[index])
    busy_until, plan = dict.fromkeys(workers, 0.0), []
    for index in order:
        cells, dim, _ = sizes[index]
        count = max(1, int(cells // _CELLS_PER_RANK[dim]))
        ranks = sorted(sorted(workers, key=busy_until.__getitem__)[:count])
        end = max(busy_until[rank] for rank in ranks) + work[index] / len(ranks)
        busy_until.update(dict.fromkeys(ranks, end))
        plan.append((index, ranks))
    return plan


def _workers(world: MPI.Comm) -> list[int]:
    """As many ranks on each machine as it has cores for."""
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    places = world.allgather((socket.gethostname(), set(affinity(0))))
    workers = []
    for machine in {name for name, _ in places}:
        ranks = [rank for rank, (name, _) in enumerate(places) if name == machine]
        workers += ranks[: len(set().union(*(places[rank][1] for rank in ranks)))]
    return sorted(workers)
