"""A forward and a backward sweep in the terms that observations of the state use.

The time loop's own values at the nodes ring where no equation corrects them: in unknowns without a
time derivative, and in boundary values that are known at the stages only. There the state is
interpolated from the stages instead, and the rest shifts so that the mass matrix sees no change.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from ..algebra.solver_choice import Methods
from ..algebra.submatrix_solver import SubmatrixSolver
from ..assembly.split_form import ByUnknown, summed
from ..assembly.workspace import Workspace
from ..runtime.parallel import Array, Indices, anywhere
from ..runtime.scratch import empty
from .time_loop import March, Stage

type Controls = Callable[[int], list[Array]]


class Trajectory(NamedTuple):
    """A state, or its change, with the controls of each step. `nodes` has those asked for."""

    stages: Array
    nodes: Mapping[int, Array]
    controls: Controls

    def at_stage(self, step: int) -> ByUnknown:
        return [self.stages[step], *self.controls(step)]

    def at_node(self, node: int) -> ByUnknown:
        """Only controls that are constant in time have a meaning here."""
        return [self.nodes[node], *self.controls(0)]


class _Nodes(Mapping[int, Array]):
    """In one array, since sensors or a constraint may ask for all of them."""

    def __init__(self, places: dict[int, int], rows: Array) -> None:
        self._places, self._rows = places, rows

    def __getitem__(self, node: int) -> Array:
        return self._rows[self._places[node]]

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class Slopes(NamedTuple):
    """A functional's derivatives, as new arrays: at a stage, per unit of time, and at a node."""

    at_stage: Callable[[int], ByUnknown | None] = lambda step: None
    at_node: Callable[[int], ByUnknown | None] = lambda node: None


class Collector(Protocol):
    """Adds up the derivative by the controls."""

    def at_stage(self, step: int, length: float, by_control: ByUnknown) -> None: ...

    def once(self, by_control: ByUnknown) -> None: ...


class Sweeps:
    """`fixed` are the Dirichlet dofs, and `staged` those among them that ring.

    At the end, the `controlled` ones keep their last value, which is within the control's bounds.
    """

    def __init__(
        self,
        march: March,
        fixed: Indices,
        staged: Indices,
        controlled: Indices,
        methods: Methods,
        workspace: Workspace,
    ) -> None:
        self.march, self._clock, self._size = march, workspace.clock, len(methods.components.labels)
        self._ringing: np.ndarray | None = None
        self._is_controlled = np.isin(np.arange(self._size), controlled)
        self._mass_solver: SubmatrixSolver | None = None
        if not (march.rings and march.inertia and self._clock.steps > 1):
            return
        if anywhere(methods.comm, staged.size):
            self._mass_solver = workspace.own(
                SubmatrixSolver(march.inertia[0], Methods(methods.space))
            )

        def update() -> None:
            self._algebraic = np.all([matrix.diagonal() == 0 for matrix in march.inertia], axis=0)
            ringing, self._free = self._algebraic.copy(), march.inertia[0].diagonal() != 0
            ringing[staged], self._free[fixed] = True, False
            self._ringing = ringing if anywhere(methods.comm, ringing.any()) else None

        workspace.follow(march.inertia, update)

    @property
    def plain_at_nodes(self) -> np.ndarray | None:
        """The dofs whose values at the nodes are the time loop's own; None if all are."""
        if self._ringing is None:
            return None
        return ~self._ringing & (self._mass_solver is None)

    def forward(
        self,
        name: str,
        starts: Sequence[Array | None],
        stage: Stage,
        trajectory: Trajectory,
        nodes: Collection[int],
    ) -> Trajectory:
        """`stage` fills the trajectory's stages."""
        places = {node: row for row, node in enumerate(sorted(nodes))}
        rows = empty((len(places), self._size))
        for node, value in enumerate(self.march.forward(name, starts, stage)):
            if node in places:
                rows[places[node]] = 0.0 if value is None else value
        if self._ringing is not None:
            for node, row in places.items():
                rows[row] = self._settled(node, rows[row], trajectory.stages)
        return trajectory._replace(nodes=_Nodes(places, rows))

    def all_nodes(self, starts: Sequence[Array | None], stages: Array) -> Array:
        result = empty((len(stages) + 1, self._size))
        for node, value in enumerate(self.march.nodes(starts, stages)):
            result[node] = self._settled(node, value, stages)
        return result

    def backward(
        self,
        name: str,
        slopes: Sequence[Slopes],
        solve: Callable[[int, Array], tuple[Array, list[ByUnknown]]],
        collector: Collector,
    ) -> list[Array | None]:
        """`solve` gives a step's adjoint, and what that adds to the controls' derivatives.

        Returns the derivatives by the initial state and velocity.
        """
        sources: dict[int, tuple[Array | None, Array | None]] = {}

        def from_node(node: int) -> tuple[Array | None, Array | None]:
            if node not in sources:
                by_state, *by_control = _added([s.at_node(node) for s in slopes]) or [None]
                if by_control:
                    collector.once(by_control)
                sources[node] = self._settled_transposed(node, by_state)
            return sources[node]

        def stage(step: int, carried: Array | None) -> Array:
            terms = [carried]
            if self._ringing is not None:
                shares = self._interpolation_transposed[[step]]
                for node, share in zip(shares.indices.tolist(), shares.data, strict=True):
                    if (source := from_node(node)[1]) is not None:
                        terms.append(
                            self._share(node, step, share) / self._clock.lengths[step] * source
                        )
            sources.pop(step + 3, None)
            by_state, *by_control = _added([s.at_stage(step) for s in slopes]) or [None]
            rhs = summed([by_state, *terms])
            adjoint, pulls = solve(step, np.zeros(self._size) if rhs is None else rhs)
            collector.at_stage(
                step, self._clock.lengths[step], _added([by_control or None, *pulls])
            )
            return adjoint

        return self.march.backward(name, lambda node: from_node(node)[0], stage)

    def _share(self, node: int, step: int, share: float) -> Array | float:
        if node < self._clock.steps:
            return share
        return np.where(self._is_controlled, float(step == node - 1), share)

    def _rings_at(self, node: int) -> np.ndarray:
        assert self._ringing is not None
        return self._ringing if node else self._algebraic  # the initial state stands as given

    def _settled(self, node: int, value: Array | None, stages: Array) -> Array:
        value = np.zeros(self._size) if value is None else value
        if self._ringing is None:
            return value
        shares = self._interpolation[[node]]
        parts = zip(shares.indices.tolist(), shares.data, strict=True)
        shift = sum(self._share(node, step, share) * stages[step] for step, share in parts) - value
        shift *= self._rings_at(node)
        if self._mass_solver is not None:
            shift -= self._mass_solver.solve(self.march.inertia[0](shift), self._free)
        return value + shift

    def _settled_transposed(
        self, node: int, slope: Array | None
    ) -> tuple[Array | None, Array | None]:
        """The parts for the time loop's value, and for the stages' interpolant."""
        if slope is None or self._ringing is None:
            return slope, None
        shift = slope
        if self._mass_solver is not None:
            inside = self._mass_solver.solve(slope, self._free, transpose=True)
            shift = slope - self.march.inertia[0].transposed(inside)
        shift = shift * self._rings_at(node)
        return slope - shift, shift

    @cached_property
    def _interpolation(self) -> scipy.sparse.csr_array:
        return interpolation_matrix(self._clock.stage_times, self._clock.grid)

    @cached_property
    def _interpolation_transposed(self) -> scipy.sparse.csr_array:
        return self._interpolation.T.tocsr()


def interpolation_matrix(known: Array, wanted: Array) -> scipy.sparse.csr_array:
    """Linear interpolation from rising times to others, and extrapolation beyond them."""
    left = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    share = (wanted - known[left]) / (known[left + 1] - known[left])
    entries, columns = np.column_stack([1 - share, share]), np.column_stack([left, left + 1])
    starts = 2 * np.arange(len(wanted) + 1)
    matrix = scipy.sparse.csr_array(
        (entries.ravel(), columns.ravel(), starts), (len(wanted), len(known))
    )
    matrix.eliminate_zeros()
    return matrix


def _added(parts: Sequence[ByUnknown | None]) -> ByUnknown:
    present = [part for part in parts if part is not None]
    if len(present) == 1:
        return present[0]
    return [summed(column) for column in zip(*present, strict=True)]
