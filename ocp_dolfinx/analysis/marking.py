"""Which cells to refine, so that the new mesh stays within a budget of nodes."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from ..model.domain import Domain
from ..parallel import Array
from .refine import refine

# Cells that are equal but for rounding go together, or the partition would decide between them.
_TIE = 1e-6
_MOST_TRIALS = 6
FULL = 0.95  # A mesh with this share of the budget is not worth another solve.


def node_count(mesh: dmesh.Mesh) -> int:
    return int(mesh.topology.index_map(0).size_global)


class Ranking:
    """The cells of all ranks, by falling indicator. All methods are collective."""

    def __init__(self, comm: MPI.Comm, indicators: Array) -> None:
        self._comm, self._indicators = comm, indicators
        self._sorted = np.sort(np.concatenate(comm.gather(indicators) or [[0.0]]))[::-1]

    def bulk(self, fraction: float) -> int:
        """Doerfler's rule: the fewest cells that hold this fraction of the squared estimate."""
        sums = np.cumsum(self._sorted**2)
        count = np.searchsorted(sums, (1 - 1e-9) * fraction * sums[-1]) + 1
        return int(self._comm.bcast(count))

    def first(self, count: int) -> np.ndarray:
        """This rank's cells among the first `count`, and those that tie with them."""
        threshold = self._comm.bcast(self._sorted[:count][-1])
        return np.flatnonzero(self._indicators >= (1 - _TIE) * threshold)


def refine_within(
    mesh: dmesh.Mesh, indicators: Array, fraction: float, max_nodes: int
) -> Domain | None:
    """Refine Doerfler's cells, or as many as the budget allows; None if it allows none."""
    ranking = Ranking(mesh.comm, indicators)
    count, best = ranking.bulk(fraction), None
    fits, too_many = (0, node_count(mesh)), None
    for _ in range(_MOST_TRIALS):
        finer = refine(mesh, ranking.first(count))
        nodes = node_count(finer)
        if nodes <= max_nodes:
            best, fits = finer, (count, nodes)
        else:
            too_many = (count, nodes)
        if too_many is None or fits[1] >= FULL * max_nodes or too_many[0] - fits[0] <= 1:
            break
        # The nodes grow about linearly with the marked cells. Aim a little below the budget.
        share = ((1 + FULL) / 2 * max_nodes - fits[1]) / (too_many[1] - fits[1])
        count = fits[0] + max(int(share * (too_many[0] - fits[0])), 1)
    return best
