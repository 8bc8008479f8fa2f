"""XDMF meshes, as DOLFINx and meshio write them. Neither of those reads all the other's files.

Each rank reads a stretch of each array. Whatever takes a communicator is collective.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from ...meshes.exchange import Numbers, Rows, even_starts
from ...runtime.errors import InputError
from ...runtime.parallel import anywhere, together
from .blocks import DIMENSIONS, Block, Reading, combine
from .xdmf_outline import Grid, Outline
from .xdmf_table import Table, explaining_damage


class Tags(NamedTuple):
    """A whole number for each element of a block."""

    name: str
    block: Block
    values: Numbers


@dataclass(frozen=True, eq=False)
class Contents:
    """This rank's part of a file. `blocks` are the elements of its first grid."""

    points: Rows | None
    blocks: list[Block]
    tags: list[Tags]


def read_contents(comm: MPI.Comm, outline: Outline, *, needs_tags: bool = False) -> Contents:
    """gmsh's numbers of geometric entities are tags only if some are needed and none else exist."""
    points = None
    if (table := outline.points) is not None:
        with together(comm), explaining_damage():
            start, stop = _share(comm, table.shape[0], [table])
            points = table.entries(start * table.width, stop * table.width).reshape(-1, table.width)
    grids = [_read_grid(comm, grid, needs_tags) for grid in outline.grids]
    return Contents(points, grids[0][0] if grids else [], [t for _, tags in grids for t in tags])


def mesh_of(comm: MPI.Comm, points: Rows, blocks: list[Block], tags: list[Tags]) -> Reading:
    """The tags on cells and facets become regions."""
    # Where two sets of tags have one dimension, a number alone would be ambiguous.
    sets = Counter(dim for _, dim in {(name, DIMENSIONS[b.cell_type]) for name, b, _ in tags})
    blocks = list(blocks)
    for name, block, values in tags:
        alone = sets[DIMENSIONS[block.cell_type]] == 1
        for number in np.unique(np.concatenate(comm.allgather(np.unique(values)))).tolist():
            group = (None, number) if alone else (f"{name}:{number}", None)
            blocks.append(Block(block.cell_type, block.nodes[values == number], (group,)))
    piece, losses = combine(comm, points, blocks)
    return replace(piece, cells=in_dolfinx_order(piece.cell_type, piece.cells)), losses


def in_dolfinx_order(cell_type: str, cells: Numbers) -> Numbers:
    return cells[:, dolfinx.cpp.io.perm_vtk(dolfinx.mesh.CellType[cell_type], cells.shape[1])]


def _share(comm: MPI.Comm, count: int, tables: list[Table]) -> tuple[int, int]:
    """This rank's stretch of so many rows. Only rank 0 has the values that stood in the XML."""
    if any(table.file is None for table in tables):
        return count if comm.rank else 0, count
    start, stop = even_starts(comm.size, count)[comm.rank : comm.rank + 2].tolist()
    return start, stop


def _read_grid(comm: MPI.Comm, grid: Grid, needs_tags: bool) -> tuple[list[Block], list[Tags]]:
    """A block for each kind of element."""
    count = sum(run.length for run in grid.runs)
    start, stop = _share(comm, count, [grid.topology, *grid.attributes.values()])
    nodes, places, first = defaultdict(list), defaultdict(list), 0
    with together(comm), explaining_damage():
        for run in grid.runs:
            low, high = np.clip([start - first, stop - first], 0, run.length).tolist()
            rows = grid.topology.entries(run.start + low * run.width, run.start + high * run.width)
            nodes[run.cell_type, run.nodes].append(rows.reshape(-1, run.width)[:, -run.nodes :])
            places[run.cell_type, run.nodes].append(np.arange(low, high) + first - start)
            first += run.length
    blocks = [Block(kind[0], np.concatenate(rows).astype(np.int64)) for kind, rows in nodes.items()]
    others = {name: t for name, t in grid.attributes.items() if name != "gmsh:geometrical"}
    found = _whole_numbers(comm, others, start, stop)
    if needs_tags and not found:
        found = _whole_numbers(comm, grid.attributes, start, stop)
    tags = []
    for name, values in found.items():
        if (size := grid.attributes[name].size) != count:
            raise InputError(f"it is damaged: {name!r} has {size} values for {count} elements")
        for block, parts in zip(blocks, places.values(), strict=True):
            own = values[np.concatenate(parts)]
            # gmsh gives 0 to the elements that are in no group.
            kept = own != 0 if name == "gmsh:physical" else slice(None)
            tags.append(Tags(name, replace(block, nodes=block.nodes[kept]), own[kept]))
    return blocks, tags


def _whole_numbers(
    comm: MPI.Comm, attributes: dict[str, Table], start: int, stop: int
) -> dict[str, Numbers]:
    """The attributes of an integer type, or else those whose values are all whole."""
    integers = {name: table for name, table in attributes.items() if table.dtype.kind in "iu"}
    found = {}
    for name, table in (integers or attributes).items():
        with together(comm), explaining_damage():
            values = table.entries(start, stop)
        if not anywhere(comm, (values % 1).any()):
            found[name] = values.astype(np.int64)
    return found
