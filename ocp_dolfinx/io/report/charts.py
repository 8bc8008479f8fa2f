"""The report's line plots, as SVG."""

import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..text import plain_figures
from .columns import NOT_CONVERGED, Summary, adapts_steps, measured, mesh_size

type Curves = dict[str, tuple[list[float], list[float]]]

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_HISTORIES = 8


def charts(summary: Summary) -> dict[str, bytes]:
    """The plots that this summary has the numbers for, by caption."""
    plots = {}
    works = [run["nodes"] * (run.get("steps") or 1) for run in summary["runs"]]
    unit = "nodes" + " \N{MULTIPLICATION SIGN} steps" * any(r.get("steps") for r in summary["runs"])
    for kind, title in (("cost_error", "Size of the cost's estimated error"), ("errors", "Errors")):
        curves = _curves(summary, kind, works)
        if _have_extent(curves) and (kind == "cost_error" or adapts_steps(summary)):
            plots[f"{title} against {unit}"] = _svg(_against_work, curves, unit)
    for kind in () if adapts_steps(summary) else ("errors", "estimates"):
        curves = _curves(summary, kind, [mesh_size(run) for run in summary["runs"]])
        if _have_extent(curves):
            plots[f"{kind.capitalize()} against mesh size"] = _svg(_convergence, summary, curves)
    if histories := _histories(summary):
        plots["Optimiser history"] = _svg(_history, histories)
    return plots


def _have_extent(curves: Curves) -> bool:
    return any(len(set(sizes)) > 1 for sizes, _ in curves.values())


def _curves(summary: Summary, kind: str, sizes: list[float]) -> Curves:
    curves = {name: _positive(sizes, values) for name, values in measured(summary, kind).items()}
    return {name: curve for name, curve in curves.items() if curve[0]}


def _histories(summary: Summary) -> Curves:
    curves = {}
    for run in summary["runs"][-_MOST_HISTORIES:]:
        history = run.get("history") or []
        curve = _positive([line[0] for line in history], [line[2] for line in history])
        label = f"n = {run['n']}" if run.get("n") else f"{run['nodes']} nodes"
        label += f", {run['steps']} steps" if adapts_steps(summary) and run["steps"] else ""
        if curve[0]:
            curves[label if run["converged"] else f"{label}, {NOT_CONVERGED}"] = curve
    return curves


def _positive(xs: list[float], ys: list[Any]) -> tuple[list[float], list[float]]:
    """The sizes that a logarithmic axis can show."""
    points = [(x, abs(y)) for x, y in zip(xs, ys, strict=True) if y and math.isfinite(y)]
    return [x for x, _ in points], [y for _, y in points]


def _convergence(axes: Any, summary: Summary, curves: Curves) -> list[str]:
    from matplotlib.ticker import NullLocator

    anchors: dict[float, tuple[float, float]] = {}
    for sizes, values in curves.values():
        axes.loglog(sizes, values, "o-")
        if len(set(sizes)) > 1:
            slope = round(2 * np.polyfit(np.log(sizes), np.log(values), 1)[0]) / 2
            finest = min(zip(sizes, values, strict=True))
            anchors[slope] = min(finest, anchors.get(slope, finest))
    every = np.unique(np.concatenate([sizes for sizes, _ in curves.values()]))
    slopes = sorted(slope for slope in anchors if slope > 0)[:4]
    for slope, dashes in zip(slopes, ("--", ":", "-.", (0, (8, 3))), strict=False):
        size, value = anchors[slope]
        axes.loglog(every, 0.65 * value * (every / size) ** slope, ls=dashes, c="#666", lw=1)

    uniform = all(run.get("n") for run in summary["runs"])
    ticks = every if uniform and len(every) < 7 else np.geomspace(every[0], every[-1], 4)
    axes.set_xticks(ticks, [f"1/{1 / h:.0f}" if uniform else f"{h:.2g}" for h in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    dimension = summary["runs"][0].get("dimension")
    axes.set_xlabel("h = 1/n" if uniform else f"h = nodes^(-1/{dimension})")
    return [*curves, *(f"slope {slope:g}" for slope in slopes)]


def _against_work(axes: Any, curves: Curves, unit: str) -> list[str]:
    from matplotlib.ticker import NullLocator

    for works, values in curves.values():
        axes.loglog(works, values, "o-")
    every = np.concatenate([works for works, _ in curves.values()])
    ticks = np.geomspace(every.min(), every.max(), 4).round()
    axes.set_xticks(ticks, [f"{tick:,.0f}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(unit)
    return list(curves)


def _history(axes: Any, curves: Curves) -> list[str]:
    from matplotlib.ticker import MaxNLocator

    for iterations, residuals in curves.values():
        axes.semilogy(iterations, residuals, "o-" if len(iterations) < 40 else "-")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="iteration", ylabel="optimality residual")
    return list(curves)


def _svg(draw: Callable[..., list[str]], *arguments: Any) -> bytes:
    """`draw(axes, *arguments)` plots lines on a logarithmic y axis and returns their labels."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    with plain_figures():
        figure = Figure(figsize=(5.6, 3.6))
        axes = figure.add_axes((0.12, 0.14, 0.6, 0.82))
        labels = ["".join(filter(str.isprintable, label)) for label in draw(axes, *arguments)]
        low, high = np.log10(axes.get_ylim())
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.yaxis.set_major_formatter(
            lambda value, _: "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS)
        )
        axes.yaxis.set_minor_formatter(NullFormatter())
        legend = axes.legend(axes.lines, labels, loc="upper left", bbox_to_anchor=(1, 1))
        legend.set_frame_on(False)
        image = io.BytesIO()
        figure.savefig(image, format="svg", bbox_inches="tight", metadata={"Date": None})
    return image.getvalue()
