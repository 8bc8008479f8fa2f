"""A scene in two or three dimensions, drawn into the active part of a pyvista plotter."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyvista as pv

from ...runtime.parallel import Array
from .lettering import add_axes, add_legend, add_scale
from .scenes import Scene, Sheet
from .style import (
    GREY,
    INK,
    MARK_COLOURS,
    PALE_COLOURS,
    PAPER,
    colour_scale,
    value_range,
)

_BANDS = 13  # Odd, so that rounding errors around zero make no contours.
_MOST_OUTLINED_CELLS = 2500
_ABOVE = (-0.55, -1.0, 0.72)
_VTK_TYPES = {(1, 2): 3, (2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12}

type Direction = tuple[float, ...]


def facing(scene: Scene) -> Direction | None:
    """From where a scene in three dimensions is seen best."""
    if scene.dimension < 3:
        return None
    points = scene.sheet.points
    every = np.concatenate([points, scene.boundary.points])
    if scene.focus is None:  # Face the support.
        towards = points.mean(axis=0) - (every.min(axis=0) + every.max(axis=0)) / 2
    else:  # Face the largest parts of the slices, from above.
        towards = points.min(axis=0) + points.max(axis=0) - 2 * scene.focus
        towards[2] = 0
    signs = np.where(np.abs(towards) > 0.05 * np.ptp(every, axis=0), np.sign(towards), (1, -1, 1))
    return tuple(signs * (0.7, 1.0, 0.62))


class Panel:
    """Draws the first frame; `show` moves to another, with the same scales and camera.

    Everything is drawn in a box of size one, so that lengths of any unit look alike.
    """

    def __init__(self, plotter: Any, scene: Scene, style: str, direction: Direction | None) -> None:
        self._plotter, self._scene = plotter, scene
        self._layers: list[tuple[Any, Callable[[int], Any]]] = []
        self._is_raised = style == "surface"
        self._is_flat = scene.dimension == 2 and not self._is_raised
        # From where the camera looks.
        self._direction = np.array(direction or ((0, 0, 1) if self._is_flat else _ABOVE), float)
        every = np.concatenate([scene.sheet.points, scene.boundary.points])
        self._low, self._high = every.min(axis=0), every.max(axis=0)
        self._size = (self._high - self._low).max()
        self._box = self._scaled(self._high)
        self._points = self._scaled(scene.sheet.points)
        self._scalars = scene.values[..., 0]
        if scene.kind == "vector":
            self._scalars = np.linalg.norm(scene.values, axis=2)
        self._range = value_range(self._scalars)
        if self._is_raised:
            if scene.sheet.dim == 1:  # A curtain stands on zero, unless that would flatten it.
                (low, high), margin = self._range, 0.25 * np.ptp(self._range)
                foot = np.clip(0, low - margin, high + margin)
                self._range = value_range(np.array([low, high, foot]))
            self._box[2] = 0.6

        self._add_field()
        self._add_lines()
        if scene.kind == "vector":
            self._add(self._arrows, color=INK, lighting=False)
        self._add_domain()
        self._add_axes()
        self._aim()

    def show(self, frame: int) -> None:
        for shape, make in self._layers:
            shape.copy_from(make(frame), deep=False)

    def _add(self, make: Callable[[int], Any], **looks: Any) -> Any:
        self._layers.append((make(0), make))
        return self._plotter.add_mesh(self._layers[-1][0], show_scalar_bar=False, **looks)

    def _scaled(self, points: Array) -> Array:
        return (points - self._low) / self._size

    def _lifted(self, frame: int) -> Array:
        if not self._is_raised:
            return self._points
        return np.column_stack([self._points[:, :2], self._height(self._scalars[frame])])

    def _height(self, values: Any) -> Array:
        low, high = self._range
        return self._box[2] * np.clip(np.nan_to_num((values - low) / (high - low)), 0, 1)

    def _field(self, frame: int) -> Any:
        scene, points = self._scene, self._lifted(frame)
        sheet, scalars = scene.sheet, self._scalars[frame]
        if self._is_raised and (sheet.dim == 1 or scene.degree == 0):
            return self._columns(points, scalars)
        grid = _sealed(sheet, points) if self._is_raised else _grid(sheet, points)
        if scene.kind != "mesh":
            (grid.cell_data if scene.kind == "marks" else grid.point_data)["value"] = scalars
        if scene.kind == "vector":
            grid.point_data["vector"] = scene.values[frame]
        if scene.focus is None:
            return grid
        cuts = [grid.slice(axis, origin=self._scaled(scene.focus)) for axis in "xyz"]
        return cuts[0].append_polydata(*cuts[1:])

    def _columns(self, tops: Array, scalars: Array) -> Any:
        """Walls from each edge down to the neighbour, or to zero where there is none."""
        sheet = self._scene.sheet
        heights, feet = tops[sheet.edges[:, 0], 2], tops[sheet.edges[:, ::-1]]
        one, other = _facing_edges(tops, sheet.edges)
        one, other = np.where(heights[one] > heights[other], (one, other), (other, one))
        feet[..., 2] = self._height(0.0)
        feet[one, :, 2] = heights[other, None]
        edges, feet = np.delete(sheet.edges, other, 0), np.delete(feet, other, 0)
        walls = np.hstack([edges, len(tops) + np.arange(edges.size).reshape(-1, 2)])
        points = np.vstack([tops, feet.reshape(-1, 3)])
        faces = [walls, sheet.cells] if sheet.dim == 2 else [walls]
        shape = pv.PolyData(points, faces=np.concatenate([_counted(rows) for rows in faces]))
        shape.point_data["value"] = np.append(scalars, scalars[edges[:, ::-1]])
        return shape

    def _add_field(self) -> None:
        scene = self._scene
        looks: dict[str, Any] = {"line_width": 7, "lighting": False}
        if self._is_raised or (scene.dimension == 3 and scene.sheet.dim > 1):
            looks.update(lighting=True, ambient=0.55, diffuse=0.5)
        if scene.kind == "mesh":
            actor = self._add(self._field, color=PAPER if scene.sheet.dim > 1 else INK, **looks)
        elif scene.kind == "marks":
            colours = list(MARK_COLOURS)
            actor = self._add(self._field, scalars="value", cmap=colours, clim=(-1.5, 2.5), **looks)
            add_legend(self._plotter, self._scalars)
        else:
            looks |= colour_scale(self._scalars)
            if scene.kind == "vector":
                looks["cmap"] = PALE_COLOURS
            low, high = looks["clim"]
            self._levels = np.linspace(low, high, _BANDS + 1)[1:-1]
            shades = _BANDS if self._has_contours else 256
            actor = self._add(self._field, scalars="value", n_colors=shades, **looks)
            add_scale(self._plotter, actor.mapper, (low, high))
        # Lines lie in the surface, and would otherwise be half hidden by it.
        actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
        actor.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(1.5, 2)

    @property
    def _has_contours(self) -> bool:
        scene = self._scene
        varies = scene.kind == "scalar" and scene.degree > 0
        return varies and scene.sheet.dim > 1 and not self._is_raised

    def _add_lines(self) -> None:
        scene, looks = self._scene, {"line_width": 1, "lighting": False}
        if self._has_contours:
            self._add(self._contours, color=INK, **looks)
        elif scene.sheet.dim == 2 and scene.kind != "vector":
            if scene.kind != "mesh" and scene.sheet.mesh_cells > _MOST_OUTLINED_CELLS:
                return
            # Faint over a field, since small cells would be all outline.
            self._add(self._edges, color=INK, opacity=1 if scene.kind == "mesh" else 0.2, **looks)

    def _edges(self, frame: int) -> Any:
        return _segments(self._lifted(frame), self._scene.sheet.edges)

    def _contours(self, _: int) -> Any:
        lines = self._layers[0][0].contour(self._levels, scalars="value")
        lines.clear_data()
        return lines

    def _arrows(self, _: int) -> Any:
        """One arrow for each box of a grid, from the cell nearest to the box's middle."""
        field, spacing = self._layers[0][0], 1 / (17 if self._scene.dimension == 2 else 9)
        middles = field.point_data_to_cell_data().cell_centers()
        boxes, offsets = np.divmod(middles.points / spacing + 1e-6, 1)
        order = np.lexsort([*middles.points.T, np.linalg.norm(offsets - 0.5, axis=1).round(5)])
        chosen = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
        vectors = np.nan_to_num(middles["vector"][chosen]) * 1.1 * spacing / self._range[1]
        tails = pv.PolyData(middles.points[chosen] - self._is_flat * vectors / 2)
        tails["vector"] = vectors
        arrow = pv.Arrow(tip_length=0.35, tip_radius=0.14, shaft_radius=0.035, tip_resolution=8)
        arrows = tails.glyph(orient="vector", scale="vector", geom=arrow)
        arrows.clear_data()
        return arrows

    def _add_domain(self) -> None:
        """The boundary puts slices and a control's support in their place."""
        boundary = self._scene.boundary
        if not boundary.mesh_cells or boundary.dim == 0:
            return
        points, looks = self._scaled(boundary.points), {"color": GREY, "lighting": False}
        if boundary.dim == 1:
            points[:, 2] += self._height(0.0) if self._is_raised else -0.02 * self._is_flat
            self._plotter.add_mesh(_segments(points, boundary.cells), line_width=1.5, **looks)
        elif self._scene.kind != "mesh":
            skin = pv.PolyData.from_regular_faces(points, boundary.cells).clean(tolerance=1e-9)
            skin = skin.compute_normals(point_normals=False)  # to orient neighbours alike
            creases = skin.extract_feature_edges(35, non_manifold_edges=False)
            creases.clear_data()
            self._plotter.add_mesh(creases, line_width=1.5, **looks)
            if self._scene.sheet.dim == 3 or not creases.n_points:
                self._plotter.add_mesh(skin, opacity=0.05, **looks)

    def _add_axes(self) -> None:
        ranges = np.column_stack([self._low, self._high])
        if self._is_raised:
            ranges[2] = self._range
        add_axes(self._plotter, self._box, ranges, self._direction, self._is_raised)

    def _aim(self) -> None:
        """Fit the box between the title and the colour scale."""
        direction = self._direction / np.linalg.norm(self._direction)
        right = np.cross((0, 1, 0) if self._is_flat else (0, 0, 1), direction)
        right = right / np.linalg.norm(right)
        up = np.cross(direction, right)
        width, height = np.abs(right) @ self._box, np.abs(up) @ self._box
        aspect = np.divide(*self._plotter.renderer.GetSize())
        scale = max(height / 0.76, width / (0.64 * aspect)) / 2
        shift = 0.0 if self._scene.kind == "mesh" else 0.12 * aspect * scale
        target = self._box / 2 + shift * right
        self._plotter.renderer.camera_position = [target + 4 * direction, target, up]
        camera = self._plotter.renderer.camera
        camera.parallel_projection, camera.parallel_scale = True, scale
        camera.clipping_range = (2, 6)


def _grid(sheet: Sheet, points: Array) -> Any:
    return pv.UnstructuredGrid({_VTK_TYPES[sheet.dim, sheet.cells.shape[1]]: sheet.cells}, points)


def _segments(points: Array, pairs: np.ndarray) -> Any:
    return pv.PolyData(points, lines=_counted(pairs))


def _counted(rows: np.ndarray) -> np.ndarray:
    """VTK's list of cells, in which each starts with its number of points."""
    return np.pad(rows, ((0, 0), (1, 0)), constant_values=rows.shape[1]).ravel()


def _facing_edges(points: Array, edges: Any) -> tuple[Any, Any]:
    """The pairs of edges that lie above each other."""
    middles = points[edges][..., :2].mean(axis=1).round(9)
    order = np.lexsort(middles.T)
    meets = np.flatnonzero((middles[order[:-1]] == middles[order[1:]]).all(axis=1))
    return order[meets], order[meets + 1]


def _sealed(sheet: Sheet, points: Array) -> Any:
    """A surface with walls across its jumps, where the background would show through."""
    one, other = (sheet.edges[rows] for rows in _facing_edges(points, sheet.edges))
    is_parallel = np.abs(points[one[:, 0], :2] - points[other[:, 0], :2]).max(axis=1) < 1e-9
    other[is_parallel] = other[is_parallel, ::-1]
    walls = np.hstack([one, other])[(points[one, 2] != points[other[:, ::-1], 2]).any(axis=1)]
    return pv.PolyData(points, faces=np.concatenate([_counted(sheet.cells), _counted(walls)]))
