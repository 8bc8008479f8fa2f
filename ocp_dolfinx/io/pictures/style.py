"""The colours and scales that all pictures share."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from ...runtime.parallel import Array

PANEL_SIZE = (560, 460)
WIDE_PANEL_SIZE = (760, 400)
INK = "#1c2430"
GREY = "#5d6672"
PAPER = "#f1f2f4"
LINE_COLOURS = ("#1f77b4", "#e6730b", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#d45cb0")
# Dark arrows show on all of these.
PALE_COLOURS = LinearSegmentedColormap.from_list(
    "pale", ["#ffffe5", "#b8e2b4", "#4fb3c9", "#4a86d0"]
)
# Indexed by a mark plus one.
MARK_COLOURS = ("#3b75af", "#e4e6e9", "#d1493f", "#f0c04a")
MARK_LABELS = ("at lower bound", "free", "at upper bound", "held at zero")


def value_range(values: Array) -> tuple[float, float]:
    """The range of the finite values, widened if it is empty."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    size = max(-low, high)
    if high - low <= 1e-12 * size:
        return low - 0.1 * (size or 10), high + 0.1 * (size or 10)
    low, high = (0.0 if abs(end) < 1e-12 * size else end for end in (low, high))
    return low, high


def colour_scale(values: Array) -> dict[str, Any]:
    """A field that clearly takes both signs gets a scale that is centred on zero."""
    low, high = value_range(values)
    size = max(-low, high)
    if min(-low, high) > 0.2 * size:
        return {"cmap": "coolwarm", "clim": (-size, size)}
    return {"cmap": "viridis", "clim": (low, high)}
