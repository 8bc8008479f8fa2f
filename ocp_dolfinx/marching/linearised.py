"""The derivatives of the state and of the adjoint in a direction of the controls."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..algebra.operator import Operator
from ..assembly.equation_form import Linearisation
from ..assembly.split_form import ByUnknown
from ..assembly.step_matrices import MatrixStore
from ..runtime.parallel import Array
from .newton import Accuracy
from .state_equation import StateEquation, negated
from .step_solver import Varying
from .sweeps import Collector, Controls, Slopes, Trajectory


class LinearisedEquation:
    """At the trajectory that `state()` gives, and at the equation's latest adjoints."""

    def __init__(
        self, equation: StateEquation, state: Callable[[], Trajectory], store: MatrixStore
    ) -> None:
        def controls(step: int) -> ByUnknown:
            return state().controls(step)

        self._equation, self._solver = equation, equation.solver
        self._residual = Linearisation(
            equation.form,
            lambda step: state().at_stage(step),
            lambda i: equation.adjoints[i],
            store,
        )
        self._boundary = [part.linearised(controls, store) for part in equation.boundary.controlled]
        self._starts = {
            k: p.linearised(controls, store) for k, p in equation.controlled_starts.items()
        }
        self._tangents = np.empty_like(equation.stages)
        self._zeros = self._latest = np.zeros(self._tangents.shape[1])

    def tangent(self, directions: Controls, share: float, nodes: Collection[int]) -> Trajectory:
        def stage(step: int, inertia: Array | None) -> Array:
            change = directions(step)
            source, rhs = (
                self._residual.push(step, change),
                self._zeros if inertia is None else inertia,
            )
            rhs = rhs if source is None else np.subtract(rhs, source, out=source)
            boundary = self._equation.boundary.filled(None, self._boundary, step, change)
            self._tangents[step] = self._solve(step, rhs, share, boundary, False)
            return self._tangents[step]

        starts: list[Array | None] = [None] * self._equation.order
        for index, part in self._starts.items():
            starts[index] = part.values(0, directions(0))
        self._latest, trajectory = self._zeros, Trajectory(self._tangents, {}, directions)
        return self._equation.sweeps.forward("tangent", starts, stage, trajectory, nodes)

    def second_adjoint(
        self,
        tangent: Trajectory | None,
        slopes: Sequence[Slopes],
        share: float,
        collector: Collector,
    ) -> None:
        """`slopes` are the changes of the cost's, to which those of the equation's are added.

        Without a tangent, this is the plain transpose of `tangent`.
        """

        def solve(step: int, rhs: Array) -> tuple[Array, list[ByUnknown]]:
            adjoint = self._solve(step, rhs, share, None, True)
            pulls = [negated(self._residual.pulls(step, adjoint))]
            if self._boundary:
                left = rhs - self._solver.apply(step, adjoint, self._varying(step, True), True)
                for part in self._boundary:
                    pulls += part.pulls(step, tangent and tangent.controls(step), left[part.dofs])
            return adjoint, pulls

        if tangent is not None and self._equation.form.rest is not None:
            second = self._residual.second
            slopes = [*slopes, Slopes(lambda i: negated(second.times(i, tangent.at_stage(i))))]
        self._latest = self._zeros
        by_start = self._equation.sweeps.backward("second adjoint", slopes, solve, collector)
        for index, part in self._starts.items():
            sensitivity = by_start[index]
            sensitivity = self._zeros if sensitivity is None else sensitivity
            for pulls in part.pulls(0, tangent and tangent.controls(0), sensitivity):
                collector.once(pulls)

    @property
    def is_free(self) -> Array:
        """1 at the dofs that have an equation, and 0 at those that are given or pinned."""
        return self._row_factors[0]

    def by_state(self, step: int) -> list[Operator]:
        """They add up to the residual's derivative by the state, until another step's is taken."""
        return self._residual.by_state.operators(step)

    def bending(self, step: int) -> list[Operator]:
        """Likewise its second derivative, tested with the adjoint."""
        return self._residual.second.blocks[0, 0].operators(step)

    def terms(self, step: int) -> Iterator[tuple[float, Array, int, Operator | None]]:
        """A step's Jacobian: a factor, one for each row, the unknown, and a matrix or None."""
        is_free, is_fixed, *controlled = self._row_factors
        yield 1.0, is_fixed, 0, None
        march = self._equation.sweeps.march
        for rate, operator in zip(march.rates(step), march.inertia, strict=True):
            yield rate, is_free, 0, operator
        parts = zip(
            (is_free, *controlled),
            (self._residual, *(p.linear for p in self._boundary)),
            strict=True,
        )
        for rows, linear in parts:
            for unknown, matrix in enumerate(linear.by_unknown):
                for operator in matrix.operators(step):
                    yield 1.0, rows, unknown, operator

    def forget(self) -> None:
        self.__dict__.pop("_row_factors", None)

    @cached_property
    def _row_factors(self) -> list[Array]:
        is_free = np.ones_like(self._zeros)
        for dofs in (self._solver.fixed, *(pressure.pin for pressure in self._solver.floating)):
            is_free[dofs] = 0.0
        return [is_free, 1 - is_free, *(-part.row_factors() for part in self._boundary)]

    def _varying(self, step: int, transpose: bool) -> Varying | None:
        if not self._equation.varies:
            return None
        jacobian = self._residual.by_state.varying(step)
        return Varying(jacobian.transposed if transpose else jacobian, lambda _: jacobian)

    def _solve(
        self, step: int, rhs: Array, share: float, boundary: Array | None, transpose: bool
    ) -> Array:
        guess = None if self._solver.is_direct(step) else self._latest.copy()
        self._latest = self._solver.solve(
            step,
            rhs,
            guess,
            Accuracy(share),
            boundary=boundary,
            varying=self._varying(step, transpose),
            transpose=transpose,
        )
        return self._latest
