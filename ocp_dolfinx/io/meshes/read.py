"""Mesh files in."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...meshes.arrays import MeshArrays, as_piece, from_pieces
from ...meshes.domain import Domain
from ...runtime.errors import InputError, MeshWarning
from ...runtime.parallel import together
from .blocks import DIMENSIONS, Reading, cell_degree, check_facets, check_nodes, top_dimension
from .facet_file import facet_tags
from .msh import read_gmsh
from .xdmf import Tags, mesh_of, read_contents
from .xdmf_outline import Outline, outline_of

type PathLike = str | os.PathLike[str]

_XDMF = (".xdmf", ".xmf")


def read_mesh(
    path: PathLike, *, facets: PathLike | None = None, comm: MPI.Comm | None = None
) -> Domain:
    """Read a gmsh (.msh) or XDMF mesh with its regions and boundaries. Collective.

    `facets` is a second XDMF file with tags on the facets of an XDMF mesh.
    `comm` is `MPI.COMM_WORLD` by default. What the mesh cannot keep gives a warning on all ranks.
    """
    # Not a default value: the command line has to see who asks for all ranks.
    comm = MPI.COMM_WORLD if comm is None else comm
    piece = MeshFile(Path(path), None if facets is None else Path(facets)).read(comm)
    return from_pieces(comm, piece)


class MeshFile:
    """Can be read on one communicator after another, while their rank 0 parses it only once."""

    def __init__(self, path: Path, facets: Path | None = None) -> None:
        self.path, self.facets = path, facets
        self._parsed: dict[Path, Any] = {}

    def read(self, comm: MPI.Comm) -> MeshArrays:
        """This rank's piece of the mesh, checked, and with the warnings. Collective."""
        is_gmsh = self.path.suffix.lower() == ".msh"
        piece, losses = self._read_gmsh(comm) if is_gmsh else self._read_xdmf(comm)
        with self._about_mesh():
            check_facets(comm, piece)
        with together(comm):  # A filter may turn a warning into an error, even on some ranks only.
            for loss in losses:
                warnings.warn(loss, MeshWarning, stacklevel=3)
        return piece

    def release(self) -> None:
        """Forget what was parsed, which for some formats is the whole mesh."""
        self._parsed.clear()

    def _read_gmsh(self, comm: MPI.Comm) -> Reading:
        if self.facets is not None:
            with self._about_facets():
                raise InputError("a gmsh mesh takes its boundaries from its own physical groups")
        with self._about_mesh():
            arrays, losses = self._on_root(comm, self.path, read_gmsh, (".msh",)) or (None, [])
        return as_piece(comm, arrays), [f"the mesh {self.path}: {x}" for x in comm.bcast(losses)]

    def _read_xdmf(self, comm: MPI.Comm) -> Reading:
        with self._about_mesh():
            outline = self._outline(comm, self.path, (".msh", *_XDMF))
            mesh = read_contents(comm, outline)
            if mesh.points is None:
                raise InputError("it has no grid with a topology and a geometry")
            dim = top_dimension(comm, mesh.blocks)
            cells = next(block for block in mesh.blocks if DIMENSIONS[block.cell_type] == dim)
            cell_degree(cells.cell_type, cells.nodes.shape[1])
            check_nodes(comm, mesh.points, [cells])
        tags: list[Tags] = []
        left_out: list[str] = []
        if self.facets is not None:
            with self._about_facets():
                second = self._outline(comm, self.facets, _XDMF)
                contents = read_contents(comm, second, needs_tags=True)
                tags, left_out = facet_tags(comm, mesh.points, cells, contents)
                left_out = [f"the facet file {self.facets}: {x}" for x in left_out + second.losses]
                del contents
        with self._about_mesh():
            piece, losses = mesh_of(comm, mesh.points, mesh.blocks, mesh.tags + tags)
        return piece, [f"the mesh {self.path}: {x}" for x in losses + outline.losses] + left_out

    def _outline(self, comm: MPI.Comm, path: Path, suffixes: tuple[str, ...]) -> Outline:
        parsed = self._on_root(comm, path, outline_of, suffixes)
        shared = comm.bcast(parsed)
        return parsed or shared

    def _on_root[T](
        self, comm: MPI.Comm, path: Path, parse: Callable[[Path], T], suffixes: tuple[str, ...]
    ) -> T | None:
        with together(comm):
            if comm.rank == 0 and path not in self._parsed:
                self._parsed[path] = _parsed(path, parse, suffixes)
        return self._parsed[path] if comm.rank == 0 else None

    def _about_mesh(self) -> AbstractContextManager[None]:
        return _prefixed(f"cannot read the mesh {self.path}")

    def _about_facets(self) -> AbstractContextManager[None]:
        return _prefixed(f"cannot read {self.facets} as the facets of the mesh {self.path}")


def _parsed[T](path: Path, parse: Callable[[Path], T], suffixes: tuple[str, ...]) -> T:
    try:
        if not path.exists():
            raise InputError("there is no such file")
        if path.suffix.lower() not in suffixes:
            raise InputError(f"its suffix {path.suffix!r} is not one of {', '.join(suffixes)}")
        return parse(path)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from error


@contextmanager
def _prefixed(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}: {error}") from error
