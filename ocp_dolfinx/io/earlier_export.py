"""Tells the files of an earlier export from the user's own, which are never removed or replaced.

`state.vtkhdf` is written last, and lists the others with a fingerprint of each.
"""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from ..runtime.errors import InputError
from .vtkhdf import read_note, remove_vtkhdf

LISTING = "state.vtkhdf"
_HEADERS = (b"time,amplitude_0", b"time,sensor,x,", b"time,lower,nearest_lower,")


def listing(paths: Sequence[Path]) -> str:
    return json.dumps({path.name: _fingerprint(path) for path in paths})


def make_way(folder: Path, targets: Sequence[Path]) -> None:
    """Remove an earlier export, whose fields must not be mixed with the new one's."""
    for path in targets:
        if path.exists() and not _looks_exported(path):
            raise InputError(f"{path} is in the way, and no export wrote it; choose another folder")
    listed = json.loads(read_note(folder / LISTING) or "{}")
    known = [
        path
        for path in folder.glob("*")
        if path.name in listed and path.is_file() and _fingerprint(path) == listed[path.name]
    ]
    for path in [*known, *targets, *[folder / LISTING] * bool(listed)]:
        if path.suffix == ".vtkhdf":
            remove_vtkhdf(path)
        else:
            path.unlink(missing_ok=True)


def _fingerprint(path: Path) -> str:
    if path.suffix == ".vtkhdf":  # too large to read again
        return str(path.stat().st_size)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _looks_exported(path: Path) -> bool:
    """Earlier releases left no list, and nor does an export that was cut short."""
    if path.suffix == ".vtkhdf":
        return read_note(path) is not None
    with path.open("rb") as file:
        header = file.readline(1000)
    is_readings = header.startswith(_HEADERS[1])
    return header.startswith(_HEADERS) and (b",computed" in header or not is_readings)
