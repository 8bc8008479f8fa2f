"""A user's memory limit and scratch folder, checked and put to use. All is collective."""

import math
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path

from mpi4py import MPI

from .errors import InputError
from .machine import available_memory, memory_share, resident_memory, return_freed_memory
from .parallel import anywhere, together
from .scratch import Allowance
from .scratch_files import is_in_memory, release_pages, temporary_folder

type Folder = str | os.PathLike[str] | None

_WORK_ON_A_FILE = 20  # times its size, as when an optimiser starts from it


def allowance_for(comm: MPI.Comm, limit: float | None, folder: Folder) -> Allowance:
    """Without a limit, a rank gets its share of what the machine or the job has."""
    with together(comm):
        if not (limit is None or (isinstance(limit, Real) and limit > 0)):
            raise InputError(f"the memory limit must be a positive number of bytes, not {limit!r}")
        try:
            if folder is not None:
                tempfile.TemporaryFile(dir=(folder := Path(folder).absolute())).close()
        except (OSError, TypeError) as error:
            reason = getattr(error, "strerror", "it is no path")
            raise InputError(f"cannot write to the scratch folder {folder}: {reason}") from None
    residents = _on_this_machine(comm, resident_memory())
    return Allowance(memory_share(residents) if limit is None else float(limit), folder)


@contextmanager
def loading(comm: MPI.Comm, path: Folder, limit: float | None, folder: Folder) -> Iterator[None]:
    """While a file is read. It stays in memory only if that leaves room to work with it."""
    allowance, size = allowance_for(comm, limit, folder), 0
    with suppress(OSError):  # The reader says what is wrong.
        size = os.path.getsize(path or "") if comm.rank == 0 else 0
    with allowance.in_force():
        allowance.foreseen = _WORK_ON_A_FILE * comm.bcast(size) / comm.size
        allowance.deferred = comm.size > 1
        yield
        require_within(comm, allowance, math.inf if limit is None else limit)


def require_memory(comm: MPI.Comm, needed: float) -> None:
    """Raise if the ranks of some machine together need more than it has free."""
    needs, free = zip(*_on_this_machine(comm, (needed, available_memory())), strict=True)
    with together(comm):
        if sum(needs) > max(free):
            raise InputError(
                f"this run needs about {sum(needs) / 1e9:,.1f} GB of memory, but "
                f"{max(free) / 1e9:,.1f} GB are free; use a coarser mesh or more machines"
            )


def require_disk(comm: MPI.Comm, allowance: Allowance, needed: float) -> None:
    """Raise if the ranks of some machine together need more room for scratch files than it has."""
    needed = sum(_on_this_machine(comm, needed))
    with together(comm):
        folder = allowance.folder = allowance.folder or temporary_folder()
        free, remark = float(shutil.disk_usage(folder).free), ""
        if is_in_memory(folder):
            free, remark = min(free, available_memory()), ", which is itself in memory,"
        if needed > free:
            raise InputError(
                f"this run does not fit in memory, and needs about {needed / 1e9:,.1f} GB of "
                f"scratch files, but {folder}{remark} has {free / 1e9:,.1f} GB free; choose "
                "another scratch folder, a coarser mesh or fewer time steps"
            )


def require_within(
    comm: MPI.Comm, allowance: Allowance, limit: float, more: float = 0.0, later: float = 0.0
) -> None:
    """Raise if a rank got no scratch file, or if what it holds and `more` exceed the limit.

    `later` is what it will probably need besides.
    """
    failure, allowance.failure = allowance.failure, None
    is_near = limit < math.inf and resident_memory() + more > limit
    if is_near and (needed := make_room() + more) > limit:
        failure = failure or (
            f"the memory limit of {limit / 1e6:,.0f} MB is too low: without its trajectories, "
            f"a rank needs at least {needed / 1e6:,.0f} MB for the program, the mesh and the "
            f"matrices; try {1.15 * (needed + later) / 1e6:,.0f} MB, a coarser mesh or more ranks"
        )
    if anywhere(comm, failure):
        raise InputError(next(filter(None, comm.allgather(failure))))


def make_room() -> float:
    """Before a large need of another kind. Gives the bytes that remain. Not collective."""
    release_pages()
    return_freed_memory()
    return resident_memory()


def _on_this_machine[T](comm: MPI.Comm, value: T) -> list[T]:
    own = socket.gethostname()
    return [theirs for machine, theirs in comm.allgather((own, value)) if machine == own]
