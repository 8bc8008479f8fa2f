"""Scenes side by side in one pyvista plotter, sent to a file, a window or a notebook."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyvista as pv
from PIL import Image

from .atomic import replacing, reporting
from .graphs import draw_curve, draw_traces
from .lettering import add_title, literal
from .opengl import working_opengl
from .panels import Panel
from .scenes import Traces, View
from .style import PANEL_SIZE

_MILLISECONDS_A_FRAME = 160


def write_png(views: Sequence[View], path: Path) -> None:
    with _drawn(views, off_screen=True, notebook=False) as (plotter, _):
        image = Image.fromarray(plotter.screenshot())
    with reporting(path), replacing(path) as temporary:
        image.save(temporary, "PNG")


def write_gif(views: Sequence[View], path: Path) -> None:
    frames = []
    with _drawn(views, off_screen=True, notebook=False) as (plotter, show):
        for frame in range(len(views[0].titles)):
            if frame:
                show(frame)
                plotter.render()
            frames.append(plotter.screenshot())
    # With one palette for all frames, the colour scale does not flicker.
    sample = Image.fromarray(np.vstack([frame[::3, ::3] for frame in frames]))
    palette = sample.quantize(method=Image.Quantize.MAXCOVERAGE)
    first, *rest = (
        Image.fromarray(f).quantize(palette=palette, dither=Image.Dither.NONE) for f in frames
    )
    with reporting(path), replacing(path) as temporary:
        first.save(
            temporary,
            "GIF",
            save_all=True,
            append_images=rest,
            duration=_MILLISECONDS_A_FRAME,
            loop=0,
            optimize=False,
        )


def display(views: Sequence[View], *, in_notebook: bool) -> None:
    with _drawn(views, off_screen=in_notebook, notebook=in_notebook) as (plotter, _):
        plotter.show(title="ocp-dolfinx", jupyter_backend="static" if in_notebook else None)


@contextmanager
def _drawn(views: Sequence[View], **where: bool) -> Iterator[tuple[Any, Callable[[int], None]]]:
    """Yield a plotter that shows the first frame, and what shows another."""
    columns = len(views) if len(views) < 4 else 2 if len(views) == 4 else 3
    rows = -(-len(views) // columns)
    theme = pv.themes.DocumentTheme()
    theme.allow_empty_mesh = True
    updates: list[tuple[View, Any, Callable[[int], None]]] = []

    def show(frame: int) -> None:
        for view, title, update in updates:
            title.input = literal(view.titles[frame])
            update(frame)

    with working_opengl():
        size = [PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows]
        plotter = pv.Plotter(
            shape=(rows, columns), window_size=size, border=False, theme=theme, **where
        )
        try:
            for index, view in enumerate(views):
                plotter.subplot(*divmod(index, columns))
                title = add_title(plotter)
                title.input = literal(view.titles[0])
                updates.append((view, title, _draw(plotter, view)))
            yield plotter, show
        finally:
            plotter.close()


def _draw(plotter: Any, view: View) -> Callable[[int], None]:
    if isinstance(view.scene, Traces):
        draw_traces(plotter, view.scene)
        return lambda _: None
    if view.scene.dimension == 1:
        return draw_curve(plotter, view.scene)
    return Panel(plotter, view.scene, view.style).show
