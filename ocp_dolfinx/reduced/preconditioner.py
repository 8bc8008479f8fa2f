"""An inverse of the reduced Hessian that is exact within each time step.

Each step's state, controls and adjoint are solved for together, in one sweep backward and one
forward. That is Riccati's recursion without the quadratic part of the cost to go, and so symmetric
and positive. It is exact for a stationary problem, and in time it is best where the Hessian is
worst: for small weights and stiff constraints. The equation's second derivatives are left out.

In time, a control that is the same in all steps gets the inverse of its own cost alone.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from operator import add

import numpy as np
import scipy.sparse

from ..algebra.gathered import Sparse
from ..controls.vector import ControlVector
from ..marching.linearised import LinearisedEquation
from ..marching.state_equation import StateEquation
from ..runtime.parallel import Array
from .observation import Block, Spring
from .step_factors import StepFactors
from .step_system import StepSystem

# Takes a step, and whether its end is meant and not its stage.
type Pieces = Callable[[int, bool], Iterable[Block | Spring]]

# The most unknowns of the state for which a step is factored, by dimension.
_LIMIT = {1: np.inf, 2: 600_000, 3: 40_000}


def update_cost(equation: StateEquation, controls: ControlVector, memory: float) -> float:
    """Roughly, in pairs of plain sweeps. It is 0 without steps to factor, or infinite."""
    methods, steps = equation.solver.methods, equation.clock.steps
    size = methods.unknowns
    if not any(_moving(controls, steps)):
        return 0.0
    if size > _LIMIT[methods.space.mesh.topology.dim]:
        return np.inf
    cost = max(20, {1: 0, 2: 0.8 * size**0.5, 3: size / 16}[methods.space.mesh.topology.dim])
    needed = 4 * methods.solver_bytes() * (steps // methods.comm.size)
    return cost * (1 + 5 * max(0.0, 1 - memory / max(needed, 1.0)))


def _moving(controls: ControlVector, steps: int) -> list[bool]:
    """Which controls have values of their own in each step."""
    return [p.metric.shape[0] == steps and not p.stated.is_initial for p in controls.parts]


class Preconditioner:
    """All methods are collective."""

    def __init__(
        self,
        equation: StateEquation,
        linear: LinearisedEquation,
        controls: ControlVector,
        memory: float,
    ) -> None:
        self._equation, self._linear, self._march = equation, linear, equation.sweeps.march
        self._comm, self._metric, self._clock = (
            controls.metric.comm,
            controls.metric,
            equation.clock,
        )
        self._states = equation.stages.shape[1]
        moves = _moving(controls, self._clock.steps)
        self._stepwise, self._steady = (
            StepSystem(self._comm, self._states, controls.parts, inside, has_state)
            for inside, has_state in ((moves, True), ([not m for m in moves], False))
        )
        self._factors = StepFactors(self._comm, self._stepwise, memory)
        self._steady_factors = StepFactors(self._comm, self._steady, memory)
        self._at_nodes: dict[int, tuple[Sparse, list[tuple[Sparse, Array]]]] = {}

    def update(
        self,
        pieces: Pieces,
        own: Iterable[tuple[float, Block]],
        diagonal: Array,
        sums: Sparse,
        limits: Array,
    ) -> bool:
        """`own` is each control's own cost, and `limits` the sums' stiffness. False if it fails."""
        rows, limits = self._metric.split(diagonal), self._comm.bcast(limits)
        if any(self._steady.inside):
            system = self._steady
            terms = [m for factor, block in own for m in system.curvature([block], factor)[0]]
            matrix = reduce(add, terms, self._diagonal(system, rows, 0))
            springs = self._limits(system, 0, sums, limits)
            if self._steady_factors.hosts(0):
                self._steady_factors.set(0, matrix, springs)
        system = self._stepwise
        for step, length in enumerate(self._clock.lengths.tolist() * any(system.inside)):
            terms, springs = system.curvature(pieces(step, False), length)
            terms += [length * term for term in system.equation(self._linear, step)]
            terms.append(self._diagonal(system, rows, step))
            springs += self._limits(system, step, sums, limits)
            at_end, springs_at_end = self._at_end(pieces(step, True))
            carry, gain = self._march.node_shares(step)
            self._at_nodes.pop(step, None)
            if carry and (at_end or springs_at_end):
                zero = scipy.sparse.csr_array((system.size, system.size))
                self._at_nodes[step] = reduce(add, at_end, zero), springs_at_end
            terms += [gain**2 * term for term in at_end]
            springs += [(gain * matrix, stiffness) for matrix, stiffness in springs_at_end]
            if self._factors.hosts(step):
                self._factors.set(step, reduce(add, terms), springs)
        return self._factors.factor() & self._steady_factors.factor()

    def __call__(self, derivative: Array) -> Array:
        result = np.empty_like(derivative)
        given, found = self._metric.split(derivative), self._metric.split(result)
        if any(self._steady.inside):
            solution = self._steady_factors.solve(0, _controls(self._steady, given, 0))
            _store(self._steady, found, 0, solution)
        if any(self._stepwise.inside):
            self._sweep(given, found)
        return result

    def _sweep(self, given: list[Array], found: list[Array]) -> None:
        system, states, march, lengths = (
            self._stepwise,
            self._states,
            self._march,
            self._clock.lengths,
        )
        zeros, is_free = np.zeros(states), self._linear.is_free
        sources: dict[int, Array] = {}
        by_node: dict[int, Array] = {}

        def solve(step: int, source: Array, inertia: Array) -> tuple[Array, Array, Array]:
            rhs = np.concatenate(
                [-source, _controls(system, given, step), -lengths[step] * inertia * is_free]
            )
            solution = self._factors.solve(step, rhs)
            return (
                solution[:states],
                solution[states : len(rhs) - states],
                solution[len(rhs) - states :],
            )

        def backward(step: int, carried: Array | None) -> Array:
            sources[step] = zeros if carried is None else lengths[step] * carried
            stage, _, adjoint = solve(step, sources[step], zeros)
            by_node[step] = self._through_node(step, stage)
            return adjoint * is_free

        def forward(step: int, inertia: Array | None) -> Array:
            source = sources.pop(step, zeros) + self._through_node(step, latest)
            stage, controls, _ = solve(step, source, zeros if inertia is None else inertia)
            _store(system, found, step, controls)
            return stage

        if len(lengths) > 1:
            march.backward("preconditioner", lambda node: by_node.pop(node, None), backward)
        for node in march.forward("preconditioner", [None] * self._equation.order, forward):
            latest = zeros if node is None else node

    def _at_end(
        self, pieces: Iterable[Block | Spring]
    ) -> tuple[list[Sparse], list[tuple[Sparse, Array]]]:
        """Without the values that the time loop does not give: a false stiffness does much harm."""
        system, is_plain = self._stepwise, self._equation.sweeps.plain_at_nodes
        terms, springs = system.curvature(pieces, 1.0)
        if is_plain is None or not (terms or springs):
            return terms, springs
        kept = np.zeros(system.size)
        kept[: system.states] = system.whole(is_plain)
        mask = scipy.sparse.diags_array(kept, format="csr")
        return [mask @ term @ mask for term in terms], [(rows @ mask, k) for rows, k in springs]

    def _through_node(self, step: int, state: Array) -> Array:
        """A cost at a step's end couples its stage with the state before it, in some schemes."""
        if step not in self._at_nodes:
            return np.zeros_like(state)
        (matrix, springs), system = self._at_nodes[step], self._stepwise
        whole = np.zeros(system.size)
        whole[: system.states] = system.whole(state)
        image = matrix @ whole + sum(rows.T @ (k * (rows @ whole)) for rows, k in springs)
        return (
            np.prod(self._march.node_shares(step))
            * image[system.owned[self._comm.rank][: len(state)]]
        )

    def _diagonal(self, system: StepSystem, rows: list[Array], step: int) -> Sparse:
        padding = np.zeros(self._states * system.has_state)
        whole = np.zeros(system.size)
        whole[np.concatenate(system.owned)] = system.whole(
            np.r_[padding, _controls(system, rows, step), padding]
        )
        return scipy.sparse.diags_array(whole, format="csr")

    @cached_property
    def _places(self) -> list[Array]:
        """Of each control's unknowns in the flat array."""
        return self._metric.split(np.arange(self._metric.size))

    def _limits(
        self, system: StepSystem, step: int, sums: Sparse, stiffness: Array
    ) -> list[tuple[Sparse, Array]]:
        """The sums that lie within this system."""
        if not sums.shape[0]:
            return []
        columns = _controls(system, self._places, step)
        part = sums[:, columns]
        counts = np.sum(self._comm.allgather([np.diff(part.indptr), np.diff(sums.indptr)]), axis=0)
        chosen = (counts[0] == counts[1]) & (stiffness > 0)
        if not chosen.any():
            return []
        start = self._states * system.has_state
        places = system.owned[self._comm.rank][start : start + len(columns)]
        part = part[chosen]
        placed = scipy.sparse.csr_array(
            (part.data, places[part.indices], part.indptr), (part.shape[0], system.size)
        )
        return [(reduce(add, self._comm.allgather(placed)), stiffness[chosen])]


def _controls(system: StepSystem, rows: list[Array], step: int) -> Array:
    return np.concatenate(
        [part[step] for part, is_in in zip(rows, system.inside, strict=True) if is_in]
    )


def _store(system: StepSystem, rows: list[Array], step: int, values: Array) -> None:
    for part, is_in in zip(rows, system.inside, strict=True):
        if is_in:
            part[step], values = values[: part.shape[1]], values[part.shape[1] :]
