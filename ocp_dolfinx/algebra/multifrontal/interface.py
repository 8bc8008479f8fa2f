"""The unknowns that separate the ranks' parts, and their elimination along a tree of ranks.

At height h, a rank that is a multiple of 2^h takes over the Schur complement of the rank 2^(h - 1)
after it. It eliminates the unknowns that touch no rank outside those 2^h. Partitioners number their
parts by repeated halving, so this goes on with the nested dissection.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...runtime.parallel import Array, Indices
from .dissection import separator
from .elimination import Factors, eliminate

_TAG = 7311  # no other message on the mesh's communicator has it


class _Merge(NamedTuple):
    """A front with `own` unknowns first, and the places in it of both complements' unknowns."""

    partner: int
    size: int
    own: int
    ours: Indices
    theirs: Indices


class Interface:
    """For this rank's entries in global numbers, and the first row of each rank. Collective.

    An entry between two ranks belongs to the one whose unknown does not separate. A rank numbers
    its own unknowns first, and then the others that it touches. `shared` are those that separate.
    """

    def __init__(self, comm: MPI.Comm, rows: Indices, columns: Indices, starts: Indices) -> None:
        self._comm, rank = comm, comm.rank
        crossing = np.flatnonzero((columns < starts[rank]) | (columns >= starts[rank + 1]))
        owners = np.searchsorted(starts, columns[crossing], "right") - 1
        sent = [crossing[owners == other] for other in range(comm.size)]
        received = comm.alltoall([(rows[some], columns[some]) for some in sent])
        self._leaving, found = [], []
        for other, (ours, theirs) in enumerate(zip(sent, received, strict=True)):
            ends = np.r_[rows[ours], theirs[1]], np.r_[columns[ours], theirs[0]]
            cover = separator(*(ends if rank < other else ends[::-1]))  # the same on both ranks
            self._leaving.append(ours[~np.isin(columns[ours], cover)])
            found.append([cover, np.full(len(cover), (rank ^ other).bit_length())])
        shared = _highest(np.hstack(found))
        self._first, self._size = starts[rank], starts[rank + 1] - starts[rank]
        self._foreign = shared[0, ~self._is_own(shared[0])]
        shared = shared[:, np.argsort(self.local(shared[0]))]
        self.shared, self.size = self.local(shared[0]), self._size + len(self._foreign)
        self._merges: list[_Merge] = []
        self._parent = rank & (rank - 1) if rank else None
        self._plan(shared)

    @property
    def largest_front(self) -> int:
        """On this rank."""
        return max([len(self.shared), *(merge.size for merge in self._merges)])

    def local(self, unknowns: Indices) -> Indices:
        numbers, is_foreign = unknowns - self._first, ~self._is_own(unknowns)
        numbers[is_foreign] = self._size + np.searchsorted(self._foreign, unknowns[is_foreign])
        return numbers

    def exchange(self, entries: np.ndarray) -> np.ndarray:
        """From a value for each entry in this rank's rows to one for each that belongs to it."""
        arrived = self._comm.alltoall([entries[some] for some in self._leaving])
        return np.concatenate([np.delete(entries, np.concatenate(self._leaving)), *arrived])

    def factor(self, complement: Array, is_symmetric: bool) -> list[Factors[Array]]:
        """Eliminate all ranks' shared unknowns, from each rank's matrix for those it touches."""
        found = []
        for merge in self._merges:
            front, theirs = np.zeros((merge.size,) * 2), np.empty(2 * merge.theirs.shape)
            self._comm.Recv(theirs, merge.partner, _TAG)
            front[np.ix_(merge.ours, merge.ours)] = complement
            front[np.ix_(merge.theirs, merge.theirs)] += theirs
            factors, complement = eliminate(front, merge.own, is_symmetric)
            found.append(factors)
        if self._parent is not None:
            self._comm.Send(complement, self._parent, _TAG)
        return found

    def solve(self, factors: list[Factors[Array]], rhs: Array, transpose: bool) -> Array:
        """The solution at the shared unknowns, from each rank's share of the right-hand side."""
        values, steps = rhs, []
        for merge, (inverse, upper, lower) in zip(self._merges, factors, strict=True):
            if transpose:
                inverse, upper, lower = inverse.T, lower, upper
            front, theirs = np.zeros(merge.size), np.empty(len(merge.theirs))
            self._comm.Recv(theirs, merge.partner, _TAG)
            front[merge.ours] = values
            front[merge.theirs] += theirs
            values = front[merge.own :] + front[: merge.own] @ lower
            steps.append((merge, front[: merge.own], inverse, upper))
        if self._parent is not None:
            self._comm.Send(values, self._parent, _TAG)
            values = np.empty_like(values)
            self._comm.Recv(values, self._parent, _TAG)
        for merge, own, inverse, upper in reversed(steps):
            front = np.concatenate([inverse @ own + upper @ values, values])
            self._comm.Send(front[merge.theirs], merge.partner, _TAG)
            values = front[merge.ours]
        return values

    def _is_own(self, unknowns: Indices) -> np.ndarray:
        return (unknowns >= self._first) & (unknowns < self._first + self._size)

    def _plan(self, ours: Indices) -> None:
        """`ours` has a row of unknowns, and one of the least heights at which they can go."""
        comm, height = self._comm, 1
        while comm.rank % 2**height == 0 and (partner := comm.rank + 2 ** (height - 1)) < comm.size:
            theirs = comm.recv(source=partner, tag=_TAG)
            merged = _highest(np.hstack([ours, theirs]))
            order = np.argsort(merged[1] > height, kind="stable")
            own, places = int((merged[1] <= height).sum()), np.argsort(order)
            both = (places[np.searchsorted(merged[0], side[0])] for side in (ours, theirs))
            self._merges.append(_Merge(partner, len(order), own, *both))
            ours, height = merged[:, order[own:]], height + 1
        if self._parent is not None:
            comm.send(ours, self._parent, _TAG)


def _highest(pairs: Indices) -> Indices:
    """Each unknown of the first row once, in order, with the greatest of its heights."""
    unknowns, found = np.unique(pairs[0], return_inverse=True)
    heights = np.zeros_like(unknowns)
    np.maximum.at(heights, found, pairs[1])
    return np.array([unknowns, heights])
