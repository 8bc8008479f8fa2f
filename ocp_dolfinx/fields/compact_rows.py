"""Rows of dofs that are zero but in a few columns, as those of a control on a boundary are."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..runtime import scratch
from ..runtime.parallel import Array, Indices
from .dofs import assign, local_size, owned_size


@dataclass(frozen=True, eq=False)
class CompactRows:
    """`kept` has the rising `columns` of rows of this `width`. Indexing gives new, whole rows."""

    kept: Array
    columns: Indices
    width: int
    allowance: scratch.Allowance = field(default_factory=scratch.current)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.expanded(), dtype)

    def __len__(self) -> int:
        return len(self.kept)

    def __getitem__(self, rows: Any) -> Array:
        kept = self.kept[rows]
        whole = np.zeros((*kept.shape[:-1], self.width))
        whole[..., self.columns] = kept
        return whole

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def expanded(self) -> Array:
        whole = self.allowance.zeros(self.shape)
        whole[:, self.columns] = self.kept
        return whole


type Rows = Array | CompactRows


def chosen_columns(rows: Rows, columns: Indices) -> Rows:
    """`rows[:, columns]`, as compact as the rows are."""
    if not isinstance(rows, CompactRows):
        return rows[:, columns]
    present = np.flatnonzero(np.isin(columns, rows.columns))
    kept = rows.kept[:, np.searchsorted(rows.columns, columns[present])]
    return replace(rows, kept=kept, columns=present, width=len(columns))


def whole_rows(
    space: fem.FunctionSpace, rows: Iterable[Array], count: int, used: Indices | None = None
) -> Rows:
    """Rows of owned dofs with their ghosts; compact if only some dofs are `used`. Collective."""
    function = fem.Function(space) if space.mesh.comm.size > 1 else None

    def ghosted(row: Array) -> Array:
        if function is None:
            return row
        assign(function, row)
        return function.x.array

    if used is None:
        return scratch.stacked(map(ghosted, rows), count)
    marks = np.zeros(owned_size(space))
    marks[used] = 1.0
    columns = np.flatnonzero(ghosted(marks))
    kept = scratch.stacked((ghosted(row)[columns] for row in rows), count)
    return CompactRows(kept, columns, local_size(space))
