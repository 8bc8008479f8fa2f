"""The panels of one picture agree with each other, in their time and in their point of view."""

from dataclasses import replace

import numpy as np
import pytest

from ocp_dolfinx.io.pictures import canvas, draw
from ocp_dolfinx.io.pictures.style import PANEL_SIZE
from ocp_dolfinx.results.record import Compliance
from tests.io.test_pictures import drawn
from tests.support.results import MIDDLES, TIMES, domain, result, series, space

P1 = [("P", 1)]
# The times of the control and of the adjoint, a rounding error off the state's.
EULER, MIDPOINT = (TIMES[1:] * (1 + 1e-15), TIMES[:-1]), (MIDDLES, MIDDLES)


@pytest.fixture
def views(monkeypatch):
    """Those that `plot` would draw."""

    def views_of(*arguments, **options):
        shown = []
        monkeypatch.setattr(draw, "_show", lambda _, views, file: shown.extend(views))
        draw.plot(*arguments, **options)
        return shown

    return views_of


def uniform(scheme, state=lambda t: t, others=lambda t: t):
    made = result(domain("triangle"), P1, P1)

    def field(name, times, value):
        return series(made.state.space, name, times, lambda x, t, _: value(t) + 0 * x[0])

    return replace(
        made,
        state=field("y", TIMES, state),
        control=field("u", scheme[0], others),
        adjoint=field("p", scheme[1], others),
        active=None,
    )


@pytest.mark.parametrize(
    ("scheme", "wanted", "stored"),
    [
        (EULER, 0.4, [0.5, 0.5, 0.5]),
        (EULER, 0.0, [0, 0, 0.25]),
        (EULER, 7.0, [1, 0.5, 1]),
        (MIDPOINT, 0.6, [0.5, 0.375, 0.375]),
        (MIDPOINT, 0.0, [0, 0.125, 0.125]),
    ],
)
def test_an_overview_has_the_values_of_one_time_and_names_it_once(views, scheme, wanted, stored):
    heading, *panels = views(uniform(scheme), time=wanted)
    assert heading.titles == [f"at t = {stored[0]}"]
    assert [view.titles for view in panels] == [["state y"], ["adjoint p"], ["control u"]]
    assert [view.scene.values.mean() for view in panels] == pytest.approx(stored)


@pytest.mark.parametrize(("zero", "unit"), [(0, 1), (273, 1), (0, 1e-9), (0, 1e9)])
def test_by_default_it_is_a_time_when_all_fields_show_something(views, zero, unit):
    made = uniform(MIDPOINT, lambda t: zero + unit * t, lambda t: np.interp(t, MIDDLES, [9, 8, 0]))
    assert views(made)[0].titles == ["at t = 0.5"]
    assert views(made, "state")[0].titles == ["state y at t = 1"]


def test_constraints_are_drawn_at_that_time_and_draw_it_to_where_they_act(views):
    made = uniform(MIDPOINT, others=lambda t: 1)
    multiplier = series(made.state.space, "m", formula=lambda x, t, _: (t == 0.25) + 0 * x[0])
    graph, forces = np.tile([-np.inf, 0, 0, 1], (4, 1)), np.zeros((4, 2))
    made = replace(made, _compliance=(Compliance("cap", 0.0, TIMES, graph, forces, multiplier),))
    for wanted, time, mark in ((None, 0.25, 1), (0.9, 1, 0)):
        heading, *_, marks, curves = views(made, time=wanted)
        assert heading.titles == [f"at t = {time}"] and marks.titles == ["active set of cap"]
        assert (marks.scene.values == mark).all() and curves.scene.moment == time


def test_a_stationary_overview_has_no_heading(views):
    made = result(domain("triangle"), P1, P1, times=np.zeros(1))
    assert views(made, time=3.0)[0].titles == ["state y"]


def test_a_solid_is_seen_from_one_side(opengl, views):
    mesh = domain("tetrahedron", 4)
    made = result(mesh, P1, P1, support="lid", formula=lambda x, t, _: x[0] ** 9)
    adjoint = series(space(mesh, *P1), "p", MIDDLES, lambda x, t, _: (1 - x[0]) ** 9)
    shown = views(replace(made, adjoint=adjoint))
    with canvas._drawn(shown, off_screen=True, notebook=False) as (plotter, _):
        first, *others = (renderer.camera.direction for renderer in list(plotter.renderers)[1:])
    np.testing.assert_allclose(others, [first] * 3)


def test_a_boundary_control_in_kelvins_is_not_drawn_flat(opengl, tmp_path):
    def wall(zero):
        made = result(
            domain("triangle"), P1, P1, support="lid", formula=lambda x, t, _: zero + x[0]
        )
        image = drawn(made, "control", tmp_path, style="surface")[:, : 3 * PANEL_SIZE[0] // 4]
        return (np.ptp(image, axis=2) > 40).sum()

    # A ramp from zero fills half its box, and a flat wall all of it.
    assert wall(300) / wall(0) == pytest.approx(1.2, abs=0.05)
