"""Values that are known at some times, or over some steps, and their values at any others."""

import numpy as np

from ..fields.compact_rows import Rows
from ..fields.transfer import Transfer
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from .sources import Source, Timeline


class Record(Source):
    """A row of `table` for each time or step. `expand` turns a row into a whole dof array.

    Between `times`, the rows are interpolated linearly. If there is one more time than rows, each
    row holds during a step, and another step takes the mean, so that integrals are kept. A single
    row holds at all times. With `extends`, so do the first and the last row beyond the times.
    """

    def __init__(
        self, table: Rows, times: Array | None, expand: Transfer, name: str, extends: bool = False
    ) -> None:
        self._table, self._times, self._expand = table, times, expand
        self._name, self._extends = name, extends

    def moves(self, timeline: Timeline) -> bool:
        return len(self._table) > 1

    def at(self, time: float, timeline: Timeline) -> Array:
        if self._times is None:
            return self._expand(self._table[0])
        start, end = timeline.step_around(time)
        slack = time_slack(self._times, end - start)
        if len(self._times) > len(self._table):
            rows, shares = self._overlaps(start, end, slack)
        else:
            rows, shares = self._neighbours(time, slack)
        if len(rows) == 1:
            return self._expand(self._table[rows[0]])
        return self._expand(np.tensordot(shares / shares.sum(), self._table[rows], 1))

    def _overlaps(self, start: float, end: float, slack: float) -> tuple[np.ndarray, Array]:
        assert self._times is not None
        self._require(start, slack)
        self._require(end, slack)
        edges = np.r_[start, np.clip(self._times[1:-1], start, end), end]
        overlaps = np.diff(edges)
        rows = np.flatnonzero(overlaps > min(slack, 1e-9 * (end - start)))
        return rows, overlaps[rows]

    def _neighbours(self, time: float, slack: float) -> tuple[np.ndarray, Array]:
        assert self._times is not None
        self._require(time, slack)
        position = float(np.interp(time, self._times, np.arange(len(self._times))))
        if abs(position - round(position)) < 1e-12 * len(self._times):
            return np.array([round(position)]), np.ones(1)
        return int(position) + np.arange(2), np.array([1 - position % 1, position % 1])

    def _require(self, time: float, slack: float) -> None:
        assert self._times is not None
        first, last = self._times[[0, -1]]
        if not (self._extends or first - slack <= time <= last + slack):
            raise InputError(
                f"{self._name} is measured from t = {first:.10g} to {last:.10g}, "
                f"but is needed at t = {time:.10g}"
            )


def time_slack(times: Array, step: float) -> float:
    """How far two times may be apart and yet be meant as one: files often hold single precision."""
    scale = float(np.abs(times).max())
    return min(4 * float(np.finfo(np.float32).eps) * scale, 0.01 * step) + 8 * np.spacing(scale)


def bridged(table: Array, masked: np.ndarray, times: Array) -> Array:
    """A masked entry between two readings lies on the line that joins them. Others stay NaN."""
    table = table.copy()
    columns, gaps = table.reshape(len(table), -1), masked.reshape(len(table), -1)
    for column in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        gap = gaps[:, column]
        columns[gap, column] = np.interp(
            times[gap], times[~gap], columns[~gap, column], np.nan, np.nan
        )
    return table
