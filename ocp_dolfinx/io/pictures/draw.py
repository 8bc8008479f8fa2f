"""Pictures and animations of a result. All functions are collective, and rank 0 draws."""

import gc
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from time import sleep
from typing import Any

from mpi4py import MPI

import numpy as np

from ...results.record import FIELDS, Field, Result, fields_of
from ...runtime.errors import InputError, SolveError
from ...runtime.limits import make_room
from ..atomic import PathLike
from .moment import moment_of
from .opengl import can_open_window, working_window
from .scenes import Scene, View, mesh_scene
from .views import STYLES, at_moment, constraint_views, field_views, sensor_views

_MOST_FRAMES = 17
_NOTHING = {
    "active": "there is no active set without pointwise bounds or an L1 term",
    "constraints": "the problem has no constraints and no Budget to draw",
    "multiplier": "only a Pointwise constraint has a multiplier to draw",
}


class PictureError(SolveError):
    """Nothing can be drawn or shown here. The result itself is sound."""


def plot(
    result: Result,
    field: str | None = None,
    *,
    time: float | None = None,
    style: str | None = None,
    path: PathLike | None = None,
) -> None:
    """Show a field in a window or a notebook, or write it to the PNG file `path`.

    `field` is "state", "adjoint", "control", "active", "multiplier", the name of one series,
    "sensors", "constraints", "mesh", or None for an overview. All fields are drawn at one time: the
    stored one nearest to `time`, or by default one where they are large. `style` is "surface",
    "contour" or "both", for scalars in two dimensions.
    """
    chosen = _chosen(result, field, ("sensors", "constraints", "mesh"))
    has_constraints = field in (None, "active", "constraints") and bool(result._compliance)
    if field in _NOTHING and not (chosen or has_constraints):
        raise InputError(_NOTHING[field])
    _check_choice("style", style, tuple(STYLES))
    if time is not None and not np.isfinite(time):
        raise InputError(f"the time to draw must be finite, not {time}")
    file = None if path is None else _file(path, ".png")
    multipliers = _chosen(result, "multiplier") if has_constraints else []
    moment, is_dated = moment_of(result, chosen + multipliers, time), field is not None
    views = _still_views(result, chosen, moment, style, is_dated=is_dated)
    if has_constraints:
        views += constraint_views(result, moment or 0.0, field != "active", is_dated=is_dated)
    if field is None:
        views += sensor_views(result, None, ("detail",))
    elif field == "sensors":
        if not result.readings:
            raise InputError("the problem has no sensors to draw")
        views += sensor_views(result, time, ("detail", "parity"))
    elif field == "mesh":
        scene = mesh_scene(result.state.space.mesh)
        views.append(View(scene, "contour", [f"mesh of {scene.name}"]))
    _show(result, at_moment(views, moment, with_heading=not is_dated), file)


def animate(result: Result, path: PathLike, field: str = "state") -> None:
    """Write a GIF of a field at evenly spaced times, with one colour scale for all of them.

    Of several controls, those are shown that are fields in space and time.
    """
    chosen, file = _chosen(result, field), _file(path, ".gif")
    if not chosen:
        raise InputError(_NOTHING[field])
    moving = [each for each in chosen if len(each.series) > 1]
    if not moving:
        raise InputError(f"the {field} does not depend on time, so plot it instead")
    times = moving[0].series.times
    if len(times) > _MOST_FRAMES:
        even = np.linspace(times[0], times[-1], _MOST_FRAMES)
        times = times[sorted(set(map(moving[0].series.index, even)))]
    views = [
        view
        for each in moving
        for view in field_views(result, each, times, "contour")
        if isinstance(view.scene, Scene)
    ]
    if not views:
        raise InputError(f"the {field} is a few numbers, and plot shows them at all times")
    _on_root(result.state.space.mesh.comm, lambda: _canvas().write_gif(views, file))


def save_pictures(result: Result, folder: PathLike, *, mesh: bool = False) -> list[Path]:
    """Write a picture of each field and of the sensors, and an animation of a state in time."""
    paths = []
    for field in _chosen(result, None):
        paths.append(Path(folder) / f"{field.stem}.png")
        moment = moment_of(result, [field], None)
        _show(result, _still_views(result, [field], moment, None), paths[-1])
    others = {"sensors": result.readings, "constraints": result._compliance, "mesh": mesh}
    for other in filter(others.get, others):
        paths.append(Path(folder) / f"{other}.png")
        plot(result, other, path=paths[-1])
    if len(result.state) > 1 and not result.state.space.ufl_element().is_real:
        paths.append(Path(folder) / "state.gif")
        animate(result, paths[-1])
    return paths


def _check_choice(what: str, choice: str | None, known: Sequence[str]) -> None:
    if choice is not None and choice not in known:
        hint = "; a file goes in path=" if Path(str(choice)).suffix else ""
        raise InputError(f"there is no {what} {choice!r}; choose from {', '.join(known)}{hint}")


def _file(path: PathLike, suffix: str) -> Path:
    if Path(path).suffix.lower() != suffix:
        raise InputError(f"{path} must end in {suffix}")
    return Path(path)


def _chosen(result: Result, field: str | None, others: Sequence[str] = ()) -> list[Field]:
    """All fields, those of a kind, or those of a name. `others` are choices that are no field."""
    present, kinds = fields_of(result), (*FIELDS, *others)
    _check_choice("field", field, [*dict.fromkeys([*kinds, *(f.series.name for f in present)])])
    if field is None:
        return [f for f in present if f.kind != "multiplier"]
    return [f for f in present if field == (f.kind if field in kinds else f.series.name)]


def _still_views(
    result: Result,
    fields: list[Field],
    moment: float | None,
    style: str | None,
    *,
    is_dated: bool = True,
) -> list[View]:
    times, style = np.array([moment or 0.0]), style or ("both" if len(fields) == 1 else "contour")
    return [v for f in fields for v in field_views(result, f, times, style, is_dated=is_dated)]


def _show(result: Result, views: list[View], file: Path | None) -> None:
    comm = result.state.space.mesh.comm
    _on_root(comm, lambda: _display(views) if file is None else _canvas().write_png(views, file))


def _canvas() -> Any:
    if working_window() is None:
        raise PictureError(
            "cannot draw pictures, because VTK finds no OpenGL. Install Mesa: on Debian or Ubuntu, "
            "`apt-get install libegl1 libgl1-mesa-dri` or `apt-get install libosmesa6`; on Fedora, "
            "`dnf install mesa-libEGL mesa-dri-drivers`; with conda, `conda install mesalib`"
        )
    from . import canvas

    return canvas


def _display(views: list[View]) -> None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    canvas, in_notebook = _canvas(), hasattr(shell, "kernel")
    if not in_notebook and not can_open_window():
        raise PictureError("there is no display for a window; pass path='picture.png' for a file")
    canvas.display(views, in_notebook=in_notebook)


def _on_root(comm: MPI.Comm, draw: Callable[[], None]) -> None:
    """The other ranks sleep meanwhile, leaving their cores to the renderer, and share a failure."""
    cause, failure = None, None
    if comm.rank == 0:
        make_room()
        try:
            draw()
        except (InputError, PictureError) as error:
            failure = error
        except Exception as error:
            cause, failure = error, PictureError(f"drawing failed: {error!r}")
        gc.collect()  # A plotter and its meshes refer to one another.
    done = comm.Ibarrier()
    while not done.Test():
        sleep(0.005)
    if failure := comm.bcast(failure):
        raise failure from cause
