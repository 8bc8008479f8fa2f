"""The two blocks of a preconditioner for a flow's matrix [[A, G], [B, 0]].

A gets a multigrid cycle for each component, whose first coarse level has degree 1. With D the
diagonal of the velocity's mass matrix and L = B D⁻¹ G, the inverse of B A⁻¹ G is taken as

    W⁻¹ + s L⁻¹ + L⁻¹ B D⁻¹ N D⁻¹ G L⁻¹.

The terms are for viscosity, inertia and convection. W is a weighted mass matrix of the pressure,
s D the part of A that is a mass matrix, and N its skew part. The first two are Cahouet and
Chabard's, and the last is a least-squares commutator. All coefficients are read from the matrix, so
its units, signs and transposition need no care.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..runtime.parallel import Array, Indices, anywhere, total
from .operator import Operator, rows_of
from .saddle import Saddle

# W's diagonal over that of B diag(A)⁻¹ G. Counts hardly change between 1 and 2.5.
_SCHUR_DIAGONAL = 1.5


class Flow(NamedTuple):
    """What a matrix no longer tells once its fixed rows are gone. It holds for the transpose too.

    `inertia` is the share of A's diagonal that is a mass matrix's.
    """

    saddle: Saddle
    is_free: np.ndarray
    inertia: float


def read_flow(operator: Operator, fixed: Indices, saddle: Saddle) -> Flow:
    """Viscosity does nothing to a constant velocity, and convection nothing on average."""
    diagonal, shares = operator.diagonal(), []
    for dofs in saddle.vector_dofs.T:
        constant = np.zeros_like(diagonal)
        constant[dofs] = 1.0
        whole, trace = total(saddle.comm, [operator(constant)[dofs].sum(), diagonal[dofs].sum()])
        shares.append(whole / trace if trace else 0.0)
    inertia = np.mean(shares) * total(saddle.comm, saddle.node_masses.sum())
    is_free = np.ones(len(diagonal), bool)
    is_free[fixed] = False
    return Flow(saddle, is_free, float(np.clip(inertia, 0, 1)))


def complete_split(split: PETSc.PC, flow: Flow) -> None:
    """Give a Schur field split that has been set up the solvers of its blocks. Collective."""
    velocity, pressure = split.getFieldSplitSubKSP()
    momentum = _without_couplings(velocity.getOperators()[0], flow.saddle)
    velocity.setOperators(momentum.matrix)
    if velocity.getPC().getType() == "mg":
        interpolation = _interpolation(flow)
        velocity.getPC().setMGInterpolation(1, interpolation.matrix)
        interpolation.destroy()
    pressure.getPC().setPythonContext(_SchurInverse(pressure, momentum, flow))


def _without_couplings(block: PETSc.Mat, saddle: Saddle) -> Operator:
    """Leaves out what couples the components, and with it two thirds of a cycle's work."""
    rows, width = rows_of(block), saddle.vector.num_sub_spaces
    components = (np.arange(rows.shape[0]) % width).astype(np.int8)
    rows.data[np.repeat(components, np.diff(rows.indptr)) != rows.indices % width] = 0.0
    momentum = Operator.from_rows(rows, rows.shape[0], saddle.comm)
    momentum.matrix.setBlockSize(width)
    return momentum


def _interpolation(flow: Flow) -> Operator:
    """From degree 1. A fixed vertex reaches its own node only, and so stays apart."""
    saddle, is_free = flow.saddle, flow.is_free[flow.saddle.vector_dofs.ravel()]
    rows, own_columns = saddle.from_vertices
    at_vertices = rows.copy()
    at_vertices.data[~np.isclose(rows.data, 1.0)] = 0.0
    spread, inject = (Operator.from_rows(r, own_columns, saddle.comm) for r in (rows, at_vertices))
    at_walls = np.sign(inject.transposed(1.0 * ~is_free))
    spread.scale(1.0 * is_free, 1 - at_walls)
    inject.scale(1.0 * ~is_free, at_walls)
    both = rows_of(spread.matrix) + rows_of(inject.matrix)
    spread.destroy()
    inject.destroy()
    result = Operator.from_rows(both, own_columns, saddle.comm)
    result.matrix.setBlockSize(saddle.vector.num_sub_spaces)
    return result


class _Inverse:
    """A linear approximation of a matrix's inverse, by the PETSc options under a prefix."""

    def __init__(self, rows: scipy.sparse.csr_array, saddle: Saddle, prefix: str) -> None:
        self._operator = Operator.from_rows(rows, rows.shape[0], saddle.comm)
        self._solution, self._rhs = self._operator.matrix.createVecs()
        self._ksp = PETSc.KSP().create(saddle.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._operator.matrix)
        self._ksp.setFromOptions()

    def __call__(self, rhs: Array) -> Array:
        self._rhs.array_w[:] = rhs
        self._ksp.solve(self._rhs, self._solution)
        return self._solution.array_r.copy()

    def destroy(self) -> None:
        for item in (self._ksp, self._operator, self._solution, self._rhs):
            item.destroy()


class _SchurInverse:
    """The context of a Python preconditioner, which PETSc calls. It owns `momentum`."""

    def __init__(self, solver: PETSc.KSP, momentum: Operator, flow: Flow) -> None:
        saddle, prefix = flow.saddle, solver.getOptionsPrefix()
        self._comm, self._momentum, self._inertia = saddle.comm, momentum, flow.inertia
        self._is_fixed = ~flow.is_free[saddle.scalar_dofs]
        self._is_pinned = total(self._comm, self._is_fixed.sum()) == 1

        complement, by_diagonal = solver.getOperators()
        self._gradient, self._divergence = (
            Operator.from_rows(rows_of(block), block.getLocalSize()[1], self._comm)
            for block in complement.getSchurComplementSubMatrices()[2:4]
        )
        self._weights = _inverse_masses(momentum, flow)
        self._gradient.scale(self._weights, np.ones(len(self._is_fixed)))  # D⁻¹ G from here on
        self._sign, laplacian = self._positive_laplacian()
        self._laplacian = _Inverse(laplacian, saddle, prefix + "laplacian_")

        self._mass = _Inverse(saddle.scalar_mass, saddle, prefix + "mass_")
        vector = by_diagonal.getDiagonal()
        diagonal = np.abs(vector.array_r) * ~self._is_fixed
        vector.destroy()
        mean = total(self._comm, diagonal.sum()) / laplacian.shape[1]
        diagonal[diagonal == 0] = mean or 1.0
        self._roots = np.sqrt((1 - flow.inertia) / (_SCHUR_DIAGONAL * diagonal))

        skew = self._skew(np.random.default_rng(self._comm.rank).random(len(self._weights)))
        self._convects = anywhere(
            self._comm, (np.abs(skew) > 1e-11 * np.abs(momentum.diagonal())).any()
        )

    @np.errstate(over="ignore", invalid="ignore")  # the Krylov method reports a divergence
    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        residual = rhs.array_r * ~self._is_fixed
        potential = self._laplacian(residual)
        result = self._viscous(residual) + self._inertia * potential
        if self._convects:
            carried = self._weights * self._skew(self._gradient(potential))
            result += self._sign * self._laplacian(self._divergence(carried))
        solution.array_w[:] = np.where(self._is_fixed, rhs.array_r, -self._sign * result)

    def destroy(self, _: PETSc.PC) -> None:
        for item in (self._momentum, self._gradient, self._divergence, self._laplacian, self._mass):
            item.destroy()

    def _viscous(self, residual: Array) -> Array:
        """A pin would leave one tiny eigenvalue, so this solves without it and then shifts."""
        if not self._is_pinned:
            return self._roots * self._mass(self._roots * residual)
        balanced = residual - self._is_fixed * total(self._comm, residual.sum())
        result = self._roots * self._mass(self._roots * balanced)
        return result - total(self._comm, result[self._is_fixed].sum())

    def _skew(self, velocity: Array) -> Array:
        return (self._momentum(velocity) - self._momentum.transposed(velocity)) / 2

    def _positive_laplacian(self) -> tuple[float, scipy.sparse.csr_array]:
        """L's sign, and this rank's rows of L without it. Empty rows get the mean diagonal."""
        product = Operator(self._divergence.matrix.matMult(self._gradient.matrix))
        rows, diagonal = rows_of(product.matrix), product.diagonal()
        start, empty = product.matrix.getOwnershipRange()[0], np.flatnonzero(diagonal == 0)
        product.destroy()
        mean = float(total(self._comm, diagonal.sum())) / rows.shape[1] or 1.0
        filled = scipy.sparse.csr_array(
            (np.full(len(empty), mean), (empty, start + empty)), rows.shape
        )
        return np.sign(mean), np.sign(mean) * (rows + filled)


def _inverse_masses(momentum: Operator, flow: Flow) -> Array:
    """D⁻¹, scaled so that each component of D has the trace of A's. It is zero where fixed."""
    saddle, is_free = flow.saddle, flow.is_free[flow.saddle.vector_dofs]
    masses = saddle.node_masses[:, None] * is_free
    traces = total(saddle.comm, (momentum.diagonal().reshape(is_free.shape) * is_free).sum(axis=0))
    volumes, scaled = total(saddle.comm, masses.sum(axis=0)), traces * masses
    return np.divide(volumes, scaled, out=np.zeros_like(scaled), where=scaled != 0).ravel()
