"""A linear solver that picks its method, works without units, and trusts no answer unchecked."""

import numpy as np
from petsc4py import PETSc

from ..runtime.errors import InputError, SolveError
from ..runtime.parallel import Array, Indices, anywhere, largest, length
from .floating import Floating, find_floating
from .flow_blocks import Flow, read_flow
from .multifrontal.solver import Multifrontal
from .operator import Operator
from .petsc_solver import PetscSolver, SetUpError
from .scaling import equilibrate
from .solver_choice import INCOMPLETE, MULTIFRONTAL, Methods, Options

TIGHT = 1e-11
_ROUNDING = 1e-14
_MOST_ROUNDS = 12
_SINGULAR = "the matrix is singular; is a boundary condition missing?"


class _AttemptFailedError(Exception):
    pass


class LinearSolver:
    """Owns a matrix, and spoils its entries. Fill it and call `factor` whenever it has changed."""

    def __init__(self, matrix: PETSc.Mat, methods: Methods) -> None:
        self.operator, self.is_direct = Operator(matrix), False
        self.floating: list[Floating] = []
        self._methods, self._comm, self._components = methods, methods.comm, methods.components
        self._petsc = PetscSolver(matrix, methods)
        self._fronts: Multifrontal | None = None
        self._untried: list[Options] = []
        self._options: Options = {}
        self._needs_multigrid = False
        self._transpose: LinearSolver | None = None
        self._transposes_itself: bool | None = None

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, with those on the present transpose."""
        return self._petsc.iterations + (self._transpose.iterations if self._transpose else 0)

    def factor(self, fixed: Indices, flow: Flow | None = None) -> None:
        """Solutions will be zero at these owned dofs, whose equations are left out.

        `flow` is for a matrix that has lost those equations already.
        """
        operator, matrix = self.operator, self.operator.matrix
        self.floating = find_floating(operator, fixed, self._methods)
        self._fixed = np.concatenate([fixed, *(pressure.pin for pressure in self.floating)])
        saddle = None if self._methods.prefers_direct else self._methods.saddle
        if flow is None and saddle and saddle.is_flow:
            flow = read_flow(operator, self._fixed, saddle)
        self._petsc.flow = flow
        rows = (self._fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        matrix.zeroRowsColumns(rows, diag=0.0)
        scaling = equilibrate(operator, self._components)
        self._blocks = scaling.blocks
        self._rows, self._columns = (self._by_dof(f) for f in (scaling.rows, scaling.columns))
        matrix.zeroRowsColumns(rows, diag=1.0)

        self._probe = 1 + np.random.default_rng(self._comm.rank).random(matrix.getLocalSize()[0])
        image, diagonal = operator(self._probe), operator.diagonal()
        if anywhere(self._comm, not np.isfinite(image).all()):
            raise SolveError("the Jacobian contains NaN or infinity")
        asymmetry = np.abs(image - operator.transposed(self._probe))
        scale = np.where(diagonal == 0, 1.0, np.abs(diagonal)) + np.abs(image)
        self._symmetric = not anywhere(self._comm, (asymmetry > 1e-11 * scale).any())
        self._untried = self._methods.candidates(
            symmetric=self._symmetric,
            positive_diagonal=largest(self._comm, -diagonal) < 0,
            cellwise=self._methods.is_cellwise(matrix),
        )
        if INCOMPLETE in self._untried and self._needs_multigrid:
            self._untried.remove(INCOMPLETE)
        self._drop_transpose()
        self._next_method("")

    def solve(
        self,
        rhs: Array,
        *,
        transpose: bool = False,
        guess: Array | None = None,
        rtol: float = TIGHT,
    ) -> Array:
        """A new array. An iterative method reduces each component of the residual by `rtol`."""
        before, after = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        if self.floating:
            rhs, guess = rhs.copy(), None if guess is None or self.is_direct else guess.copy()
            for pressure in self.floating:
                pressure.balance(rhs)
                if guess is not None:
                    pressure.ground(guess)
        rhs = rhs * before
        rhs[self._fixed] = 0.0
        guess = None if guess is None or self.is_direct else guess / after
        solution = self._solve_scaled(rhs, transpose and not self._symmetric, guess, rtol)
        if not self.is_direct:
            solution[self._fixed] = 0.0
        if isinstance(after, np.ndarray) or after != 1:
            solution *= after
        for pressure in self.floating:
            pressure.centre(solution)
        return solution

    def noise(self, solution: Array, *, transpose: bool = False) -> Array:
        """How far rounding in the equations' terms moves each component of a solution."""
        components = self._components
        before, after = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        counts = np.maximum(components.sums(np.ones_like(solution)), 1) ** 0.5
        blocks = self._blocks.T if transpose else self._blocks
        terms = blocks @ (components.lengths(solution / after) / counts)
        errors = np.finfo(float).eps * (2 * self._probe - 3) * terms[components.labels] / before
        return components.lengths(self.solve(errors, transpose=transpose, rtol=1e-2))

    def destroy(self) -> None:
        self._drop_transpose()
        self._fronts = None
        self._petsc.destroy()
        self.operator.destroy()

    def _by_dof(self, factors: Array) -> Array | float:
        return factors[self._components.labels] if len(factors) > 1 else float(factors[0])

    def _solve_scaled(self, rhs: Array, transpose: bool, guess: Array | None, rtol: float) -> Array:
        while True:
            if transpose and not self._can_transpose():
                return self._transposed().solve(rhs, guess=guess, rtol=rtol)
            try:
                return self._attempt(rhs, transpose, guess, rtol)
            except _AttemptFailedError as failure:
                if anywhere(self._comm, not np.isfinite(rhs).all()):
                    raise SolveError(
                        "a linear solve met NaN or infinity in its right-hand side"
                    ) from None
                self._next_method(str(failure))

    def _attempt(self, rhs: Array, transpose: bool, guess: Array | None, rtol: float) -> Array:
        if self._fronts is not None:
            return self._fronts.solve(rhs, transpose)
        if not self.is_direct:
            return self._iterate(rhs, guess, rtol)
        solution, failure = self._petsc.solve(rhs, transpose)
        if failure:
            raise _AttemptFailedError(_SINGULAR)
        return solution

    def _iterate(self, rhs: Array, guess: Array | None, rtol: float) -> Array:
        """Krylov solves, until the true residual of every component is small."""
        components, blocks = self._components, self._blocks
        if self._options == INCOMPLETE and rtol > TIGHT:
            rtol *= 0.3  # for the same residual, it leaves more error than multigrid
        labels, count = components.labels, components.count
        start = np.zeros_like(rhs) if guess is None else guess
        start[self._fixed] = 0.0
        solution, residual = start.copy(), rhs if guess is None else rhs - self.operator(start)
        sizes = components.lengths(residual)
        goal = np.maximum(rtol * sizes, 0.1 * TIGHT * components.lengths(rhs))
        allowed, couplings = goal, blocks * (1 - np.eye(count))
        affects = np.linalg.matrix_power(np.eye(count) + (blocks > 0), count) > 0
        together = np.linalg.matrix_power(1.0 * (affects | affects.T), count) > 0
        for _ in range(_MOST_ROUNDS):
            if not np.isfinite(sizes).all():
                raise _AttemptFailedError("NaN or infinity")
            is_open = sizes > allowed
            if not is_open.any():
                return solution
            # Components that are not coupled may differ in size at will, so each gets size 1.
            norms = np.sqrt(together @ (sizes * is_open) ** 2)
            inverse = np.divide(is_open, norms, out=np.zeros(count), where=is_open)
            accuracy = max(float((allowed * inverse)[is_open].min()), 0.1 * rtol)
            change, failure = self._petsc.solve(residual * inverse[labels], False, accuracy)
            if failure:
                raise _AttemptFailedError(failure)
            solution += change * (norms * (affects @ is_open))[labels]
            residual = rhs - self.operator(solution)
            sizes = components.lengths(residual)
            allowed = np.maximum(goal, _ROUNDING * blocks @ components.lengths(solution))
            if count > 1:
                allowed = np.maximum(
                    allowed, rtol * couplings @ components.lengths(solution - start)
                )
        raise _AttemptFailedError("PETSc reports convergence, but the residual is not small")

    def _next_method(self, failure: str) -> None:
        while self._untried:
            self._needs_multigrid |= bool(failure) and self._options == INCOMPLETE
            options = self._options = self._untried.pop(0)
            try:
                self._set_up(options)
            except SetUpError as error:
                failure = str(error)
                if self._methods.overrides:
                    raise InputError(f"PETSc cannot use the options {options}: {failure}") from None
                continue
            failure = self._flaw(False)
            if not failure:
                return
        raise SolveError(f"the linear solve ({self._petsc}) failed: {failure}")

    def _set_up(self, options: Options) -> None:
        if options == MULTIFRONTAL:
            self._fronts = self._fronts or Multifrontal(self.operator.matrix, self._methods)
            self._fronts.factor(self._symmetric)
        else:
            self._fronts = None
            self._petsc.set_up(options)
        self.is_direct = options == MULTIFRONTAL or self._petsc.is_direct
        self._transposes_itself = None

    def _flaw(self, transpose: bool) -> str:
        """Why a known solution is not recovered. No method recovers its part in a null space."""
        product = self.operator.transposed if transpose else self.operator
        error = self._probe.copy()
        error[self._fixed] = 0.0
        size = length(self._comm, error)
        if self.is_direct:
            rtol, goal, rounds = 1e-8, 1e-8 * size, 2
        elif self._options == INCOMPLETE:  # trusted only if the error falls with the residual
            rtol, goal, rounds = TIGHT, 100 * TIGHT * size, 1
        else:  # an iteration stops at a residual, and leaves more error than a factorisation may
            rtol, goal, rounds = 1e-8, 1e-6 * size, _MOST_ROUNDS
        for attempt in range(rounds):
            try:
                error -= self._attempt(product(error), transpose, None, rtol)
            except _AttemptFailedError as failure:
                # What is left lies in the null space, so its image is rounding and has no solution.
                return _SINGULAR if attempt else str(failure)
            previous, size = size, length(self._comm, error)
            if size <= goal:
                return ""
            if attempt and not size < 0.5 * previous:
                break
        if self.is_direct and self._methods.overrides:
            return "the matrix is singular, or these PETSc options do not solve it exactly"
        return _SINGULAR

    def _can_transpose(self) -> bool:
        """Some packages lack a transposed solve, and do the plain one instead without a word."""
        if self._transposes_itself is None:
            try:
                self._transposes_itself = self.is_direct and not self._flaw(True)
            except PETSc.Error:
                self._transposes_itself = False
        return self._transposes_itself

    def _transposed(self) -> "LinearSolver":
        if self._transpose is None:
            matrix = self.operator.matrix.transpose(PETSc.Mat())
            self._transpose = LinearSolver(matrix, self._methods)
            self._transpose.factor(self._fixed, self._petsc.flow)
        return self._transpose

    def _drop_transpose(self) -> None:
        if self._transpose is not None:
            self._transpose.destroy()
        self._transpose = None
