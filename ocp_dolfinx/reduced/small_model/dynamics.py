"""The linearised equation and cost on the basis: a recurrence of small dense matrices.

With the time loop's numbers, a step takes the carried vectors z and a load b to the stage Y and the
next z. `Dynamics.bend` is the Hessian of the cost as a function of the loads.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...algebra.gathered import Sparse
from ...marching.time_loop import StepNumbers
from ...runtime.errors import SolveError
from ...runtime.parallel import Array, Indices, total


class Stretch(NamedTuple):
    """Steps that share their matrices. Each acts on rows from the right.

    `stage` and `onward` take z and b, side by side, to Y and to the next z. `weight` is the cost's
    second derivative by Y, times the step's length.
    """

    steps: Indices
    stage: Array
    onward: Array
    weight: Array


class Probe(NamedTuple):
    """A `Gauge`, with this rank's readings of the basis in place of its matrix."""

    readings: Array
    weights: Array
    shares: Sparse | None


def stretch(
    steps: Indices, numbers: StepNumbers, inertia: Sequence[Array], jacobian: Array, weight: Array
) -> Stretch:
    matrix = jacobian + sum(rate * mass for rate, mass in zip(numbers.rates, inertia, strict=True))
    past = sum(np.kron(row, mass) for row, mass in zip(numbers.histories, inertia, strict=True))
    identity, update = np.eye(len(matrix)), np.array(numbers.update)
    rows = 1 / np.abs(np.diagonal(matrix))[:, None]
    try:
        stage = np.linalg.solve(rows * matrix, rows * np.hstack([past, identity]))
    except np.linalg.LinAlgError:
        raise SolveError("a step of the model is singular") from None
    onward = np.kron(update[:, -1:], stage)
    onward[:, : len(onward)] += np.kron(update[:, :-1], identity)
    return Stretch(steps, stage.T.copy(), onward.T.copy(), weight)


class Dynamics:
    """`final` is the cost's second derivative by the last state."""

    def __init__(
        self, comm: MPI.Comm, stretches: Sequence[Stretch], final: Array, probes: Iterable[Probe]
    ) -> None:
        self._comm, self._stretches, self._final, self._probes = comm, stretches, final, [*probes]
        self._carried = stretches[0].onward.shape[1]
        by_step = {
            int(step): part.onward[: self._carried] for part in stretches for step in part.steps
        }
        self._transitions = [by_step[step] for step in range(len(by_step))]

    def bend(self, loads: Array) -> Array:
        """Collective."""
        (count, size), carried = loads.shape, self._carried
        nodes, stages = np.zeros((count + 1, carried)), np.empty_like(loads)
        for part in self._stretches:
            nodes[part.steps + 1] = loads[part.steps] @ part.onward[carried:]
        for old, new, transition in zip(nodes, nodes[1:], self._transitions, strict=False):
            new += old.dot(transition)
        inputs = np.hstack([nodes[:-1], loads])
        for part in self._stretches:
            stages[part.steps] = inputs[part.steps] @ part.stage

        at_stages, at_ends = self._sensed(stages, nodes[1:, :size])
        at_ends[-1] += nodes[-1, :size] @ self._final
        for part in self._stretches:
            slopes = at_stages[part.steps] + stages[part.steps] @ part.weight
            inputs[part.steps] = slopes @ part.stage.T
        nodes[:-1], nodes[-1] = inputs[:, :carried], 0.0
        nodes[1:, :size] += at_ends
        backwards = nodes[::-1]
        for new, old, transition in zip(
            backwards, backwards[1:], reversed(self._transitions), strict=False
        ):
            old += transition.dot(new)
        result = inputs[:, carried:].copy()
        for part in self._stretches:
            result[part.steps] += nodes[part.steps + 1] @ part.onward[carried:].T
        return result

    def _sensed(self, stages: Array, ends: Array) -> Array:
        slopes = np.zeros((2, *stages.shape))
        for readings, weights, shares in self._probes:
            if shares is None:
                slopes[0] += (stages @ readings * weights) @ readings.T
            else:
                slopes[1] += shares.T @ (shares @ (ends @ readings) * weights) @ readings.T
        return total(self._comm, slopes) if self._probes else slopes
