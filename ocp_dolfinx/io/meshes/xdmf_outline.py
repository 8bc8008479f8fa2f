"""What an XDMF file holds and where, found by one rank without loading its HDF5 data."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...runtime.errors import InputError
from .blocks import DIMENSIONS
from .xdmf_table import BATCH, Table, explaining_damage, table_in

_CELL_TYPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
}
# In a mixed topology, a code stands before each element's nodes.
_CODES = {
    1: ("point", 1),
    2: ("interval", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    38: ("tetrahedron", 10),
    50: ("hexahedron", 27),
}


class Run(NamedTuple):
    """Elements of one kind in a row, from entry `start` on. Each ends in its `nodes` nodes."""

    cell_type: str
    nodes: int
    start: int
    width: int
    length: int


@dataclass(frozen=True)
class Grid:
    """Elements, and the attributes that have one number for each of them."""

    topology: Table
    runs: list[Run]
    attributes: dict[str, Table]


@dataclass(frozen=True)
class Outline:
    """The file's first mesh and then the grids of its tags. Tags alone have no `points`."""

    points: Table | None
    grids: list[Grid]
    losses: list[str]


def outline_of(path: Path) -> Outline:
    with explaining_damage():
        grids = ElementTree.parse(path).findall(".//Grid[Topology]")
        meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
        points = table_in(path, meshes[0].find("Geometry")) if meshes else None
        chosen = [*meshes[:1], *(grid for grid in grids if _extends(grid, meshes))]
        return Outline(points, [_grid(path, grid) for grid in chosen], _losses(path, meshes))


def _losses(path: Path, meshes: list[Element]) -> list[str]:
    losses = []
    if not all(_repeats(path, other, meshes[0]) for other in meshes[1:]):
        losses.append(f"only the first of its {len(meshes)} meshes is read")
    if sets := [repr(s.get("Name", "")) for mesh in meshes[:1] for s in mesh.findall("Set")]:
        losses.append(f"its sets ({', '.join(sets)}) are ignored; save them as cell data")
    return losses


def _repeats(path: Path, grid: Element, first: Element) -> bool:
    """Whether a grid is the first mesh again, as at each step of some time series."""
    try:
        return all(
            grid.findtext(f"{part}/DataItem") == first.findtext(f"{part}/DataItem")
            or table_in(path, grid.find(part)).equals(table_in(path, first.find(part)))
            for part in ("Topology", "Geometry")
        )
    except (LookupError, ValueError):
        return False


def _extends(grid: Element, meshes: list[Element]) -> bool:
    """Whether a grid holds mesh tags, which borrow their points from the first mesh."""
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    others = [mesh.get("Name") for mesh in meshes[1:]]
    return grid not in meshes and not any(f"'{name}'" in pointers for name in others)


def _grid(path: Path, grid: Element) -> Grid:
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType", topology.get("Type", "")).lower().split("_")[0]
    table, cell_type = table_in(path, topology), _CELL_TYPES.get(name, name)
    if name != "mixed" and cell_type not in DIMENSIONS:
        raise InputError(f"its topology {name!r} is not that of an unstructured mesh")
    if not table.size:
        return Grid(table, [], {})
    whole = Run(cell_type, table.width, 0, table.width, table.shape[0])
    runs = list(_mixed_runs(table)) if name == "mixed" else [whole]
    attributes = {
        attribute.get("Name", ""): table_in(path, attribute)
        for attribute in grid.findall("Attribute[@Center='Cell']")
    }
    return Grid(table, runs, {name: t for name, t in attributes.items() if t.width == 1})


def _mixed_runs(table: Table) -> Iterator[Run]:
    """Only the element before tells where one starts, so this goes through them, in batches."""
    start = 0
    while start < table.size:
        entries = table.entries(start, start + BATCH)
        is_last = start + len(entries) == table.size
        while len(entries):
            cell_type, nodes = _CODES[int(entries[0])]
            # Points and straight lines have a count after their code.
            width = nodes + (2 if entries[0] <= 2 else 1)
            if len(entries) < width:
                if is_last:
                    raise ValueError("its last element lacks nodes")
                break
            codes = entries[: len(entries) - width + 1 : width]
            length = int(np.argmax(codes != codes[0])) or len(codes)
            yield Run(cell_type, nodes, start, width, length)
            start, entries = start + width * length, entries[width * length :]
