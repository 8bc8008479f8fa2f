"""A mesh whose regions and boundaries have names."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..forms.leaves import is_uniform
from ..runtime.errors import InputError, UnknownLabelError
from ..runtime.parallel import Array, Indices, anywhere
from .exchange import each_once

type Marker = Callable[[Array], Any]
type Label = str | int


@dataclass(frozen=True, eq=False)
class Region:
    """Cells or facets: sorted local indices, ghosts included. Regions may overlap."""

    dim: int
    entities: Indices
    name: str | None = None
    number: int | None = None

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        return repr(self.name) + ("" if self.number is None else f" ({self.number})")


class Subdomains(list[tuple[int, Indices]]):
    """Integration entities by id. Unlike mesh tags, DOLFINx lets these overlap."""

    def __init__(self, mesh: dmesh.Mesh, kind: str) -> None:
        super().__init__()
        self.mesh, self.kind = mesh, kind

    def ufl_id(self) -> int:
        return id(self)

    def measure(self, entities: Indices) -> ufl.Measure:
        """Register cells or facets, and return the measure that integrates over them."""
        topology = self.mesh.topology
        if self.kind != "cell":
            outer = np.isin(entities, boundary_facets(self.mesh))
            entities = entities[outer if self.kind == "exterior_facet" else ~outer]
        packed = fem.compute_integration_domains(
            getattr(fem.IntegralType, self.kind), topology, entities
        )
        self.append((len(self), np.array(packed)))
        return ufl.Measure(
            self.kind, domain=self.mesh, subdomain_data=self, subdomain_id=len(self) - 1
        )


def boundary_facets(mesh: dmesh.Mesh) -> Indices:
    """The facets of the outer boundary that this rank owns. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    return dmesh.exterior_facet_indices(mesh.topology)


class Domain(dmesh.Mesh):
    """A DOLFINx mesh that knows its regions and boundaries by name or number.

    It goes wherever a mesh does. `cell_tags` and `facet_tags` give numbered regions, and
    `cell_names` and `facet_names` map names to those numbers. All methods are collective.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        *,
        cell_tags: dmesh.MeshTags | None = None,
        facet_tags: dmesh.MeshTags | None = None,
        cell_names: Mapping[str, int] | None = None,
        facet_names: Mapping[str, int] | None = None,
    ) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self._regions: list[Region] = list(regions_of(mesh))
        self._measures: dict[tuple[str, tuple[Region, ...]], ufl.Measure] = {}
        # A plain view of the mesh avoids a reference cycle, which would keep communicators alive.
        plain = dmesh.Mesh(mesh._cpp_object, mesh.ufl_domain())
        self._subdomains = {
            kind: Subdomains(plain, kind) for kind in ("cell", "exterior_facet", "interior_facet")
        }
        for tags, names in ((cell_tags, cell_names), (facet_tags, facet_names)):
            if tags is None:
                continue
            name_of = {number: name for name, number in (names or {}).items()}
            present = np.concatenate(self.comm.allgather(np.unique(tags.values)))
            for number in np.unique(present).tolist():
                self._regions.append(
                    Region(tags.dim, tags.find(number), name_of.get(number), number)
                )

    @property
    def regions(self) -> tuple[Region, ...]:
        """All named or numbered sets of cells and facets, in the same order on every rank."""
        return tuple(self._regions)

    def mark_cells(self, name: str, where: Marker) -> None:
        """Name the cells whose midpoints x satisfy `where(x)`."""
        dim = self.topology.dim
        index_map = self.topology.index_map(dim)
        cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        self.topology.create_connectivity(dim, dim)
        inside = np.asarray(where(dmesh.compute_midpoints(self, dim, cells).T), dtype=bool)
        self._mark(Region(dim, cells[inside], name))

    def mark_boundary(self, name: str, where: Marker) -> None:
        """Name the boundary facets whose vertices x all satisfy `where(x)`."""
        dim = self.topology.dim - 1
        self._mark(Region(dim, np.sort(dmesh.locate_entities_boundary(self, dim, where)), name))

    def cells(self, *labels: Label) -> Indices:
        """The local indices of the cells in these regions."""
        return _union(self._find(self.topology.dim, labels))

    def facets(self, *labels: Label) -> Indices:
        """The local indices of the facets in these boundaries or interfaces."""
        return _union(self._find(self.topology.dim - 1, labels))

    def dx(self, *labels: Label, degree: int | None = None) -> ufl.Measure:
        """The measure over these regions, or over all cells. `degree` is the quadrature's."""
        return self._measure("cell", labels, degree)

    def ds(self, *labels: Label, degree: int | None = None) -> ufl.Measure:
        """The measure over these parts of the boundary, or over all of it."""
        return self._measure("exterior_facet", labels, degree)

    def dS(self, *labels: Label, degree: int | None = None) -> ufl.Measure:
        """The measure over these interior interfaces, or over all interior facets."""
        return self._measure("interior_facet", labels, degree)

    def piecewise(self, values: Mapping[Label, Any], *, default: Any = None) -> Any:
        """A coefficient with one value a region. Where regions overlap, the later one wins.

        Numbers give a `Function`. With a `Constant`, a tensor or other UFL among the values, the
        result is UFL that follows them.
        """
        space, choices = fem.functionspace(self, ("DG", 0)), [default, *values.values()]
        chosen = fem.Function(space)
        for index, label in enumerate(values, 1):
            chosen.x.array[space.dofmap.list[self.cells(label), 0]] = index
        chosen.x.scatter_forward()
        if default is None and anywhere(self.comm, not chosen.x.array.all()):
            raise InputError(
                f"some cells get no value from {list(values)}; give a default, or name the other "
                f"regions: {self._known(self.topology.dim)}"
            )
        choices[0] = choices[1] if default is None else default
        choices = [c.tolist() if isinstance(c, np.ndarray | np.generic) else c for c in choices]
        if all(isinstance(choice, Real) for choice in choices):
            chosen.x.array[:] = np.array(choices, float)[chosen.x.array.astype(int)]
            return chosen
        return _selected(chosen, choices)

    def _mark(self, region: Region) -> None:
        if not anywhere(self.comm, region.entities.size):
            raise InputError(f"nothing in the mesh satisfies the condition for {region}")
        self._regions = [r for r in self._regions if (r.dim, r.name) != (region.dim, region.name)]
        self._regions.append(region)

    def _known(self, dim: int) -> str:
        return ", ".join(str(region) for region in self._regions if region.dim == dim) or "none"

    def _find(self, dim: int, labels: tuple[Label, ...]) -> tuple[Region, ...]:
        found: list[Region] = []
        for label in labels:
            matches = [r for r in self._regions if r.dim == dim and label in (r.name, r.number)]
            if not matches:
                top = self.topology.dim
                raise UnknownLabelError(
                    f"the mesh has no {'region' if dim == top else 'boundary'} {label!r}; "
                    f"its regions: {self._known(top)}; its boundaries: {self._known(top - 1)}"
                )
            found += matches
        return tuple(found)

    def _measure(self, kind: str, labels: tuple[Label, ...], degree: int | None) -> ufl.Measure:
        if not labels:
            return ufl.Measure(kind, domain=self)(degree=degree)
        regions = self._find(self.topology.dim - (kind != "cell"), labels)
        if (kind, regions) not in self._measures:
            subdomains = self._subdomains[kind]
            measure = subdomains.measure(_union(regions))
            if not anywhere(self.comm, subdomains[-1][1].size):
                raise InputError(
                    f"{', '.join(map(str, regions))} has no {kind.replace('_', ' ')}s: "
                    "ds integrates over the outer boundary, dS over interior interfaces"
                )
            self._measures[kind, regions] = measure
        measure = self._measures[kind, regions]
        # Called with nothing, a UFL measure forgets its subdomain.
        return measure if degree is None else measure(degree=degree)


def with_regions(mesh: dmesh.Mesh, regions: Iterable[Region]) -> Domain:
    """A domain with exactly these regions, which may overlap as mesh tags cannot."""
    domain = Domain(mesh)
    domain._regions = list(regions)
    return domain


def regions_of(mesh: dmesh.Mesh) -> tuple[Region, ...]:
    """The regions of a domain; a plain mesh has none."""
    return mesh.regions if isinstance(mesh, Domain) else ()


def as_domain(mesh: dmesh.Mesh) -> Domain:
    return mesh if isinstance(mesh, Domain) else Domain(mesh)


def _selected(chosen: fem.Function, choices: list[Any]) -> Any:
    """In each cell, the choice whose index `chosen` has there."""
    terms: list[Any] = []
    for index, choice in enumerate(choices):
        try:
            value = (
                ufl.as_tensor(choice) if isinstance(choice, list | tuple) else ufl.as_ufl(choice)
            )
        except (TypeError, ValueError):
            raise InputError(
                f"piecewise takes numbers, tensors and UFL, not a {type(choice).__name__}; "
                "wrap other data in ocp.Data"
            ) from None
        if terms and value.ufl_shape != terms[0].ufl_shape:
            raise InputError("the values of piecewise differ in shape")
        inside = fem.Function(chosen.function_space)
        inside.x.array[:] = chosen.x.array == index
        # A product stays a polynomial, but a formula may be undefined outside its region.
        guarded = ufl.conditional(inside > 0.5, value, ufl.zero(*value.ufl_shape))
        terms.append(inside * value if is_uniform(value) else guarded)
    return sum(terms[1:], terms[0])


def _union(regions: tuple[Region, ...]) -> Indices:
    parts = [np.empty(0, np.int32), *(region.entities for region in regions)]
    return each_once(np.concatenate(parts)).astype(np.int32)
