"""Titles, legends, colour scales and axes, in the active part of a pyvista plotter."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pyvista as pv
from matplotlib.ticker import MaxNLocator
from vtkmodules.vtkCommonCore import VTK_FONT_FILE

from ...runtime.parallel import Array
from ..text import one_line
from .style import INK, MARK_COLOURS, MARK_LABELS


def literal(text: str) -> str:
    """VTK takes dollars for mathematics and bars for columns."""
    return one_line(text).replace("$", r"\$").replace("|", "\N{DIVIDES}")


def set_font(text_property: Any, size: int, colour: str = INK) -> None:
    """VTK's own fonts have no Greek letters."""
    text_property.SetFontFamily(VTK_FONT_FILE)
    text_property.SetFontFile(str(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf")))
    text_property.SetFontSize(size)
    text_property.SetBold(False)
    text_property.SetColor(pv.Color(colour).float_rgb)


def add_title(plotter: Any, height: float = 0.95, size: int = 16) -> Any:
    title = _add_text(plotter, "", "NormalizedViewport", (0.5, height), size)
    title.prop.SetJustificationToCentered()
    return title


def add_legend(plotter: Any, marks: Array) -> None:
    for row, mark in enumerate(np.unique(marks.astype(int) + 1)[::-1]):
        y, square = 0.58 - 0.06 * row, "\N{BLACK SQUARE}"
        _add_text(plotter, square, "NormalizedViewport", (0.775, y), 18, MARK_COLOURS[mark])
        _add_text(plotter, MARK_LABELS[mark], "NormalizedViewport", (0.812, y), 13)


def add_scale(plotter: Any, mapper: Any, limits: tuple[float, float]) -> None:
    bar = plotter.add_scalar_bar(
        str(len(plotter.scalar_bars)),  # pyvista merges scales of the same title.
        mapper=mapper,
        vertical=True,
        position_x=0.82,
        position_y=0.17,
        width=0.08,
        height=0.64,
        n_labels=0,
        render=False,
    )
    bar.SetTitle("")
    for share, value in zip(np.linspace(0, 1, 5), np.linspace(*limits, 5), strict=True):
        place = (0.86, 0.178 + 0.624 * share)
        _add_text(plotter, _number(value, *limits), "NormalizedViewport", place, 13)


def add_axes(plotter: Any, box: Array, ranges: Array, direction: Array, is_raised: bool) -> None:
    """Rule the edges of [0, box] that face `direction`. `ranges` are the values at their ends."""
    is_flat, near = not direction[:2].any(), direction > 0
    segments, notes = [], []
    for axis in range(2 if is_flat else 3):
        start, outward = np.zeros(3), np.zeros(3)
        if axis < 2:
            across = 1 - axis
            start[across], start[2] = box[across] * near[across], box[2] * (direction[2] < 0)
            outward[across] = 1 if near[across] else -1
        else:  # The upright edge on the left.
            start[:2] = box[:2] * (near[1], not near[0])
            outward = np.array([direction[1], -direction[0], 0]) / np.hypot(*direction[:2])
        low, high = ranges[axis]
        if high == low:
            continue
        if axis < 2 or not is_raised:
            low, high, note = _shortened(low, high)
            notes += [f"x{'₁₂₃'[axis]} = {note}"] * bool(note)
        start += 0.015 * outward
        along = box[axis] * np.eye(3)[axis]
        segments += [start, start + along]
        reach = 0.035 if is_flat or axis == 2 else 0.085
        for value in _ticks(low, high, 2 if box[axis] < 0.4 else 5 if is_flat else 4):
            place = start + along * (value - low) / (high - low)
            segments += [place, place + 0.015 * outward]
            text = _add_text(plotter, _number(value, low, high), "World", place + reach * outward)
            if axis == 2 or (is_flat and axis == 1):
                text.prop.SetJustificationToRight()
                if axis == 2 and value - low < 0.05 * (high - low):  # clear of the other axis
                    text.prop.SetVerticalJustificationToBottom()
            else:
                text.prop.SetJustificationToCentered()
        if axis < 2:
            gap = 0.055 + 0.055 * axis if is_flat else 0.13
            place = start + along / 2 + (reach + gap) * outward
        else:
            place = start + along + (0, 0, 0.11) + reach * outward
        if axis < 2 or not is_raised:
            name = _add_text(plotter, "x" + "₁₂₃"[axis], "World", place, 14)
            name.prop.SetJustificationToCentered()
    if notes:
        _add_text(plotter, ",   ".join(notes), "NormalizedViewport", (0.03, 0.03))
    lines = pv.line_segments_from_points(np.array(segments))
    plotter.add_mesh(lines, color=INK, line_width=1, lighting=False)


def _shortened(low: float, high: float) -> tuple[float, float, str]:
    """The ends in a form whose labels fit beside an axis, and how to read these if they differ."""
    if all(len(_number(tick, low, high)) <= 6 for tick in _ticks(low, high, 5)):
        return low, high, ""
    unit = 10.0 ** np.floor(np.log10(high - low))
    origin = unit * np.round(low / unit) if max(-low, high) > 20 * (high - low) else 0.0
    note = f"{origin:.12g} + " * bool(origin) + f"{unit:g} \N{MULTIPLICATION SIGN} tick"
    return (low - origin) / unit, (high - origin) / unit, note


def _ticks(low: float, high: float, count: int) -> Array:
    ticks = np.array(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    return ticks[np.abs(ticks - (low + high) / 2) < 0.500001 * (high - low)]


def _number(value: float, low: float, high: float) -> str:
    """With enough digits to tell the labels of a scale apart."""
    digits = 3 + max(0, int(np.log10(max(-low, high) / (high - low))))
    return "0" if abs(value) < 1e-9 * (high - low) else f"{value:.{digits}g}"


def _add_text(
    plotter: Any, text: str, system: str, place: Any, size: int = 12, colour: str = INK
) -> Any:
    actor = pv.Text(text)
    getattr(actor.GetPositionCoordinate(), f"SetCoordinateSystemTo{system}")()
    actor.GetPositionCoordinate().SetValue(*place)
    actor.prop.SetVerticalJustificationToCentered()
    set_font(actor.prop, size, colour)
    plotter.renderer.AddViewProp(actor)
    return actor
