"""Compiled forms and PETSc matrices that take and give arrays of the dofs a rank owns."""

from contextlib import ExitStack
from typing import Any, Literal, Self

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..errors import InputError, SolveError
from ..jit import compile_form
from ..model.data import data_in
from ..parallel import Array, anywhere
from .clock import Clock
from .symbolic import economical


def owned_size(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def assign(function: fem.Function, values: Array | float) -> None:
    """Set the owned dofs and update the ghosts. Collective."""
    function.x.array[: owned_size(function.function_space)] = values
    function.x.scatter_forward()


def with_ghosts(space: fem.FunctionSpace, rows: Array) -> Array:
    """Rows of owned dofs as rows of whole dof arrays. Collective."""
    if space.mesh.comm.size == 1:
        return rows
    function = fem.Function(space)
    result = np.empty((len(rows), function.x.array.size))
    for target, row in zip(result, rows, strict=True):
        assign(function, row)
        target[:] = function.x.array
    return result


class Operator:
    """A PETSc matrix that multiplies arrays. Each product is a new array."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self._is_symmetric = matrix, False
        self._diagonal: Array | None = None
        # The vectors wrap these arrays, which saves fetching them for each product.
        self._left, self._right = (np.zeros(local) for local, _ in matrix.sizes)
        self._vectors = [
            PETSc.Vec().createWithArray(array, size, comm=matrix.comm)
            for array, size in zip((self._right, self._left), matrix.sizes[::-1], strict=True)
        ]

    def freeze(self) -> Self:
        """Promise that the entries stay, so that a diagonal or symmetric matrix can be faster."""
        comm, (rows, columns) = self.matrix.comm.tompi4py(), self.matrix.sizes
        if not anywhere(comm, rows != columns):
            probe = 1 + np.random.default_rng(comm.rank).random(len(self._right))
            image, diagonal = self(probe), self.diagonal()
            asymmetry = np.abs(image - self.transposed(probe))
            self._is_symmetric = not anywhere(comm, (asymmetry > 1e-14 * np.abs(image)).any())
            if not anywhere(comm, (image != diagonal * probe).any()):
                self._diagonal = diagonal
        return self

    def __call__(self, values: Array) -> Array:
        if self._diagonal is not None:
            return self._diagonal * values
        self._right[:] = values
        self.matrix.mult(*self._vectors)
        return self._left.copy()

    def transposed(self, values: Array) -> Array:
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


class Assembler:
    """A form of any rank, compiled once and assembled at any time."""

    def __init__(self, form: ufl.Form, clock: Clock) -> None:
        self._form = compile_form(economical(form))
        self._clock, self._data = clock, data_in(form)
        self._spaces = [argument.ufl_function_space() for argument in form.arguments()]
        if len(self._spaces) == 1:
            dofmap = self._spaces[0].dofmap
            self._vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
            self._owned = self._vector.array[: owned_size(self._spaces[0])]

    def local(self, time: float) -> Array:
        """The owned entries of a linear form, or this rank's share of a functional."""
        self._clock.set(time, self._data)
        if not self._spaces:
            return np.array([fem.assemble_scalar(self._form)])
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, self._form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._owned.copy()

    def matrix_bytes(self) -> float:
        """Roughly what this rank needs for one matrix of a bilinear form, with its vectors."""
        pattern = fem.create_sparsity_pattern(self._form)
        pattern.finalize()
        rows, columns = (space.dofmap.index_map_bs for space in self._spaces)
        vectors = sum(owned_size(space) for space in self._spaces)
        return 12.0 * pattern.num_nonzeros * rows * columns + 20.0 * vectors + 10_000

    def operator(self, time: float, reuse: Operator | None = None) -> Operator:
        """The matrix of a bilinear form. The caller destroys it."""
        self._clock.set(time, self._data)
        if reuse is None:
            matrix = fem_petsc.create_matrix(self._form)
        else:
            matrix = reuse.matrix
            matrix.zeroEntries()
        fem_petsc.assemble_matrix(matrix, self._form)
        matrix.assemble()
        return reuse or Operator(matrix)


class Workspace(ExitStack):
    """Makes assemblers and matrices for one clock, and destroys what it is given when closed.

    Under MPI, PETSc objects must be destroyed in the same order on all ranks, which the garbage
    collector does not promise.
    """

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self.clock = clock

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> Literal[False]:
        # After an error on one rank alone, a collective destroy would wait for ever.
        if error is None or isinstance(error, InputError | SolveError):
            super().__exit__(None, None, None)
        return False

    def own[T](self, item: T) -> T:
        self.callback(item.destroy)  # type: ignore[attr-defined]
        return item

    def assembler(self, form: ufl.Form) -> Assembler | None:
        return None if form.empty() else Assembler(form, self.clock)

    def operator(self, form: ufl.Form) -> Operator:
        """The matrix of a form that does not change."""
        return self.own(Assembler(form, self.clock).operator(self.clock.grid[0])).freeze()
