"""What the command line needs to know about a problem besides its statement."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from dolfinx import mesh as dmesh


def _unit_square(comm: MPI.Comm, n: int) -> dmesh.Mesh:
    return dmesh.create_unit_square(comm, n, n, ghost_mode=dmesh.GhostMode.shared_facet)


@dataclass(frozen=True, kw_only=True)
class Study:
    """Decorates a function `problem(mesh, ...)` with the meshes that it is meant for.

    `mesh(comm, n)` makes a mesh of size n, and `n` lists the sizes to run by default. `steps(n)`
    gives the time steps for a size. `printed[n][name]` is a published value of the error `name`,
    which tables show beside the computed one.
    """

    n: Sequence[int] = (16,)
    mesh: Callable[[MPI.Comm, int], dmesh.Mesh] = _unit_square
    steps: Callable[[int], int] | None = None
    printed: Mapping[int, Mapping[str, float]] = field(default_factory=dict)

    def __call__[F: Callable[..., Any]](self, function: F) -> F:
        function.study = self  # type: ignore[attr-defined]
        return function
