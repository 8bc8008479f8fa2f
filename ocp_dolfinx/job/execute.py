"""A whole job: plan the tasks, carry them out on their ranks, and publish the outcome."""

import gc
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..runtime.limits import allowance_for
from ..runtime.parallel import anywhere, together
from ..runtime.scratch_files import is_in_memory
from ..solving.progress import say
from ..solving.solver import check_settings
from .folder import Folder
from .guard import Guard
from .remarks import Remarks
from .schedule import assign_ranks, measure
from .summary import FILES, problem_folder, publish
from .supervisor import StoppedError, StopRequest
from .tasks import Task, tasks_for
from .worker import Outcome, Worker
from .world import narrowed_to


def execute(world: MPI.Intracomm, arguments: Namespace, guard: Guard) -> int:
    """Return the exit status. Collective."""
    check_settings(arguments.optimizer, arguments.tol, arguments.max_iterations)
    remarks = Remarks(world)
    tasks = tasks_for(arguments)
    sizes, needs_all = measure(world, tasks)
    identity = _identity(world, tasks)  # before planning, whose imports depend on the ranks
    always = needs_all or arguments.distribute == "always"
    plan = assign_ranks(world, tasks, sizes, always=always)
    folder = _open_folder(world, tasks, identity, arguments)
    arguments.scratch = _scratch_folder(world, arguments, folder)
    groups = [(i, world.Split(0 if world.rank in ranks else MPI.UNDEFINED)) for i, ranks in plan]
    stop = StopRequest()
    outcomes: dict[int, Outcome] = {}
    for index, comm in groups:
        if comm == MPI.COMM_NULL:
            continue
        guard.wait_for(comm)
        if anywhere(comm, stop.is_set):
            continue
        task = tasks[index]
        subfolder = problem_folder(task, tasks) / task.folder_name
        try:
            outcomes[index] = _run(Worker(comm, task, arguments, folder, subfolder, stop), comm)
        except StoppedError:
            continue
        except Exception:
            if stop.is_set:  # Ctrl-C also reaches a compiler that is running
                raise KeyboardInterrupt from None
            raise
        gc.collect()  # frees this mesh before the next is made

    guard.wait_for(world)
    remarks.finish()
    for theirs in world.allgather(outcomes):
        outcomes.update(theirs)
    if len(outcomes) < len(tasks):
        if world.rank == 0:
            say(f"stopped; what was done is saved in {folder.path}. To go on, add --resume")
        return 1
    ordered = [outcomes[index] for index in range(len(tasks))]
    if world.rank == 0:
        publish(tasks, ordered, arguments, folder)
        for warning in dict.fromkeys(o.warning for o in ordered if o.warning):
            say(f"warning: {warning}")
        for failure in (o.failure for o in ordered if o.failure):
            say(f"error: {failure}")
    return int(any(outcome.failure for outcome in ordered))


def _run(worker: Worker, comm: MPI.Comm) -> Outcome:
    # Planning has not seen all of the user's code, such as the function that measures errors.
    with narrowed_to(comm):
        return worker.run()


def _scratch_folder(world: MPI.Comm, arguments: Namespace, folder: Folder) -> Path | None:
    """The output folder by default, unless that is in memory."""
    chosen = arguments.scratch or (None if is_in_memory(folder.path) else folder.path)
    return allowance_for(world, arguments.memory_limit, chosen).folder


def _identity(world: MPI.Comm, tasks: list[Task]) -> list[dict[str, Any]]:
    identity = []
    with together(world):
        if world.rank == 0:
            identity = [task.identity() for task in tasks]
    return identity


def _open_folder(
    world: MPI.Comm, tasks: list[Task], identity: list[dict[str, Any]], arguments: Namespace
) -> Folder:
    tops = [(problem_folder(task, tasks) / task.folder_name).parts[0] for task in tasks]
    entries = [*FILES, *dict.fromkeys(tops)]
    return Folder(world, arguments.out, identity, entries, resume=arguments.resume)
