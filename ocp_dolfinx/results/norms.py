"""Norms in space and time of a computed series, and of its distance from an exact solution."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..assembly.assembler import Assembler
from ..assembly.clock import Clock
from ..fields.cell_dofs import cell_dofs
from ..fields.elements import degree_of
from ..fields.facet_values import on_facets
from ..fields.series import Series
from ..forms.jit import compile_expression
from ..forms.rewriting import prepare
from ..meshes.measures import measure_on
from ..model.data import data_in
from ..runtime.errors import InputError
from ..runtime.parallel import largest, total
from .comparison import at_times_of, comparable

_KINDS = ("L2", "H1", "H1-semi", "max")


def norm(
    series: Series, kind: str = "L2", *, in_time: str = "l2", degree: int | None = None
) -> float:
    """The norm of a series over the place where it lives. Collective.

    `kind` is "L2", "H1", "H1-semi" or "max" (of any component), and `in_time` is "l2" or "max".
    `degree` sets the quadrature. The maximum is taken over that quadrature's points, or else over
    a lattice that includes the vertices.
    """
    return _measure(series, None, kind, in_time, degree)


def error(
    series: Series, exact: Any, kind: str = "L2", *, in_time: str = "l2", degree: int | None = None
) -> float:
    """`norm` of `exact` less `series`, at the series' own times. Collective.

    `exact` is anything that `Data` takes, such as UFL in the problem's t or another series.
    """
    return _measure(series, exact, kind, in_time, degree)


def _measure(series: Series, exact: Any, kind: str, in_time: str, degree: int | None) -> float:
    if kind not in _KINDS:
        raise InputError(f"unknown norm {kind!r}; choose from {', '.join(_KINDS)}")
    if in_time not in ("l2", "max"):
        raise InputError(f"unknown norm in time {in_time!r}; choose l2 or max")
    with at_times_of(series) as workspace:
        finest = series._by_facet() or series
        function = fem.Function(finest.space)
        field = (
            function if finest is series else on_facets(function, tuple(series.space.value_shape))
        )
        field = field if exact is None else comparable(exact, series) - field
        build = _maximum if kind == "max" else _integral
        at_time = build(field, kind, series, degree, workspace.clock)
        sizes = np.empty(len(series))
        for index, time in enumerate(series.times):
            function.x.array[:] = finest._rows[index]
            sizes[index] = at_time(time)
    return float(sizes.max() if in_time == "max" else np.sqrt(series.weights @ sizes**2))


def _integral(
    field: Any, kind: str, series: Series, degree: int | None, clock: Clock
) -> Callable[[float], float]:
    mesh = series.space.mesh
    measure = measure_on(mesh, series.support)
    if degree is not None:
        measure = measure(degree=degree)
    density = ufl.inner(field, field) if kind != "H1-semi" else 0
    if kind != "L2":
        density += ufl.inner(ufl.grad(field), ufl.grad(field))
    form = prepare(density * measure, degree_of(series.space))
    if form.empty():
        return lambda time: 0.0
    assembler, volume = Assembler(form, clock), 1.0
    if series.space.ufl_element().is_real:  # amplitudes have the Euclidean norm
        volume = total(mesh.comm, Assembler(1.0 * measure, clock).local(0.0))[0]
    return lambda time: float(np.sqrt(abs(total(mesh.comm, assembler.local(time))[0]) / volume))


def _maximum(
    field: Any, kind: str, series: Series, degree: int | None, clock: Clock
) -> Callable[[float], float]:
    mesh, support = series.space.mesh, series.support
    dim, cell = mesh.topology.dim, mesh.basix_cell()
    entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    if support is not None and support.dim == dim:
        entities = support.entities
    elif support is not None:
        facets = fem.IntegralType.exterior_facet
        entities = fem.compute_integration_domains(facets, mesh.topology, support.entities)
        entities, cell = entities.reshape(-1, 2), basix.cell.subentity_types(cell)[dim - 1][0]
    if degree is None:
        steps = 2 * degree_of(series.space)
        points = basix.create_lattice(cell, steps, basix.LatticeType.equispaced, True)
    else:
        points = basix.make_quadrature(cell, degree)[0]
    expression, data = compile_expression(mesh.comm, field, points), data_in(field)
    cells = entities if entities.ndim == 1 else entities[:, 0]

    def at_time(time: float) -> float:
        clock.set(time)
        for item in data:
            clock.set(time, [item], cell_dofs(item.function_space)[cells])
        return largest(mesh.comm, np.abs(expression.eval(mesh, entities)))

    return at_time
