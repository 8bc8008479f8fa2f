"""Curves and bars, drawn into the active part of a pyvista plotter."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
import pyvista as pv

from ...runtime.parallel import Array
from .lettering import add_legend, literal, set_font
from .scenes import Scene, Traces
from .style import INK, LINE_COLOURS, MARK_COLOURS, value_range

_MOST_LABELS = 12


def draw_curve(plotter: Any, scene: Scene) -> Callable[[int], None]:
    """A scene on an interval. Returns what shows another frame."""
    segments = scene.sheet.points[scene.sheet.cells, 0]
    ends = value_range(np.append(segments, scene.boundary.points[:, 0]))
    if scene.kind == "marks":
        return _draw_strips(plotter, "x", ends, segments, scene.values, [""])
    if scene.kind == "mesh":  # The graph of a mesh is that of its cells' sizes.
        heights = np.repeat(np.ptp(segments, axis=1)[None, :, None], 2, axis=2)
        chart = _chart(plotter, "x", ends, "cell size", _padded(np.append(heights, 0)))
    else:
        heights = scene.values[:, scene.sheet.cells, 0]
        chart = _chart(plotter, "x", ends, "", _padded(heights))
    # One line from left to right, upright where the field jumps and broken outside its support.
    rows = np.argsort(segments.mean(axis=1))
    order = (2 * rows[:, None] + np.argsort(segments[rows], axis=1)).ravel()
    x, heights = segments.ravel()[order], heights.reshape(len(heights), -1)[:, order]
    gaps = 2 + 2 * np.flatnonzero(x[2::2] - x[1:-1:2] > 1e-9 * np.ptp(ends))
    x, heights = np.insert(x, gaps, np.nan), np.insert(heights, gaps, np.nan, axis=1)
    line = chart.line(x, heights[0], color=LINE_COLOURS[0], width=2)
    return lambda frame: line.update(x, heights[frame])


def draw_traces(plotter: Any, traces: Traces) -> None:
    """Lines over time, or bars if there is one time."""
    times, values, count = traces.times, traces.values, len(traces.labels)
    labels = [literal(label) for label in traces.labels]
    if len(times) == 1:
        heights = np.ones(count) if traces.are_marks else values[0]
        limits = (0, 1) if traces.are_marks else _padded(np.append(heights, 0))
        chart = _chart(plotter, "", (-0.6, count - 0.4), "", limits, narrow=traces.are_marks)
        for index, height in enumerate(heights):
            mark = int(values[0, index]) + 1 if traces.are_marks else None
            colour = LINE_COLOURS[0] if mark is None else MARK_COLOURS[mark]
            _add_blocks(chart, np.array([[index - 0.35, index + 0.35]]), 0.0, height, colour)
        _name_ticks(chart.x_axis, labels, 6)
        if traces.are_marks:
            chart.y_axis.ticks_visible = chart.y_axis.tick_labels_visible = False
            add_legend(plotter, values)
    elif traces.are_marks:
        cuts = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
        spans = np.column_stack([cuts[:-1], cuts[1:]])
        ends = value_range(times)
        _draw_strips(plotter, "t", ends, spans, values[None], labels, traces.moment)
    else:
        chart = _chart(plotter, "t", value_range(times), "", _padded(values))
        looks = cycle((colour, style) for style in ("-", "--") for colour in LINE_COLOURS)
        for label, column, (colour, style) in zip(labels, values.T, looks, strict=False):
            chart.line(times, column, color=colour, width=2, style=style, label=label)
        _mark_moment(chart, traces.moment)
        chart.legend_visible = count <= _MOST_LABELS
        chart.GetLegend().SetInline(False)
        set_font(chart.GetLegend().GetLabelProperties(), 12)


def _draw_strips(
    plotter: Any,
    axis: str,
    ends: tuple[float, float],
    spans: Array,
    marks: Array,
    labels: list[str],
    moment: float | None = None,
) -> Callable[[int], None]:
    """A coloured strip for each label; `marks` is indexed by frame, span and label."""
    chart = _chart(plotter, axis, ends, "", (-0.6, len(labels) - 0.4), narrow=True)
    _name_ticks(chart.y_axis, labels, _MOST_LABELS)
    add_legend(plotter, marks)
    order = np.argsort(spans.mean(axis=1))
    spans = np.sort(spans[order], axis=1)

    def show(frame: int) -> None:
        for plot in list(chart.plots()):
            chart.remove_plot(plot)
        for row, column in enumerate(marks[frame, order].T):
            for mark in np.unique(column):
                colour = MARK_COLOURS[int(mark) + 1]
                _add_blocks(chart, spans[column == mark], row - 0.35, row + 0.35, colour)

    show(0)
    _mark_moment(chart, moment)
    return show


def _mark_moment(chart: Any, moment: float | None) -> None:
    if moment is not None:
        chart.line([moment, moment], chart.y_axis.range, color=INK, width=1.5, style="--")


def _add_blocks(chart: Any, spans: Array, bottom: float, top: float, colour: str) -> None:
    """Rectangles over sorted spans, as one area that has no height between them."""
    tops = np.tile((bottom, top, top, bottom), len(spans))
    area = chart.area(np.repeat(spans.ravel(), 2), tops, np.full_like(tops, bottom), color=colour)
    area.pen.style = None


def _chart(
    plotter: Any, x_label: str, x_range: Any, y_label: str, y_range: Any, *, narrow: bool = False
) -> Any:
    chart = pv.Chart2D(size=(0.77 if narrow else 0.98, 0.92), loc=(0, 0))
    chart.background_color, chart.border_width = (1.0, 1.0, 1.0, 0.0), 0
    chart.border_style = None
    for axis, label, ends in ((chart.x_axis, x_label, x_range), (chart.y_axis, y_label, y_range)):
        axis.label, axis.range, axis.grid, axis.pen.color = label, ends, not narrow, INK
        set_font(axis.GetLabelProperties(), 12)
        set_font(axis.GetTitleProperties(), 14)
    plotter.add_chart(chart)
    return chart


def _name_ticks(axis: Any, labels: list[str], most: int) -> None:
    every = -(-len(labels) // most)
    axis.tick_locations, axis.tick_labels = np.arange(len(labels))[::every], labels[::every]


def _padded(values: Array) -> tuple[float, float]:
    low, high = value_range(values)
    return low - 0.05 * (high - low), high + 0.05 * (high - low)
