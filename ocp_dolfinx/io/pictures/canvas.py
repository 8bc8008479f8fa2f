"""Scenes side by side in one pyvista plotter, sent to a file, a window or a notebook."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyvista as pv
from PIL import Image

from ..atomic import replacing, reporting
from ..text import plain_figures
from .fits import draw_fit
from .graphs import draw_curve, draw_traces
from .lettering import add_title, literal
from .opengl import working_opengl
from .panels import Direction, Panel, facing
from .scenes import Fit, Scene, Traces, View
from .style import PANEL_SIZE, WIDE_PANEL_SIZE

_MILLISECONDS_A_FRAME = 160
_HEADING_HEIGHT = 40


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
    first, *rest = _with_one_palette(frames)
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


def _with_one_palette(frames: list[np.ndarray]) -> list[Image.Image]:
    """With a palette for each frame, the colour scale would flicker."""
    sample = Image.fromarray(np.vstack([frame[::3, ::3] for frame in frames]))
    palette = sample.quantize(method=Image.Quantize.MAXCOVERAGE)
    images = [
        Image.fromarray(f).quantize(palette=palette, dither=Image.Dither.NONE) for f in frames
    ]
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[np.asarray(images[0])[0, 0]] = 255  # The background has to stay white.
    for image in images:
        image.putpalette(colours.ravel().tolist())
    return images


@contextmanager
def _drawn(views: Sequence[View], **where: bool) -> Iterator[tuple[Any, Callable[[int], None]]]:
    """Yield a plotter that shows the first frame, and what shows another."""
    headings = [view.titles[0] for view in views if view.scene is None]
    views = [view for view in views if view.scene is not None]
    columns, (width, height) = _layout(views)
    rows = -(-len(views) // columns)
    # All panels show a solid from the same side, so that it is recognised.
    direction = next(
        filter(None, (facing(v.scene) for v in views if isinstance(v.scene, Scene))), None
    )
    theme = pv.themes.DocumentTheme()
    theme.allow_empty_mesh = True
    updates: list[tuple[View, Any, Callable[[int], None]]] = []

    def show(frame: int) -> None:
        for view, title, update in updates:
            title.input = literal(view.titles[frame])
            update(frame)

    with working_opengl(), plain_figures():
        heights = [_HEADING_HEIGHT] * len(headings) + [height] * rows
        plotter = pv.Plotter(
            shape=(len(heights), columns),
            row_weights=heights,
            groups=[(row, slice(None)) for row in range(len(headings))],
            window_size=[width * columns, sum(heights)],
            border=False,
            theme=theme,
            **where,
        )
        try:
            for row, heading in enumerate(headings):
                plotter.subplot(row, 0)
                add_title(plotter, height=0.4, size=20).input = heading
            for index, view in enumerate(views):
                plotter.subplot(*divmod(index + len(headings) * columns, columns))
                title = add_title(plotter)
                title.input = literal(view.titles[0])
                updates.append((view, title, _draw(plotter, view, direction)))
            yield plotter, show
        finally:
            plotter.close()


def _layout(views: Sequence[View]) -> tuple[int, tuple[int, int]]:
    """The number of columns, and the size of a panel."""
    count, scene = len(views), views[0].scene
    columns = count if count < 4 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
    if not isinstance(scene, Scene) or scene.dimension == 1:
        return columns, PANEL_SIZE
    if scene.kind == "mesh":  # An adapted mesh has small cells.
        return columns, (2 * PANEL_SIZE[0], 2 * PANEL_SIZE[1])
    width, height, _ = np.ptp(np.vstack([scene.sheet.points, scene.boundary.points]), axis=0)
    is_flat = scene.dimension == 2 and all(view.style != "surface" for view in views)
    if is_flat and width > 1.75 * height:
        return min(count, 2), WIDE_PANEL_SIZE
    return columns, PANEL_SIZE


def _draw(plotter: Any, view: View, direction: Direction | None) -> Callable[[int], None]:
    if isinstance(view.scene, Fit):
        draw_fit(plotter, view.scene, view.style)
        return lambda _: None
    if isinstance(view.scene, Traces):
        draw_traces(plotter, view.scene)
        return lambda _: None
    assert view.scene is not None
    if view.scene.dimension == 1:
        return draw_curve(plotter, view.scene)
    return Panel(plotter, view.scene, view.style, direction).show
