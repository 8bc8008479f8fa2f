"""Which panels a picture has, and under which titles. All is collective."""

from dataclasses import replace

import numpy as np

from ...fields.series import Series
from ...results.record import Compliance, Field, Result
from ...runtime.parallel import Array
from .moment import frames_at
from .scenes import Fit, Scene, Traces, View, field_scenes

STYLES = {"surface": ("surface",), "contour": ("contour",), "both": ("surface", "contour")}


def field_views(
    result: Result, field: Field, times: Array, style: str, *, is_dated: bool = True
) -> list[View]:
    """With a frame for each time, which the titles name if `is_dated`."""
    series, is_active, views = field.series, field.kind == "active", []
    frames = frames_at(series, times).tolist()
    control = result.controls[field.number] if field.kind in ("control", "active") else None
    ending = _warning(result)
    if control is not None and [c.name for c in result.controls].count(control.name) > 1:
        ending = f" (controls[{field.number}]){ending}"
    always = ""
    if control is not None and len(series) == 1 and len(result.state) > 1:
        always = ", initial" if series.times[0] == result.state.times[0] else ", constant in time"
    for scene in field_scenes(series, frames, marks_on=control if is_active else None):
        title = f"{'active set of' if is_active else field.kind} {scene.name}"
        if field.kind == "multiplier":
            title = f"multiplier of {result._compliance[field.number].name}"
        moments, styles = [always], STYLES["contour"]
        if isinstance(scene, Scene):
            if len(series) > 1 and is_dated:
                moments = [_at(time) for time in times]
            if scene.kind == "scalar" and scene.dimension == 2:
                styles = STYLES[style]
        views += [View(scene, each, [title + at + ending for at in moments]) for each in styles]
    return views


def sensor_views(result: Result, time: float | None, styles: tuple[str, ...]) -> list[View]:
    """For each `Sensors` and component. With a time, only the readings nearest to it."""
    fits = []
    for number, (names, _, times, measured, computed) in enumerate(result.readings):
        if time is not None:
            rows = [np.abs(times - time).argmin()]
            times, measured, computed = times[rows], measured[rows], computed[rows]
        at = _at(times[0]) if len(times) == 1 and len(result.state) > 1 else ""
        for entry in np.ndindex(measured.shape[2:]):
            title = f"sensors[{number}]" if len(result.readings) > 1 else "sensors"
            title += f", component {', '.join(map(str, entry))}" * bool(entry)
            fit = Fit(names, times, measured[:, :, *entry], computed[:, :, *entry])
            fits.append((fit, title + at + _warning(result)))
    return [View(fit, style, [title]) for style in styles for fit, title in fits]


def constraint_views(
    result: Result, time: float, with_graphs: bool, *, is_dated: bool = True
) -> list[View]:
    """Where each constraint and `Budget` is active, and its values beside its bounds."""
    views, ending = [], _warning(result)
    for met in result._compliance:
        title, series = f"active set of {met.name}", met.multiplier
        if isinstance(series, Series):
            marks = replace(series, values=np.sign(series.values))
            title += _at(time) * (len(marks) > 1 and is_dated)
            scenes = field_scenes(
                marks, frames_at(marks, np.array([time])).tolist(), marks_on=marks
            )
        else:
            signs = np.sign(met.forces.sum(axis=1) + met.forces[:, 1] / 2)[:, None]
            scenes = [Traces(met.name, [""], met.times, signs, True)]
        views += [View(scene, "contour", [title + ending]) for scene in scenes]
        if with_graphs:
            views.append(View(_graph(met), "contour", [met.name + ending]))
    return views


def at_moment(views: list[View], time: float | None, *, with_heading: bool) -> list[View]:
    """Mark the fields' time in the panels that show all times, and name it above them all."""
    if time is None or not any(isinstance(view.scene, Scene) for view in views):
        return views
    marked = [
        view._replace(scene=replace(view.scene, moment=time))
        if isinstance(view.scene, Traces)
        else view
        for view in views
    ]
    return [View(None, "heading", [_at(time).strip()])] * with_heading + marked


def _graph(met: Compliance) -> Traces:
    labels = np.array(["lower bound", "value near it", "value near it", "upper bound"])
    is_shown = np.isfinite(met.graph[:, [0, 0, 3, 3]]).any(axis=0)
    if not isinstance(met.multiplier, Series):
        is_shown[1:3] = True, False
    if not is_shown[1:3].all():
        labels[1:3] = "value"
    order = [k for k in ([1, 2, 0, 3] if is_shown[1:3].sum() < 2 else [0, 1, 3, 2]) if is_shown[k]]
    values = np.where(np.isfinite(met.graph), met.graph, np.nan)[:, order]
    return Traces(met.name, labels[order].tolist(), met.times, values, False)


def _at(time: float) -> str:
    return f" at t = {time:.4g}"


def _warning(result: Result) -> str:
    return "" if result.converged else " (not converged)"
