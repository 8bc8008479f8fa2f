"""Named series and small arrays, which are all that solutions and checkpoints hold in bulk.

A file lists its entries, and a reader takes those that it knows. So a new entry needs no new
version of the format, as long as a file without it can be read.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ...fields.series import Series
from ...meshes.domain import Domain, Region, regions_of, with_regions
from ...runtime.digest import digest_of_rows
from ...runtime.errors import InputError
from ...runtime.parallel import Array
from .archive import Archive, put
from .domains import restore_domain, write_domain
from .elements import build
from .series import read_values, write_series, write_space

type Entries = Mapping[str, Series | np.ndarray | None]

# Format 1 has no list, and other paths for the one control.
_PATHS_OF_FORMAT_1 = {
    "state": "state",
    "adjoint": "adjoint",
    "controls/0": "control",
    "actives/0": "active",
    "history": "history",
}


class _Outline(NamedTuple):
    """A series without its values. `facets` is the path of the space of its facets' values."""

    path: str
    name: str
    times: Array
    weights: Array
    theta: float | None
    space: str
    facets: str | None


def write_entries(archive: Archive, entries: Entries, *, with_mesh: bool) -> None:
    """Names are paths such as "controls/0", and None is left out. Collective.

    Arrays hold numbers or text, and rank 0's are stored. Supports are stored with the mesh only.
    """
    fields = {name: entry for name, entry in entries.items() if isinstance(entry, Series)}
    arrays = {name: e for name, e in entries.items() if e is not None and name not in fields}
    mesh = next(iter(fields.values())).space.mesh
    if any(series.space.mesh.ufl_domain() != mesh.ufl_domain() for series in fields.values()):
        raise InputError("only a result whose fields are all on one mesh can be saved")
    archive.on_root(_write_arrays, arrays, [*fields, *arrays])
    if with_mesh:
        supports = {name: s.support for name, s in fields.items() if s.support is not None}
        archive.on_root(lambda file: file.attrs.update(supports=json.dumps(list(supports))))
        write_domain(archive, with_regions(mesh, [*regions_of(mesh), *supports.values()]))
    spaces: dict[int, str] = {}
    for name, whole in fields.items():
        for path, series in ((name, whole), (f"{name}/facets", whole._by_facet())):
            if series is None:
                continue
            if id(series.space) not in spaces:
                spaces[id(series.space)] = f"spaces/{len(spaces)}"
                write_space(archive, spaces[id(series.space)], series.space)
            write_series(archive, path, series, spaces[id(series.space)])


def read_mesh(archive: Archive) -> tuple[Domain, dict[str, Region]]:
    """The stored mesh, and the supports by their series' path. Collective."""
    if not archive.share(lambda file: "mesh" in file):
        raise InputError(f"{archive.path} holds no mesh")
    supported = archive.share(lambda file: json.loads(file.attrs.get("supports", "[]")))
    stored = restore_domain(archive)
    count = len(stored.regions) - len(supported)
    supports = dict(zip(supported, stored.regions[count:], strict=True))
    return with_regions(stored, stored.regions[:count]), supports


def read_entries(
    archive: Archive,
    mesh: dmesh.Mesh | None = None,
    spaces: Mapping[str, fem.FunctionSpace] | None = None,
) -> dict[str, Any]:
    """All entries, on a mesh equal to the writer's, or else on the stored one. Collective.

    A series that is named in `spaces` must fit that space, and comes in it.
    """
    entries, outlines, elements = archive.share(_read_outlines)
    mesh, supports = read_mesh(archive) if mesh is None else (mesh, {})
    built: dict[str, fem.FunctionSpace] = {}

    def space_at(path: str) -> fem.FunctionSpace:
        if path not in built:
            built[path] = fem.functionspace(mesh, build(elements[path], mesh.basix_cell()))
        return built[path]

    for name, (path, label, times, weights, theta, stored, facets) in outlines.items():
        space = spaces[name] if spaces and name in spaces else space_at(stored)
        values: Any = read_values(archive, path, space)
        series = Series(space, times, values, weights, label, supports.get(path), _theta=theta)
        if facets is not None:
            rows = read_values(archive, f"{path}/facets", space_at(facets))
            series = series._with(_facets=(space_at(facets), rows, digest_of_rows(values)))
        entries[name] = series
    return entries


def numbered(prefix: str, items: Any) -> dict[str, Any]:
    """The entries PREFIX/0, PREFIX/1, ..."""
    return {f"{prefix}/{index}": item for index, item in enumerate(items)}


def listed(entries: Mapping[str, Any], pattern: str) -> list[Any]:
    """The entries whose names are `pattern` with 0, 1, ... for its {}, up to the first absent."""
    found: list[Any] = []
    while pattern.format(len(found)) in entries:
        found.append(entries[pattern.format(len(found))])
    return found


def _write_arrays(file: Any, arrays: Mapping[str, Any], names: list[str]) -> None:
    file.attrs["entries"] = json.dumps(names)
    for name, given in arrays.items():
        array = np.asarray(given)
        is_text = array.dtype.kind == "U"
        put(file, name, np.char.encode(array, "utf-8", "backslashreplace") if is_text else array)


def _read_outlines(file: Any) -> tuple[dict[str, Any], dict[str, _Outline], dict[str, Any]]:
    """The arrays, the series without their values, and the elements of their spaces."""
    import h5py

    if file.attrs["format"] == 1:
        paths = {name: path for name, path in _PATHS_OF_FORMAT_1.items() if path in file}
    else:
        paths = {name: name for name in json.loads(file.attrs["entries"])}
    arrays, outlines = {}, {}
    for name, path in paths.items():
        stored = file[path]
        if isinstance(stored, h5py.Dataset):
            array = np.asarray(stored[()])
            arrays[name] = np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array
            continue
        outlines[name] = _Outline(
            path,
            stored.attrs["name"],
            stored["times"][()],
            stored["weights"][()],
            float(stored.attrs["theta"]) if "theta" in stored.attrs else None,
            stored.attrs["space"],
            stored["facets"].attrs["space"] if "facets" in stored else None,
        )
    elements = {}
    for path in {path for o in outlines.values() for path in (o.space, o.facets) if path}:
        elements[path] = json.loads(file[path].attrs["element"])
        # Damage is found here, where it gets a message.
        build(elements[path], basix.CellType[file[path].attrs["cell_type"]])
    return arrays, outlines, elements
