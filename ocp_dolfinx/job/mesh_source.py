"""The mesh of --mesh: all ranks read it to plan the job, and those that solve read it again."""

import hashlib

from mpi4py import MPI

import numpy as np

from ..io.meshes.read import MeshFile
from ..meshes.arrays import MeshArrays


class MeshSource(MeshFile):
    """`cells`, `dim` and `digest` are known after `survey`; the digest on rank 0 only."""

    cells: int
    dim: int
    digest: str

    def survey(self, world: MPI.Comm) -> None:
        """Collective."""
        piece = self.read(world)
        self.cells, self.dim = world.allreduce(len(piece.cells)), piece.dim
        self.digest = _digest(world, piece)


def _digest(world: MPI.Comm, piece: MeshArrays) -> str:
    """Of the mesh as it was read, since an XDMF file keeps its numbers in other files.

    Rank 0 sees one rank's piece at a time.
    """
    found, comm = hashlib.sha256(), world.Dup()
    numbers = [piece.cells, *(region.entities for region in piece.regions)]
    for array, kind in [(piece.points, "<f8"), *((array, "<i8") for array in numbers)]:
        own = np.ascontiguousarray(array, kind).ravel()
        if comm.rank > 0:
            comm.ssend(own, 0)
            continue
        for rank in range(comm.size):
            found.update(comm.recv(source=rank) if rank else own)
    labels = [f"{r.name} {r.number} {comm.allreduce(len(r.entities))}" for r in piece.regions]
    found.update(" ".join(labels).encode())
    comm.Free()
    return found.hexdigest()
