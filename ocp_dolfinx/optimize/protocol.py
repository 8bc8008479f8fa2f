"""All that an optimiser knows of a problem.

A control is a flat array of the unknowns that this rank owns. A derivative has the same shape, and
acts on a control by the plain product. The unknowns fall into components, each of which may have a
unit of its own. Every method is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array

type Mask = np.ndarray
# Takes a direction and a relative accuracy, where 0 asks for all digits.
type HessianAction = Callable[[Array, float], Array]


@dataclass(frozen=True, eq=False)
class Point:
    """A control, the smooth part of its cost, and the derivative of that.

    `magnitude` is the size of the terms that add up to the cost, and `noise` bounds its error.
    `values` and `multipliers` are arrays for the constraints, where these play a part.
    """

    control: Array
    cost: float
    derivative: Array
    magnitude: float
    noise: float
    exact: bool
    values: Any = None
    multipliers: Any = None


class InnerProduct(Protocol):
    @property
    def comm(self) -> MPI.Comm: ...

    @property
    def component_count(self) -> int: ...

    def apply(self, control: Array) -> Array:
        """The derivative that pairs like the inner product with this control."""

    def pair(self, derivative: Array, control: Array) -> float: ...

    def norm(self, control: Array) -> float: ...

    def norms(self, control: Array) -> Array:
        """The norm of each component."""

    def spread_out(self, by_component: Array) -> Array:
        """A control that has each component's number at all its unknowns."""

    def diagonal(self) -> Array:
        """That of the inner product's matrix."""


class Face(Protocol):
    """The flat piece of the set around `point`, on which the penalty is linear."""

    @property
    def point(self) -> Array: ...

    @property
    def free(self) -> Mask | None:
        """The unknowns that may move; None if all may."""

    def slope(self, derivative: Array) -> Array:
        """The restricted derivative of cost and penalty."""

    def restrict(self, derivative: Array) -> Array:
        """A new derivative that acts the same along the face, and whose gradient lies in it."""

    def tangent(self, direction: Array) -> Array:
        """A new direction along the face."""

    def gradient(self, restricted: Array) -> Array:
        """A new direction along the face: a linear, positive definite stand-in for Riesz's map."""

    def moved(self, direction: Array) -> Array:
        """`point` plus a direction along the face, brought back into the set."""


class AdmissibleSet(Protocol):
    """A convex set, together with a convex penalty that need not be smooth."""

    @property
    def metric(self) -> InnerProduct: ...

    @property
    def is_met_inexactly(self) -> bool:
        """Whether points of the set may miss it by rounding."""

    @property
    def is_dear(self) -> bool:
        """Whether a projection can cost more than a gradient."""

    def weighted(self, weights: Array) -> Self:
        """The same set, with each component's inner product multiplied by its weight.

        Where a component's own cost is steeper than its weight says, the inner product may be too.
        """

    def penalty(self, control: Array, origin: Array | None = None) -> float:
        """At `control`, less that at `origin`, without cancellation."""

    def project(self, control: Array) -> Array: ...

    def step(self, control: Array, derivative: Array, curvature: float) -> Face:
        """Minimise derivative . (v - u) + curvature / 2 |v - u|^2 + penalty(v) over the set."""

    def gradient(self, derivative: Array) -> Array:
        """As `Face.gradient`, in the whole space."""


class Answer(NamedTuple):
    """A proximal step's loads, its squared length, and its end."""

    loads: Array
    squared: float
    control: Array


class Model(Protocol):
    """The Hessian, less the control's own cost, as B^T H B with a small H.

    B takes a step to loads, and H takes those to forces. Both are arrays of `shape`, which are the
    same on all ranks.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    def learn(self) -> None:
        """Grow by what the latest `evaluate` has shown. Raises SolveError if there is no model."""

    def bend(self, loads: Array) -> Array:
        """H, which is symmetric and positive semi-definite."""

    def pair(self, forces: Array, loads: Array) -> float: ...

    def answer(self, point: Point, forces: Array, curvature: float, end: Array | None) -> Answer:
        """`AdmissibleSet.step` for the point's derivative plus B^T forces. It may reuse `end`."""

    def compliance(self, forces: Array) -> Array:
        """Roughly how the loads fall with the forces, on the last answer's face at curvature 1."""


class Objective(Protocol):
    @property
    def admissible(self) -> AdmissibleSet: ...

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere, and its action as cheap as a gradient."""

    @property
    def is_control_linear(self) -> bool:
        """Whether an unknown with no pull on the cost is known to have no effect on it."""

    @property
    def is_worth_a_model(self) -> bool:
        """Whether there can be a `model`, and a gradient costs enough for one to pay."""

    def evaluate(self, control: Array, *, exact: bool = False) -> Point:
        """Raises SolveError where there is no cost. Unless `exact`, it may approximate."""

    def hessian_at(self, point: Point) -> HessianAction:
        """Valid until the next `evaluate`."""

    def model(self, admissible: Any) -> Model | None:
        """A new model for this weighting of `admissible`; None if there can be none."""

    def weights(self, point: Point) -> Array:
        """Each component's alpha in a cost alpha / 2 |u|^2, or 0, at the latest point."""
