"""Distributed matrices as whole SciPy ones, and an LU factorisation of these without pivoting.

Without pivoting, no scaling of rows or columns changes the result, and so no unit does.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu

from ..runtime.parallel import Indices
from .operator import Operator, rows_of

type Sparse = scipy.sparse.csr_array

_WITHOUT_PIVOTING = {
    "diag_pivot_thresh": 0.0,
    "relax": 4,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}


def gathered(operator: Operator, comm: MPI.Comm) -> Sparse:
    """On all ranks. Collective."""
    rows = rows_of(operator.matrix)
    return rows if comm.size == 1 else scipy.sparse.vstack(comm.allgather(rows), format="csr")


def is_dense(counts: Indices | float, size: int) -> np.ndarray:
    """Whether rows with so many entries would fill a factorisation."""
    return np.greater(counts, 20 + 10 * size**0.5)


def elimination_order(matrix: Sparse) -> Indices:
    """By minimum degree. Dense rows go last, and a zero pivot after those that fill it."""
    pattern = scipy.sparse.csr_array((matrix != 0) + (matrix != 0).T, dtype=float)
    dense = is_dense(np.diff(pattern.indptr), matrix.shape[0])
    sparse = np.flatnonzero(~dense)
    graph = pattern[sparse][:, sparse]
    dominant = scipy.sparse.diags_array(1 + 2 * graph.sum(axis=1)) - graph
    positions = np.full(len(dense), float(len(dense)))
    positions[sparse] = splu(dominant.tocsc(), "MMD_AT_PLUS_A", **_WITHOUT_PIVOTING).perm_c
    has_pivot = matrix.diagonal() != 0
    if not has_pivot.all():
        latest = pattern[~has_pivot].multiply(positions * (has_pivot & ~dense)).max(axis=1)
        positions[~has_pivot] = latest.toarray().ravel() + 0.5
    return np.argsort(positions, kind="stable")


def factored(matrix: scipy.sparse.csc_array) -> SuperLU:
    """In the given order. Raises RuntimeError if it is singular."""
    return splu(matrix, "NATURAL", **_WITHOUT_PIVOTING)
