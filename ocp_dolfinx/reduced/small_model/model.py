"""The optimisers' `Model`: Galerkin's projection of the problem, linearised at the last sweeps."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...algebra.operator import Operator
from ...controls.product import ProductSet
from ...controls.vector import ControlVector
from ...marching.linearised import LinearisedEquation
from ...marching.state_equation import StateEquation
from ...marching.time_loop import StepNumbers
from ...optimize.protocol import Answer, Point
from ...runtime.errors import SolveError
from ...runtime.parallel import Array, agreed, total
from ...runtime.scratch import empty
from ..observation import Bending, Block
from .basis import Basis
from .coupling import Coupling
from .dynamics import Dynamics, Probe, stretch

_SAMPLES = 6  # the times at which matrices that vary are taken


class SmallModel:
    """`terms` are those of the cost. If any matrix `varies`, a few steps' stand for all.

    All methods are collective.
    """

    def __init__(
        self,
        equation: StateEquation,
        linear: LinearisedEquation,
        terms: Sequence[Bending],
        controls: ControlVector,
        admissible: ProductSet,
        varies: bool,
    ) -> None:
        self._equation, self._linear, self._terms = equation, linear, terms
        self._march, self._clock = equation.sweeps.march, equation.clock
        self._metric, self._comm = admissible.metric, admissible.metric.comm
        masses = np.abs(self._march.inertia[0].diagonal()) * linear.is_free
        self._basis = Basis(equation.solver.methods.components, masses, self._clock.lengths)
        parts = zip(
            controls.parts, filter(None, equation.form.matrices[1:]), admissible.parts, strict=True
        )
        self._couplings = [Coupling(*each) for each in parts]
        self._groups = self._grouped(_SAMPLES if varies else 1)
        self._gauges = [term.gauge() for term in terms if term.gauge]

    @property
    def shape(self) -> tuple[int, int]:
        return self._clock.steps, self._basis.size

    def learn(self) -> None:
        basis, stretches = self._basis, []
        basis.learn(self._equation.stages, self._equation.adjoints)
        if not basis.size:
            raise SolveError("the adjoint vanishes, so there is nothing to build a model from")
        for coupling in self._couplings:
            coupling.extend(basis.vectors)
        inertia = [basis.projected([mass]) for mass in self._march.inertia]
        for sample, by_numbers in self._groups.items():
            jacobian = basis.projected(self._linear.by_state(sample))
            weight = basis.projected(self._by_state(sample, False))
            weight = _convex(weight - basis.projected(self._linear.bending(sample)))
            for numbers, steps in by_numbers.items():
                scaled = self._clock.lengths[steps[0]] * weight
                stretches.append(stretch(np.array(steps), numbers, inertia, jacobian, scaled))
        probes = [
            Probe(np.array([matrix(vector) for vector in basis.vectors]), weights, shares)
            for matrix, weights, shares in self._gauges
        ]
        final = _convex(basis.projected(self._by_state(self._clock.steps - 1, True)))
        self._dynamics = Dynamics(self._comm, stretches, final, probes)

    def bend(self, loads: Array) -> Array:
        return agreed(self._comm, self._dynamics.bend(loads))

    def pair(self, forces: Array, loads: Array) -> float:
        return agreed(self._comm, float(np.vdot(forces, loads)))

    def answer(self, point: Point, forces: Array, curvature: float, end: Array | None) -> Answer:
        end = empty(self._metric.size) if end is None else end
        loads, squared = np.zeros(self.shape), 0.0
        pieces = map(self._metric.split, (point.control, point.derivative, end))
        for coupling, *rows in zip(self._couplings, *pieces, strict=True):
            share, square = coupling.answer(forces, curvature, *rows)
            loads, squared = loads + share, squared + square
        sums = total(self._comm, np.append(loads, squared))
        return Answer(sums[:-1].reshape(self.shape), float(sums[-1]), end)

    def compliance(self, forces: Array) -> Array:
        shares = (coupling.compliance(forces) for coupling in self._couplings)
        return total(self._comm, sum(shares, np.zeros(self.shape)))

    def _grouped(self, samples: int) -> dict[int, dict[StepNumbers, list[int]]]:
        """The steps, by the one whose matrices stand for theirs, and by the scheme's numbers."""
        groups: dict[int, dict[StepNumbers, list[int]]] = {}
        for steps in np.array_split(np.arange(self._clock.steps), min(samples, self._clock.steps)):
            by_numbers = groups[int(steps[len(steps) // 2])] = defaultdict(list)
            for step in steps.tolist():
                by_numbers[self._march.steps[step]].append(step)
        return groups

    def _by_state(self, step: int, at_node: bool) -> list[Operator]:
        return [b.operator for b in blocks_of(self._terms, step, at_node) if b.row == b.column == 0]


def blocks_of(terms: Sequence[Bending], step: int, at_node: bool) -> list[Block]:
    return [b for term in terms for b in term.pieces(step, at_node) if isinstance(b, Block)]


def _convex(weight: Array) -> Array:
    """Without the directions that curve down, whatever the units of its rows."""
    if not weight.any():
        return weight
    roots = np.abs(np.diagonal(weight)) ** 0.5
    scales = np.outer(*[np.where(roots > 0, roots, 1.0)] * 2)
    values, vectors = np.linalg.eigh(np.nan_to_num(weight / scales))
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * scales
