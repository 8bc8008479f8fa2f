"""Work on whole controls without temporary arrays."""

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from ..runtime.tiled import pieces


def add_multiple(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    """In place, for flat and contiguous arrays of one type."""
    if target.size:
        for part, added in pieces(target, values):
            get_blas_funcs("axpy", (part,))(added, part, a=factor)
