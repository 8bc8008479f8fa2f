"""A PETSc matrix that takes and gives arrays of the dofs that a rank owns."""

from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..runtime.parallel import Array, anywhere

_USES_TO_LOOK = 30  # looking for structure takes about as long as this many products


def rows_of(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """This rank's rows, with global columns."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape)


class Operator:
    """A PETSc matrix that multiplies arrays. Each product is a new array."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self._is_symmetric = matrix, False
        self._uses_to_look = 0
        self.version = 0  # counts the calls of `freeze`
        self._diagonal: Array | None = None
        # The vectors wrap these arrays, which saves fetching them for each product.
        self._left, self._right = (np.zeros(local) for local, _ in matrix.sizes)
        self._vectors = [
            PETSc.Vec().createWithArray(array, size, comm=matrix.comm)
            for array, size in zip((self._right, self._left), matrix.sizes[::-1], strict=True)
        ]

    @classmethod
    def from_rows(cls, rows: scipy.sparse.csr_array, own_columns: int, comm: MPI.Comm) -> Self:
        """From this rank's rows, with global columns. Collective."""
        rows.sum_duplicates()
        rows.eliminate_zeros()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = ((rows.shape[0], None), (own_columns, None))
        return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

    def freeze(self) -> Self:
        """Promise that the entries stay, so that a diagonal or symmetric matrix can be faster."""
        self._is_symmetric, self._diagonal, self._uses_to_look = False, None, _USES_TO_LOOK
        self.version += 1
        return self

    def _look_for_structure(self) -> None:
        """Entries are compared one by one, as each pair of components may have its own unit."""
        comm, (rows, columns) = self.matrix.comm.tompi4py(), self.matrix.sizes
        if anywhere(comm, rows != columns):
            return
        ours, diagonal = self.matrix.getValuesCSR(), self.diagonal()
        if not anywhere(comm, np.count_nonzero(ours[2]) != np.count_nonzero(diagonal)):
            self._is_symmetric, self._diagonal = True, diagonal
            return
        transposed = self.matrix.transpose(PETSc.Mat())
        theirs = transposed.getValuesCSR()
        transposed.destroy()
        is_equal = all(map(np.array_equal, ours[:2], theirs[:2]))
        is_equal = is_equal and (np.abs(ours[2] - theirs[2]) <= 1e-14 * np.abs(ours[2])).all()
        self._is_symmetric = not anywhere(comm, not is_equal)

    def _count_use(self) -> None:
        self._uses_to_look -= 1
        if not self._uses_to_look:
            self._look_for_structure()

    def scale(self, rows: Array, columns: Array) -> None:
        self._left[:], self._right[:] = rows, columns
        self.matrix.diagonalScale(*reversed(self._vectors))

    def __call__(self, values: Array) -> Array:
        if self._uses_to_look:
            self._count_use()
        if self._diagonal is not None:
            return self._diagonal * values
        self._right[:] = values
        self.matrix.mult(*self._vectors)
        return self._left.copy()

    def transposed(self, values: Array) -> Array:
        if self._uses_to_look:
            self._count_use()
        if self._is_symmetric:
            return self(values)
        self._left[:] = values
        self.matrix.multTranspose(*reversed(self._vectors))
        return self._right.copy()

    def diagonal(self) -> Array:
        self.matrix.getDiagonal(self._vectors[1])
        return self._left.copy()

    def destroy(self) -> None:
        for item in (self.matrix, *self._vectors):
            item.destroy()
