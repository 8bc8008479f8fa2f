"""The reduced problem's second derivatives and its constraints' first, at the latest sweeps."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.gathered import Sparse
from ..assembly.step_matrices import MatrixStore
from ..controls.product import ProductSet
from ..controls.vector import ControlVector
from ..marching.linearised import LinearisedEquation
from ..marching.state_equation import StateEquation
from ..marching.sweeps import Slopes, Trajectory
from ..optimize.interior.protocol import Stiffness
from ..runtime.parallel import Array
from .constraint import LinearisedConstraint
from .constraints import Constraints
from .observation import Block, Observation, Spring
from .preconditioner import Preconditioner
from .small_model.model import SmallModel, blocks_of


class LinearisedProblem:
    """`state()` and `multipliers()` give the point. All methods are collective."""

    def __init__(
        self,
        equation: StateEquation,
        observations: Sequence[Observation],
        constraints: Constraints,
        controls: ControlVector,
        state: Callable[[], Trajectory],
        multipliers: Callable[[], Any],
        store: MatrixStore,
    ) -> None:
        self._equation, self._constraints, self._controls = equation, constraints, controls
        self._state, self._memory = state, store.memory
        self._linear = LinearisedEquation(equation, state, store)
        self._terms = [term.linearised(state, store) for term in observations]

        def own(index: int) -> Callable[[], Array]:
            return lambda: constraints.split(multipliers())[index]

        self._parts = [
            LinearisedConstraint(part, state, own(index), store)
            for index, part in enumerate(constraints.parts)
        ]

    def hessian(
        self, direction: Array, share: float, stiffness: Array | None
    ) -> tuple[Array, Array]:
        """With a stiffness, as `ConstrainedObjective.stiffened`. Without, of the plain cost."""
        tangent, result = self._tangent(direction, share), self._controls.collector()
        slopes, changes = [term.bent(tangent) for term in self._terms], np.empty(0)
        if stiffness is not None:
            changes = self._changes(tangent)
            slopes += [part.bent(tangent) for part in self._parts]
            slopes += self._pulls(stiffness * changes)
        self._linear.second_adjoint(tangent, slopes, share, result)
        return result.flat, changes

    def push(self, direction: Array) -> Array:
        return self._changes(self._tangent(direction, 0.0))

    def pull(self, forces: Array) -> Array:
        result = self._controls.collector()
        self._linear.second_adjoint(None, self._pulls(forces), 0.0, result)
        return result.flat

    def preconditioner(self, stiffness: Stiffness, sums: Sparse) -> Preconditioner | None:
        by_constraint = self._constraints.split(stiffness.constraints)

        def pieces(step: int, at_node: bool) -> Iterator[Block | Spring]:
            for term in self._terms:
                yield from term.pieces(step, at_node)
            for part, rows in zip(self._parts, by_constraint, strict=True):
                yield from part.springs(rows, step, at_node)

        own = [
            (factor * float(part.metric.weights[0]), Block(index, index, operator))
            for index, part in enumerate(self._controls.parts, 1)
            for factor, operator in part.own_cost
        ]
        found = self._preconditioner
        return (
            found if found.update(pieces, own, stiffness.diagonal, sums, stiffness.sums) else None
        )

    def model(self, admissible: ProductSet, varies: bool) -> SmallModel | None:
        """None if the cost couples two of its unknowns."""
        ends = [(0, False), (self._equation.clock.steps - 1, True)]
        if any(b.row != b.column for at in ends for b in blocks_of(self._terms, *at)):
            return None
        self._linear.forget()
        parts = self._equation, self._linear, self._terms, self._controls
        return SmallModel(*parts, admissible, varies)

    def forget(self) -> None:
        self.__dict__.pop("_preconditioner", None)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        self._linear.forget()
        return Preconditioner(self._equation, self._linear, self._controls, self._memory)

    def _tangent(self, direction: Array, share: float) -> Trajectory:
        return self._linear.tangent(self._controls.by_step(direction), share, self._state().nodes)

    def _changes(self, tangent: Trajectory) -> Array:
        return self._constraints.joined([part.push(tangent) for part in self._parts])

    def _pulls(self, forces: Array) -> list[Slopes]:
        pieces = self._constraints.split(forces)
        return [part.pull(rows) for part, rows in zip(self._parts, pieces, strict=True)]
