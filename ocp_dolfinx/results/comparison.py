"""Puts an exact solution at the times of a computed series."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem

from ..assembly.clock import Clock
from ..assembly.workspace import Workspace
from ..fields.facet_values import facet_space, has_same_cells, on_facets
from ..fields.series import Series
from ..model.data import as_data, as_expression
from ..model.evolution import Evolution
from ..runtime.errors import InputError


@contextmanager
def at_times_of(series: Series) -> Iterator[Workspace]:
    """A workspace whose steps are the series' times."""
    if not isinstance(series, Series):
        raise InputError(f"expected a Series such as solution.state, not a {type(series).__name__}")
    evolution, edges = series._evolution, series._edges()
    t = evolution.t if evolution else fem.Constant(series.space.mesh, 0.0)
    if len(series) > 1:
        evolution = Evolution(t, times=series.times if edges is None else edges)
    saved = float(t)
    clock = Clock(evolution).at(series.times, looks_ahead=series._theta == 0)
    try:
        with Workspace(clock) as workspace:
            yield workspace
    finally:
        t.value = saved


def comparable(exact: Any, series: Series) -> Any:
    """Any value that a user gave, as UFL on the series' mesh."""
    name, mesh = f"what {series.name} is compared with", series.space.mesh
    by_facet = exact._by_facet() if isinstance(exact, Series) else None
    is_on_boundary = series.support is not None and series.support.dim < mesh.topology.dim
    if by_facet is not None and is_on_boundary and has_same_cells(by_facet.space.mesh, mesh):
        data = as_data(facet_space(series.space), by_facet._with(support=None), name)
        return on_facets(data, tuple(series.space.value_shape))
    return as_expression(series.space, exact, name)
