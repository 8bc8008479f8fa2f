"""A short stand-in for an array, to tell later whether it has changed."""

import hashlib

import numpy as np
import numpy.typing as npt

from .tiled import pieces


def digest(values: npt.ArrayLike) -> bytes:
    found = hashlib.sha1(usedforsecurity=False)
    for (piece,) in pieces(np.ravel(values)):
        found.update(piece.data)
    return found.digest()
