"""A finite element function at several times, kept in one array."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from ..meshes.domain import Region
from ..meshes.locate import as_points
from ..runtime.digest import digest_of_rows
from ..runtime.errors import InputError
from ..runtime.parallel import Array, anywhere
from .compact_rows import CompactRows, Rows, chosen_columns
from .dofs import local_size
from .facet_values import cell_values, facet_space, sample_facets
from .transfer import sample


@dataclass(frozen=True, eq=False)
class Series:
    """A field over time. A stationary field has the single time 0.

    `values[i]` is this rank's `Function.x.array` at `times[i]`, ghosts included. `support` holds
    the cells or boundary facets that the field lives on, or None for the whole mesh. `weights`
    are those of the discrete l2 norm in time.

    A control on a part of the mesh is kept on that part, until `values` is first read.
    """

    space: fem.FunctionSpace
    times: Array
    values: Array
    weights: Array
    name: str
    support: Region | None = None
    _evolution: Any = None  # lets norms set the time in an exact solution
    _theta: float | None = None  # if each value holds for a step: how far into it its time is
    _facets: tuple[fem.FunctionSpace, Rows, bytes] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.values, CompactRows):
            vars(self)["_compact"] = vars(self).pop("values")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != "values" or "_compact" not in vars(self):
                raise AttributeError(f"'Series' object has no attribute {name!r}", name=name)
            vars(self)["values"] = self._compact.expanded()  # which the user may then change
            del vars(self)["_compact"]
            return self.values

    @property
    def _rows(self) -> Rows:
        """`values`, to be read a few rows at a time."""
        return self.values if "values" in vars(self) else vars(self)["_compact"]

    def _with(self, **changes: Any) -> "Series":
        """`replace`, which would expand the values."""
        changes.setdefault("values", self._rows)
        return replace(self, **changes)

    def __repr__(self) -> str:
        return f"<Series {self.name!r} at {len(self)} time(s) up to {self.times[-1]:g}>"

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> fem.Function:
        """A new function with the values at `times[index]`. Collective.

        Each live function holds an MPI communicator, so do not keep thousands of them.
        """
        values = self._rows[index]
        function = fem.Function(self.space, name=self.name)
        function.x.array[:] = values
        return function

    def at(self, time: float) -> fem.Function:
        """The function at the stored time nearest to `time`. Collective."""
        return self[self.index(time)]

    def index(self, time: float) -> int:
        """The position of the stored time nearest to `time`."""
        return int(np.argmin(np.abs(self.times - time)))

    def sub(self, index: int) -> "Series":
        """One component of a mixed or vector-valued field. Collective."""
        if not 0 <= index < self.space.num_sub_spaces:
            raise InputError(
                f"{self.name} has {self.space.num_sub_spaces} components, so no component {index}"
            )
        space, dofs = self.space.sub(index).collapse()
        values = chosen_columns(self._rows, np.ravel(dofs))
        part = self._with(space=space, values=values, name=f"{self.name}_{index}", _facets=None)
        if (by_facet := self._by_facet()) is None:
            return part
        own = np.arange(index, local_size(by_facet.space), self.space.num_sub_spaces)
        rows = chosen_columns(by_facet._rows, own)
        return part._with(_facets=(facet_space(space), rows, digest_of_rows(values)))

    def sample(self, points: Any) -> Array:
        """The values by time and point, and by component if there are several. Collective.

        `points` has a row for each point. All ranks give the same points, and get the same values.
        """
        mesh, shape = self.space.mesh, tuple(self.space.value_shape)
        where = as_points(np.asarray(points, float), mesh.geometry.dim)
        if (by_facet := self._by_facet()) is not None:
            values = sample_facets(by_facet.space, by_facet._rows, where)
        else:
            values = sample(self.space, self._rows, where)
        return values.reshape(len(self), len(where), *shape)

    def _by_facet(self) -> "Series | None":
        """It in a `facet_space`, if that says more and `values` are unchanged. Collective."""
        if self._facets is None:
            return None
        space, values, checksum = self._facets
        is_changed = "values" in vars(self) and digest_of_rows(self.values) != checksum
        if anywhere(self.space.mesh.comm, is_changed):
            return None
        return self._with(space=space, values=values, _facets=None)

    def _by_cell(self, space: fem.FunctionSpace, are_marks: bool = False) -> "Series":
        """The inverse of `_by_facet`: a cell has its facets' mean, or the mark that they share."""
        assert self.support is not None
        values = cell_values(space, self._rows, self.support.entities, are_marks)
        facets = (self.space, self._rows, digest_of_rows(values))
        return self._with(space=space, values=values, _facets=facets)

    def _edges(self) -> Array | None:
        """The ends of the steps that the values hold for; None if they are values at instants."""
        times, lengths = np.asarray(self.times, float), np.asarray(self.weights, float)
        if lengths.shape != times.shape or not (lengths > 0).all():
            return None
        slack = 1e-6 * lengths.min() + 8 * np.spacing(np.abs(times).max())
        # A series that a user made does not say, so its steps have to start at zero.
        for theta in (1.0, 0.5) if self._theta is None else (self._theta,):
            starts, ends = times - theta * lengths, times + (1 - theta) * lengths
            is_anchored = self._theta is not None or abs(starts[0]) <= slack
            if is_anchored and (np.abs(starts[1:] - ends[:-1]) <= slack).all():
                return np.r_[starts[0], ends]
        return None

    def _checked_values(self, role: str) -> Rows:
        shape, rows = (len(self), local_size(self.space)), self._rows
        if np.shape(rows) != shape or not np.all(np.diff(self.times) > 0):
            raise InputError(
                f"{role} is a Series that needs rising times, and values of shape {shape}; "
                f"they have {np.shape(rows)}"
            )
        if isinstance(rows, CompactRows):
            return rows
        return np.ma.filled(np.ma.asanyarray(rows, float), np.nan)
