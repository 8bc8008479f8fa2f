"""Mapped files without a name, which the system removes however the process ends."""

import mmap
import os
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

import psutil

from .tiles import LARGEST_PAGE

_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def mapped_file(folder: Path, size: int) -> mmap.mmap:
    """Its blocks are reserved, so a full disk is an `OSError` now, and no SIGBUS later."""
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.writelines(bytes(LARGEST_PAGE) for _ in range(0, size, LARGEST_PAGE))
            file.flush()
        mapping = mmap.mmap(file.fileno(), size)
    with suppress(AttributeError, OSError):  # Fewer page faults, where the system can.
        mapping.madvise(mmap.MADV_HUGEPAGE)
    _mappings.add(mapping)
    return mapping


def release_pages() -> None:
    """Leave all files' pages to the system, which keeps their contents."""
    for mapping in list(_mappings):
        mapping.madvise(mmap.MADV_DONTNEED)


def temporary_folder() -> Path:
    """The usual one, unless that is in memory and /var/tmp is not."""
    usual, other = Path(tempfile.gettempdir()), Path("/var/tmp")
    is_better = is_in_memory(usual) and os.access(other, os.W_OK) and not is_in_memory(other)
    return other if is_better else usual


def is_in_memory(folder: Path) -> bool:
    folder = folder.resolve()
    kinds = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    kind = next((kinds[path] for path in (folder, *folder.parents) if path in kinds), None)
    return kind in ("tmpfs", "ramfs")
