"""Factorised step systems, dealt out over the ranks, within a budget of memory."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU

from ..algebra.gathered import Sparse, elimination_order, factored
from ..runtime.digest import digest
from ..runtime.parallel import Array, Indices
from .step_system import StepSystem

_BYTES_AN_ENTRY = 14


class StepFactors:
    """Step i lives on rank i modulo their number. What does not fit is factored at each use."""

    def __init__(self, comm: MPI.Comm, system: StepSystem, memory: float) -> None:
        self._comm, self._system, self._memory = comm, system, memory
        self._order: Indices | None = None
        self._matrices: dict[int, tuple[bytes, scipy.sparse.csc_array]] = {}
        self._factors: dict[bytes, SuperLU] = {}
        # With the equation and its adjoint swapped, the state's Jacobian is on the diagonal.
        size, states = system.size, system.states
        self._swap = np.r_[size - states : size, states : size - states, :states]

    def hosts(self, step: int) -> bool:
        return step % self._comm.size == self._comm.rank

    def set(self, step: int, matrix: Sparse, springs: list[tuple[Sparse, Array]]) -> None:
        """On its host. Each dense spring gets an unknown of its own, which is its force."""
        if self._order is None:
            self._order = elimination_order(matrix[self._swap])
        extra = np.arange(0)
        if springs:
            rows = scipy.sparse.vstack([rows for rows, _ in springs])
            give = scipy.sparse.diags_array(-1 / np.concatenate([k for _, k in springs]))
            extra = matrix.shape[0] + np.arange(rows.shape[0])
            matrix = scipy.sparse.block_array([[matrix, rows.T], [rows, give]], format="csr")
        ordered = matrix[np.r_[self._swap[self._order], extra]].tocsc()[
            :, np.r_[self._order, extra]
        ]
        self._matrices[step] = digest(ordered.data) + digest(ordered.indices), ordered

    def factor(self) -> bool:
        """Those that have changed, as far as they fit. False if one is singular. Collective."""
        wanted = dict(self._matrices.values())
        self._factors = {key: lu for key, lu in self._factors.items() if key in wanted}
        is_regular, entries = True, sum(lu.nnz for lu in self._factors.values())
        try:
            for key, matrix in wanted.items():
                if _BYTES_AN_ENTRY * entries > self._memory:
                    break
                if key not in self._factors:
                    self._factors[key] = factored(matrix)
                    entries += self._factors[key].nnz
        except RuntimeError:
            is_regular = False
        return all(self._comm.allgather(is_regular))

    def solve(self, step: int, rhs: Array) -> Array:
        """For the entries that this rank owns. Collective."""
        comm, owned, host = self._comm, self._system.owned, step % self._comm.size
        parts: Any = [rhs] if comm.size == 1 else comm.gather(rhs, host)
        if parts is not None:
            assert self._order is not None
            key, matrix = self._matrices[step]
            whole, size = np.zeros(matrix.shape[0]), len(self._order)
            whole[np.concatenate(owned)] = np.concatenate(parts)
            whole[:size] = whole[self._swap[self._order]]
            try:
                whole[self._order] = (self._factors.get(key) or factored(matrix)).solve(whole)[
                    :size
                ]
            except RuntimeError:
                whole[:] = np.nan
            parts = [whole[columns] for columns in owned]
        return parts[0] if comm.size == 1 else comm.scatter(parts, host)
