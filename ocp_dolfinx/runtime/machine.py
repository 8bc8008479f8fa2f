"""How much memory this process may have. Containers and batch jobs get less than the machine."""

import ctypes
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_RANKS_HERE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
_process = cache(psutil.Process)


def available_memory() -> float:
    """In bytes."""
    return min(float(psutil.virtual_memory().available), cgroup_limit(Path("/")))


def resident_memory() -> float:
    """The bytes of this process that are in memory now."""
    return float(_process(os.getpid()).memory_info().rss)


def memory_share(residents: Sequence[float]) -> float:
    """What each rank on this machine may hold in all, given what some of them hold now."""
    # The launcher also knows of ranks that work on other communicators.
    counts = (os.environ.get(name, "") for name in _RANKS_HERE)
    ranks = max([len(residents), *(int(count) for count in counts if count.isdecimal())])
    whole = float(psutil.virtual_memory().available) + sum(residents)
    return min(whole, cgroup_limit(Path("/"))) / ranks


def return_freed_memory() -> None:
    """The GNU C library keeps it until it is asked."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def cgroup_limit(root: Path) -> float:
    """The tightest limit on this process's control group or a parent, under a file system root."""
    texts = (_text(path).strip() for path in _limit_files(root))
    return min((float(text) for text in texts if text.isdecimal()), default=math.inf)


@cache
def _limit_files(root: Path) -> list[Path]:
    groups, files = {}, []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) not in groups:
            continue
        # A container may see only its own branch of the tree.
        branch, folder = mount.split()[3:5]
        group = groups[kind]
        below = group.relative_to(branch) if group.is_relative_to(branch) else PurePosixPath()
        for level in (below, *below.parents):
            files.append(root / folder.lstrip("/") / level / _LIMIT_FILES[kind])
    return files


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:  # Not Linux, or a level with no limit of its own.
        return ""
