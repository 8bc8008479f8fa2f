"""Points on the cells or facets of a mesh, and a series' values there, with no compiled code."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh

from ..fields.cell_dofs import cell_dofs, orientations, to_reference
from ..fields.series import Series
from ..meshes.domain import Region
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices


@dataclass(frozen=True, eq=False)
class Patches:
    """This rank's share of some cells or facets: `sides[i]` of `cells[i]`, 0 for a whole cell."""

    mesh: dmesh.Mesh
    dim: int
    cells: Indices
    sides: Indices

    @property
    def shape(self) -> basix.CellType:
        return basix.cell.subentity_types(self.mesh.basix_cell())[self.dim][0]

    def only(self, kept: Any) -> "Patches":
        return replace(self, cells=self.cells[kept], sides=self.sides[kept])

    def embed(self, points: Array) -> list[Array]:
        """Points of the reference patch on each side of the reference cell."""
        cell = self.mesh.basix_cell()
        corners = [basix.geometry(cell)[side] for side in basix.topology(cell)[self.dim]]
        # In Basix's order, these corners lie along the axes from corner 0.
        along = [1, 2, 3 if self.shape == basix.CellType.tetrahedron else 4][: self.dim]
        return [c[0] + points[:, : self.dim] @ (c[along] - c[0]) for c in corners]

    def coordinates(self, points: Array, derivative: int = 0) -> Array:
        """Where reference points lie in space, by patch, point and axis."""
        element, geometry = self.mesh.ufl_domain().ufl_coordinate_element(), self.mesh.geometry
        tables = [element.basix_element.tabulate(1, p)[derivative] for p in self.embed(points)]
        return self.combine(tables, geometry.x[geometry.dofmaps[0][self.cells]])

    def combine(self, tables: list[Array], coefficients: Array) -> Array:
        """Sum basis functions, tabulated for each side, to values by patch, point and entry."""
        points, _, entries = tables[0].shape
        values = np.empty((len(self.cells), points, entries * coefficients.shape[2]))
        for side, table in enumerate(tables):
            here = self.sides == side
            sums = np.tensordot(coefficients[here], table, (1, 1)).transpose(0, 2, 1, 3)
            values[here] = sums.reshape(-1, *values.shape[1:])
        return values


def patches_of(mesh: dmesh.Mesh, region: Region | None) -> Patches:
    """The cells or facets of a region, or all cells, each on the rank that owns it. Collective."""
    topology, top = mesh.topology, mesh.topology.dim
    dim = top if region is None else region.dim
    if dim < top:
        topology.create_connectivity(dim, top)
        topology.create_connectivity(top, dim)
    owned = topology.index_map(dim).size_local
    entities = np.arange(owned, dtype=np.int32) if region is None else region.entities
    entities = entities[entities < owned]
    if dim == top:
        return Patches(mesh, dim, entities, np.zeros_like(entities))
    neighbours, count = topology.connectivity(dim, top), len(basix.topology(mesh.basix_cell())[dim])
    cells = neighbours.array[neighbours.offsets[entities]]
    facets = topology.connectivity(top, dim).array.reshape(-1, count)[cells]
    return Patches(mesh, dim, cells, np.argmax(facets == entities[:, None], 1).astype(np.int32))


@dataclass(frozen=True, eq=False)
class Part:
    """An element that is not mixed, and where its dofs lie among a cell's."""

    name: str
    element: Any
    dofs: slice

    @property
    def degree(self) -> int:
        return self.element.embedded_superdegree

    @property
    def is_continuous(self) -> bool:
        return self.element.basix_sobolev_space == basix.SobolevSpace.H1

    @property
    def is_mapped(self) -> bool:
        return self.element.map_type != basix.MapType.identity

    def is_vector(self, mesh: dmesh.Mesh) -> bool:
        shape, dim = self.element.reference_value_shape, mesh.geometry.dim
        return dim > 1 and (len(shape) == 1 if self.is_mapped else shape == (dim,))


def parts_of(series: Series) -> list[Part]:
    """Named as `Series.sub` names them."""

    def split(name: str, element: Any, start: int) -> Iterator[Part]:
        if element.is_quadrature:
            raise InputError(f"{name} has values at quadrature points only, so it cannot be shown")
        if not element.is_mixed:
            yield Part(name, element, slice(start, start + element.dim))
            return
        for index, inner in enumerate(element.sub_elements):
            yield from split(f"{name}_{index}", inner, start)
            start += inner.dim

    return list(split(series.name, series.space.ufl_element(), 0))


class Evaluator:
    """Values of one part at reference points of patches. Making one is collective.

    With `nearest`, a point takes the value of the nearest node, as marks need. A series with a
    value for each boundary facet gives those, and not its cells' means.
    """

    def __init__(
        self,
        series: Series,
        part: Part,
        patches: Patches,
        points: Array,
        *,
        nearest: bool = False,
    ) -> None:
        space = series.space
        self._space, self._part, self._patches, self._points = space, part, patches, points
        self._rows, self._dofs = series._rows, cell_dofs(space)[patches.cells]
        if patches.dim < space.mesh.topology.dim and (by_facet := series._by_facet()) is not None:
            size = space.value_size
            entries = size * patches.sides[:, None] + np.arange(size)
            self._rows = by_facet._rows
            self._dofs = cell_dofs(by_facet.space)[patches.cells[:, None], entries]
        self._turned = orientations(space)[patches.cells]
        element = part.element.basix_element
        self._tables = [element.tabulate(0, side)[0] for side in patches.embed(points)]
        if nearest and not part.is_mapped:
            self._tables = [np.eye(element.dim)[t[..., 0].argmax(1), :, None] for t in self._tables]
        for table in self._tables:  # A point at a node gets that node's value to the last bit.
            whole = np.abs(table - table.round()) < 1e-14
            table[whole] = table[whole].round()

    def __call__(self, index: int) -> Array:
        """The values at `times[index]`, by patch, point and entry. Vectors have three."""
        part, element = self._part, self._part.element.basix_element
        by_cell = self._rows[index][self._dofs][:, :, None]
        to_reference(self._space, by_cell, self._turned)
        blocks = by_cell[:, part.dofs].reshape(-1, element.dim, part.element.dim // element.dim)
        values = self._patches.combine(self._tables, blocks)
        if part.is_mapped:
            values = (self._piola @ values[..., None])[..., 0]
        if part.is_vector(self._space.mesh):
            values = np.pad(values, ((0, 0), (0, 0), (0, 3 - values.shape[2])))
        return values

    @cached_property
    def _piola(self) -> Array:
        mesh, kind = self._space.mesh, self._part.element.map_type
        axes = range(1, mesh.topology.dim + 1)
        jacobian = np.stack([self._patches.coordinates(self._points, axis) for axis in axes], -1)
        jacobian = jacobian[:, :, : mesh.geometry.dim]
        metric = jacobian.swapaxes(2, 3) @ jacobian
        if kind == basix.MapType.covariantPiola:
            return jacobian @ np.linalg.inv(metric)
        if kind != basix.MapType.contravariantPiola:
            raise InputError(f"{self._part.name} has a {kind.name} map, so it cannot be shown")
        square = mesh.geometry.dim == mesh.topology.dim
        volume = np.linalg.det(jacobian) if square else np.sqrt(np.linalg.det(metric))
        return jacobian / volume[..., None, None]
