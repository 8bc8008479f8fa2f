"""Mapped files without a name, which the system removes however the process ends."""

import ctypes
import mmap
import os
import platform
import sys
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

import psutil

from .tiles import LARGEST_PAGE

_MADVISE = (
    {"x86_64": 28, "aarch64": 233}.get(platform.machine()) if sys.platform == "linux" else None
)
_system_call = ctypes.CDLL(None).syscall
_addresses: weakref.WeakKeyDictionary[mmap.mmap, int] = weakref.WeakKeyDictionary()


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
    _addresses[mapping] = ctypes.addressof(ctypes.c_char.from_buffer(mapping))
    return mapping


def release_pages() -> None:
    """Leave all files' pages to the system, which keeps their contents."""
    for mapping, address in list(_addresses.items()):
        # MPI libraries hook the C library's madvise, and some keep a note of each call for ever.
        words = map(ctypes.c_long, (_MADVISE or 0, address, len(mapping), mmap.MADV_DONTNEED))
        if _MADVISE is None or _system_call(*words):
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
