"""Tables whose rows are spread over the ranks, and which no rank ever holds whole.

Rows are numbered through the ranks in order. Whatever takes a communicator is collective.
"""

from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

type Numbers = npt.NDArray[np.int64]
type Rows = npt.NDArray[Any]


class Route:
    """Takes row i to rank `ranks[i]`, and an answer for each row back."""

    def __init__(self, comm: MPI.Comm, ranks: Numbers) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable") if comm.size > 1 else slice(None)
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @classmethod
    def by_content(cls, comm: MPI.Comm, rows: Numbers) -> "Route":
        """Equal rows meet on one rank."""
        # Scrambled, because the numbers on a boundary of a regular mesh share their divisors.
        scrambled = rows.sum(axis=1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        return cls(comm, (scrambled >> np.uint64(32)).astype(np.int64) % comm.size)

    @classmethod
    def by_number(cls, comm: MPI.Comm, starts: Numbers, numbers: Numbers) -> "Route":
        """Rank r gets the numbers from `starts[r]` up to `starts[r + 1]`."""
        return cls(comm, np.searchsorted(starts, numbers, side="right") - 1)

    @property
    def senders(self) -> Numbers:
        """The rank that each received row came from."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def send(self, rows: Rows) -> Rows:
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: Rows) -> Rows:
        arrived = self._swap(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _swap(self, rows: Rows, sent: Numbers, received: Numbers) -> Rows:
        if self._comm.size == 1:
            return rows
        width = prod(rows.shape[1:])
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived


def row_starts(comm: MPI.Comm, count: int) -> Numbers:
    """The number of each rank's first row, and the total, if this rank has `count` rows."""
    return np.cumsum([0, *comm.allgather(count)])


def even_starts(ranks: int, count: int) -> Numbers:
    """The same for `count` rows in equal shares."""
    return np.arange(ranks + 1) * count // ranks


def each_once(numbers: Rows) -> Rows:
    """As `np.unique`, which hashes, and takes ten times as long on a million distinct numbers."""
    ordered = np.sort(numbers, axis=None)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def fetch(comm: MPI.Comm, rows: Rows, numbers: Numbers) -> Rows:
    """`table[numbers]`, where `rows` are this rank's part of the table."""
    if comm.size == 1:
        return rows[numbers]
    starts, wanted = row_starts(comm, len(rows)), each_once(numbers)
    route = Route.by_number(comm, starts, wanted)
    found = route.reply(rows[route.send(wanted) - starts[comm.rank]])
    return found[np.searchsorted(wanted, numbers)]


def compacted(comm: MPI.Comm, starts: Numbers, used: Numbers) -> Numbers:
    """New numbers for this rank's rows, without those that no rank uses, which get -1."""
    used = each_once(used)
    is_used = np.zeros(starts[comm.rank + 1] - starts[comm.rank], dtype=bool)
    is_used[Route.by_number(comm, starts, used).send(used) - starts[comm.rank]] = True
    first = row_starts(comm, int(is_used.sum()))[comm.rank]
    return np.where(is_used, first + np.cumsum(is_used) - 1, -1)


def distinct(comm: MPI.Comm, rows: Numbers, limit: int) -> Numbers:
    """This rank's part of the sorted table of distinct rows. First entries are below `limit`."""
    rows = Route.by_number(comm, even_starts(comm.size, limit), rows[:, 0]).send(rows)
    order, is_new = _sorted_rows(rows)
    return rows[order[is_new]]


def least_among_equals(comm: MPI.Comm, rows: Numbers, values: Numbers) -> Numbers:
    """For each row, the least value that any row equal to it has."""
    route = Route.by_content(comm, rows)
    kinds, values = _kinds(route.send(rows)), route.send(values)
    least = np.full(len(kinds), np.iinfo(np.int64).max)
    np.minimum.at(least, kinds, values)
    return route.reply(least[kinds])


def look_up(comm: MPI.Comm, keys: Numbers, values: Numbers, wanted: Numbers) -> Numbers:
    """A pair (i, value) for each row of any rank's `keys` that equals row i of `wanted`."""
    stored, asked = Route.by_content(comm, keys), Route.by_content(comm, wanted)
    values = stored.send(values)
    kinds = _kinds(np.concatenate([stored.send(keys), asked.send(wanted)]))
    order = np.argsort(kinds[: len(values)])
    known, sought = kinds[order], kinds[len(values) :]
    first = np.searchsorted(known, sought)
    counts = np.searchsorted(known, sought, side="right") - first
    askers = np.repeat(np.arange(len(sought)), counts)
    hits = order[np.arange(len(askers)) + (first + counts - np.cumsum(counts))[askers]]
    pairs = np.column_stack([asked.send(np.arange(len(wanted)))[askers], values[hits]])
    return Route(comm, asked.senders[askers]).send(pairs)


def is_among(comm: MPI.Comm, wanted: Numbers, keys: Numbers) -> npt.NDArray[np.bool_]:
    """Whether each row of `wanted` is a row of some rank's `keys`."""
    is_wanted = np.repeat([0, 1], [len(keys), len(wanted)])
    return least_among_equals(comm, np.concatenate([keys, wanted]), is_wanted)[len(keys) :] == 0


def _sorted_rows(rows: Numbers) -> tuple[Numbers, npt.NDArray[np.bool_]]:
    """Their order, and which differ from the one before. `np.unique` is far slower on rows."""
    order, is_new = np.lexsort(rows.T[::-1]), np.arange(len(rows)) == 0
    for column in rows.T:
        is_new[1:] |= np.diff(column[order]) != 0
    return order, is_new


def _kinds(rows: Numbers) -> Numbers:
    """A number for each row, which equal rows share."""
    order, is_new = _sorted_rows(rows)
    kinds = np.empty(len(rows), dtype=np.int64)
    kinds[order] = np.cumsum(is_new) - 1
    return kinds
