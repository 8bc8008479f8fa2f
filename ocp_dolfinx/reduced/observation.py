"""A term of the cost: a map out of the state and the controls, with its derivatives."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple, Protocol

from ..algebra.gathered import Sparse
from ..algebra.operator import Operator
from ..assembly.step_matrices import MatrixStore
from ..marching.sweeps import Slopes, Trajectory
from ..runtime.parallel import Array


class Block(NamedTuple):
    """The second derivative by two unknowns, which stands for its transpose too."""

    row: int
    column: int
    operator: Operator


class Spring(NamedTuple):
    """C^T diag(stiffness) C. For each unknown, `operators` add up to its columns of C."""

    operators: Sequence[Sequence[Operator]]
    stiffness: Array


class Gauge(NamedTuple):
    """The sum of weights / 2 times the squares of what `matrix` reads of the state, by time.

    The times are the stages, unless `shares` takes values at the steps' ends to them.
    """

    matrix: Operator
    weights: Array
    shares: Sparse | None


class Bending(NamedTuple):
    """Second derivatives. `bent` takes a change of the trajectory to that of the slopes.

    `pieces` gives them as matrices at a step's stage, or with True at its end. It may leave out
    what couples two times. At a stage, a `Block` is per unit of time. A `gauge` is all that
    the springs among them stand for, with nothing left out.
    """

    bent: Callable[[Trajectory], Slopes]
    pieces: Callable[[int, bool], Iterable[Block | Spring]]
    gauge: Callable[[], Gauge] | None = None


class Observation(Protocol):
    @property
    def nodes(self) -> Collection[int]:
        """The ends of steps at which it reads the state."""

    @property
    def is_quadratic(self) -> bool:
        """With coefficients that are fixed in time."""

    def slopes(self, state: Trajectory, sums: Array) -> Slopes:
        """Once all are asked for, `sums` has gained this rank's value and the size of its terms."""

    def value(self, state: Trajectory) -> float:
        """This rank's share, without cancellation."""

    def linearised(self, state: Callable[[], Trajectory], store: MatrixStore) -> Bending:
        """At the trajectory that `state()` gives."""
