"""Which cells and steps to refine, so that they stay within a budget."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from ..meshes.domain import Domain
from ..meshes.refine import Refiner, node_count
from ..runtime.parallel import Array

# Cells that are equal but for rounding go together, or the partition would decide between them.
_TIE = 1e-6
_MOST_TRIALS = 10
_USUAL_POWER = 0.7
FULL = 0.95  # A mesh with this share of the budget is not worth another solve.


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
    ranking, start = Ranking(mesh.comm, indicators), node_count(mesh)
    refiner = Refiner(mesh)
    count, best = ranking.bulk(fraction), None
    fits, too_many = 0, None
    trials: list[tuple[int, int]] = []
    while len(trials) < _MOST_TRIALS:
        finer = refiner.attempt(ranking.first(count))
        nodes = finer.nodes
        if nodes <= max_nodes:
            best, fits = finer, count
        else:
            too_many = count
        if too_many is None or FULL * max_nodes <= nodes <= max_nodes or too_many - fits <= 1:
            break
        trials.append((count, nodes - start))
        wanted = (max(FULL * max_nodes, start) + max_nodes) / 2 - start
        count = min(max(_count_for(wanted, trials), fits + 1), too_many - 1)
    return None if best is None else refiner.share(best)


def bisect_within(grid: Array, shares: Array, fraction: float, max_steps: int) -> Array | None:
    """Halve the steps with the largest shares of the error; None if no choice fits the budget.

    Halving keeps the lengths few, and steps of one length share a factorisation. Shares of both
    signs often all but cancel, and Doerfler's steps alone could then raise the error. So further
    ones are taken until their signed sum is a fair part of the whole too.
    """
    order = np.argsort(-np.abs(shares), kind="stable")
    sizes, signed = np.cumsum(np.abs(shares[order])), np.cumsum(shares[order])
    is_fair = np.abs(signed - signed[-1]) <= (1 - fraction / 2) * abs(signed[-1])
    is_bulk = sizes >= fraction * sizes[-1]
    count = min(int(np.argmax(is_fair & is_bulk)) + 1, max_steps - len(shares))
    helps = np.abs(signed - signed[-1])[:count] < abs(signed[-1])
    if not helps.any():
        return None
    marked = order[: np.flatnonzero(helps)[-1] + 1]
    return np.sort(np.r_[grid, (grid[marked] + grid[marked + 1]) / 2])


def _count_for(new_nodes: float, trials: list[tuple[int, int]]) -> int:
    """The new nodes grow like a power of the marked cells, below 1 as neighbours share edges."""
    power, (count, growth) = _USUAL_POWER, trials[-1]
    if len(trials) > 1:
        run, rise = np.log(np.divide(trials[-1], trials[-2]))
        power = np.clip(rise / run, 0.2, 1.0)
    return int(count * (new_nodes / growth) ** (1 / power))
