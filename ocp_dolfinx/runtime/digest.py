"""A short stand-in for an array, to tell later whether it has changed."""

import hashlib
from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from .tiled import pieces


def digest(values: npt.ArrayLike) -> bytes:
    return digest_of_rows(piece for (piece,) in pieces(np.ravel(values)))


def digest_of_rows(rows: Iterable[npt.ArrayLike]) -> bytes:
    """That of the array that they would make up."""
    found = hashlib.sha1(usedforsecurity=False)
    for row in rows:
        found.update(np.ravel(row).data)
    return found.digest()
