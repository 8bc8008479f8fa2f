"""The one time loop, and its exact transpose.

Step i solves  sum over k of M_k (rate_k Y - history_k . z) + F(Y, u, t) = 0  for the stage Y, and
hands on z <- carry z + gain Y. The scheme gives the numbers. There is no M_k in a stationary
problem, a mass matrix in a parabolic one, and with second order in time maybe damping too.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.operator import Operator
from ..assembly.clock import Clock
from ..model.schemes import Scheme, StepRule
from ..runtime.errors import SolveError
from ..runtime.parallel import Array

# Takes a step's index and what its neighbours add to its right-hand side, which it may overwrite.
type Stage = Callable[[int, Array | None], Array]
type StepHook = Callable[[str, int, int], None]
type Rows = tuple[tuple[float, ...], ...]


class StepNumbers(NamedTuple):
    """A rate and a history for each M_k. A row of `update` has `carry` and then `gain`."""

    rates: tuple[float, ...]
    histories: Rows
    update: Rows


class March:
    """`inertia` has the mass matrix, and then any damping matrix. `order` is that in time."""

    def __init__(
        self,
        clock: Clock,
        scheme: Scheme,
        order: int,
        inertia: Sequence[Operator],
        on_step: StepHook,
    ) -> None:
        self._clock, self.inertia, self._on_step = clock, inertia, on_step
        distinct: dict[StepNumbers, StepNumbers] = {}
        rules = (scheme.rule(clock.lengths, step) for step in range(clock.steps))
        steps = (_step(rule, order, len(inertia)) for rule in rules)
        self.steps = [distinct.setdefault(step, step) for step in steps]
        self._copies = len(self.steps[0].update) // order
        # Whether an error in a value that no equation corrects is handed on for ever.
        self.rings = any(any(step.update[0][:-1]) for step in distinct)

    def rates(self, step: int) -> tuple[float, ...]:
        return self.steps[step].rates

    def node_shares(self, step: int) -> tuple[float, float]:
        """How much the state at a step's end has of that at its start, and of the stage."""
        row = self.steps[step].update[0]
        return row[0], row[-1]

    def forward(
        self, name: str, starts: Sequence[Array | None], stage: Stage
    ) -> Iterator[Array | None]:
        """March from the initial state and velocity, and yield the state at each node."""
        carried = self._carried(starts)
        yield carried[0]
        for index, step in enumerate(self.steps):
            pasts = (_combine(history, carried) for history in step.histories)
            terms = [
                matrix(x) for matrix, x in zip(self.inertia, pasts, strict=True) if x is not None
            ]
            value = self._solve(name, stage, index, _combine([1.0] * len(terms), terms))
            carried = [_combine(row, [*carried, value]) for row in step.update]
            yield carried[0]

    def backward(
        self, name: str, at_node: Callable[[int], Array | None], stage: Stage
    ) -> list[Array | None]:
        """`at_node` is the cost's derivative by a node's state. Returns those by the starts."""
        sensitivities: list[Array | None] = [None] * len(self.steps[0].update)
        for index in reversed(range(len(self.steps))):
            step, length = self.steps[index], float(self._clock.lengths[index])
            if (source := at_node(index + 1)) is not None:
                sensitivities[0] = _combine([1.0, 1.0], [sensitivities[0], source])
            *carries, gain = zip(*step.update, strict=True)
            pushed = _combine([g / length for g in gain], sensitivities, is_new=True)
            adjoint = self._solve(name, stage, index, pushed)
            pulled = [*sensitivities, *(matrix.transposed(adjoint) for matrix in self.inertia)]
            sensitivities = [
                _combine([*carry, *(length * history[k] for history in step.histories)], pulled)
                for k, carry in enumerate(carries)
            ]
        sensitivities[0] = _combine([1.0, 1.0], [sensitivities[0], at_node(0)])
        groups = range(0, len(sensitivities), self._copies)
        return [_combine([1.0] * self._copies, sensitivities[k : k + self._copies]) for k in groups]

    def nodes(self, starts: Sequence[Array | None], stages: Array) -> Iterator[Array | None]:
        """The state at each node again, from known stages."""
        carried = self._carried(starts)
        yield carried[0]
        for step, value in zip(self.steps, stages, strict=True):
            carried = [_combine(row, [*carried, value]) for row in step.update]
            yield carried[0]

    def stages_through(self, nodes: Array) -> Array:
        """The stages that lead through given values at the nodes."""
        carried = self._carried([nodes[0]] * (len(self.steps[0].update) // self._copies))
        stages = np.empty_like(nodes[1:])
        for step, stage, node in zip(self.steps, stages, nodes[1:], strict=True):
            *carry, gain = step.update[0]
            stage[:] = _combine([1 / gain, *(-c / gain for c in carry)], [node, *carried])
            carried = [_combine(row, [*carried, stage]) for row in step.update]
        return stages

    def _carried(self, starts: Sequence[Array | None]) -> list[Array | None]:
        return [start for start in starts for _ in range(self._copies)]

    def _solve(self, name: str, stage: Stage, step: int, carried: Array | None) -> Array:
        clock = self._clock
        self._on_step(name, step, clock.steps)
        try:
            return stage(step, carried)
        except SolveError as error:
            where = f" at step {step + 1} (t = {clock.grid[step + 1]:g})" if self.inertia else ""
            raise SolveError(f"{name} equation{where}: {error}") from None


def _step(rule: StepRule, order: int, matrices: int) -> StepNumbers:
    rate, history, carry, gain = rule.rate, *(np.array(part, float) for part in rule[1:])
    rates, histories, update = [rate], [history], np.column_stack([carry, gain])
    if order == 2:  # the scheme's derivative V of y, and then the same derivative of V
        rates, histories = (
            [rate**2, rate],
            [np.r_[rate * history, history], np.r_[history, 0 * history]],
        )
        carry = np.block([[carry, 0 * carry], [-np.outer(gain, history), carry]])
        update = np.column_stack([carry, np.r_[gain, rate * gain]])
    rows = (tuple(tuple(row.tolist()) for row in part) for part in (histories[:matrices], update))
    return StepNumbers(tuple(map(float, rates[:matrices])), *rows)


def _combine(
    factors: Sequence[float], vectors: Sequence[Array | None], is_new: bool = False
) -> Array | None:
    """None stands for zero. Unless it `is_new`, the result may be one of the vectors."""
    result, is_own = None, False
    for factor, vector in zip(factors, vectors, strict=True):
        if not factor or vector is None:
            continue
        term = vector if factor == 1 else factor * vector
        if result is None:
            result, is_own = term, factor != 1
        elif is_own:
            result += term
        else:
            result, is_own = result + term, True
    return result.copy() if is_new and not is_own and result is not None else result
