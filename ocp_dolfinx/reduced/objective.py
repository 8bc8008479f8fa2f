"""The cost as a function of the controls alone, with its exact discrete derivatives."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..algebra.gathered import Sparse
from ..assembly.clock import Clock
from ..assembly.step_matrices import MatrixStore
from ..controls.product import ProductSet
from ..controls.vector import ControlVector
from ..marching.state_equation import StateEquation
from ..optimize.interior.protocol import Rows, Stiffness
from ..optimize.protocol import HessianAction, Point
from ..runtime.errors import SolveError
from ..runtime.parallel import Array, anywhere, total
from .constraints import Constraints
from .curvature import Curvature
from .linearised_problem import LinearisedProblem
from .observation import Observation
from .preconditioner import update_cost
from .small_model.coverage import is_covered, is_worthwhile
from .small_model.model import SmallModel

# While the optimiser runs, an iterative solve may leave this share of the change since the last
# sweep as its error. The error so shrinks with the optimiser's steps, and the last sweep is exact.
_INEXACT_SHARE = 4e-3


class ReducedProblem:
    """A `ConstrainedObjective` of the optimisers, once `admissible` is set."""

    admissible: ProductSet

    def __init__(
        self,
        equation: StateEquation,
        observations: Sequence[Observation],
        constraints: Constraints,
        controls: ControlVector,
        curvatures: Sequence[Curvature],
        memory: float,
    ) -> None:
        self.equation, self.observations, self.controls = equation, observations, controls
        self._curvatures, self._comm = curvatures, controls.metric.comm
        self.constraints, self._store = constraints, MatrixStore(self._comm, memory)
        self.pairs = 0  # of sweeps, for gradients and Hessian actions
        self.forget()

    @property
    def clock(self) -> Clock:
        return self.equation.clock

    @property
    def is_linear(self) -> bool:
        forms = [*self.equation.forms, *(part.form for part in self.constraints.parts)]
        return all(form.rest is None for form in forms)

    @property
    def is_quadratic(self) -> bool:
        return self.is_linear and all(term.is_quadratic for term in self.observations)

    @property
    def is_control_linear(self) -> bool:
        is_linear = all(form.is_linear_in_controls for form in self.equation.forms)
        return is_linear and not any(curvature.varies for curvature in self._curvatures)

    @property
    def is_worth_a_model(self) -> bool:
        return is_worthwhile(self.equation) and is_covered(
            self.equation, self.controls, self._curvatures
        )

    @property
    def rows(self) -> Rows:
        return self.constraints.rows

    @property
    def preconditioner_cost(self) -> float:
        return update_cost(self.equation, self.controls, self._store.memory)

    def forget(self) -> None:
        """Let nothing that follows depend on the sweeps so far."""
        self._solved: Array | None = None
        self._latest: Point | None = None
        self._multipliers: Array | None = None
        self._lowest, self._is_rough = np.inf, True
        self.equation.reset()
        self.drop_preconditioner()

    def drop_preconditioner(self) -> None:
        if "_linearised" in self.__dict__:
            self._linearised.forget()

    def knows(self, control: Array) -> bool:
        """Whether `state` is this control's, to all digits. Collective."""
        is_known = self._solved is not None and not self._is_rough
        return is_known and not anywhere(self._comm, (control != self._solved).any())

    def simulate(self, control: Array) -> float:
        """The smooth part of the cost, by a state sweep alone."""
        self._solve(control, 0.0)
        sums = np.zeros(2)
        for term in self.observations:
            slopes = term.slopes(self.state, sums)
            for step in range(self.clock.steps):
                slopes.at_stage(step)
            for node in term.nodes:
                slopes.at_node(node)
        cost = self.accurate_cost(*total(self._comm, sums))
        if not np.isfinite(cost):
            raise SolveError("the cost is NaN or infinite")
        return cost

    def evaluate(
        self, control: Array, *, exact: bool = False, multipliers: Array | None = None
    ) -> Point:
        """One state sweep and one adjoint sweep, unless they are done already.

        Without multipliers, the constraints play no part.
        """
        is_known = self._latest is not None and self._latest.exact and self.knows(control)
        if self._latest is not None and is_known and multipliers is self._multipliers:
            return self._latest
        self.pairs += 1
        share = 0.0 if exact else _INEXACT_SHARE
        self._solve(control, share)
        sums, derivative = np.zeros(2), self.controls.collector()
        slopes = [term.slopes(self.state, sums) for term in self.observations]
        values = np.empty(0)
        if multipliers is not None:
            values = self.constraints.values(self.state)
            slopes += self.constraints.slopes(self.state, multipliers)
        self._latest, self._multipliers = None, multipliers
        self.equation.solver.approximated = self._is_rough
        self.equation.adjoint(self.state, slopes, share, derivative)
        value, magnitude, check = total(
            self._comm, [*sums, derivative.flat.sum() + values.sum()]
        ).tolist()
        if not np.isfinite([value, magnitude, check]).all():
            other = ", a constraint" * (multipliers is not None and bool(self.constraints.parts))
            raise SolveError(f"the cost{other} or its gradient is NaN or infinite")
        exact = not self.equation.solver.approximated
        noise = (1e-10 if exact else share) * magnitude
        if value <= self._lowest + noise or multipliers is not None:
            self._lowest = min(self._lowest, value)
            self.equation.keep()
        self._latest = Point(
            control, value, derivative.flat, magnitude, noise, exact, values, multipliers
        )
        self._store.version += 1
        return self._latest

    def hessian_at(self, point: Point) -> HessianAction:
        """The Hessian's action on a direction, to a relative accuracy; valid until `evaluate`."""
        self.return_to(point)

        def action(direction: Array, share: float) -> Array:
            self.pairs += 1
            stiffness = None if point.multipliers is None else 0 * point.multipliers
            return self._linearised.hessian(direction, share, stiffness)[0]

        return action

    def stiffened(self, point: Point, stiffness: Array) -> Callable[[Array], tuple[Array, Array]]:
        self.return_to(point)
        return lambda direction: self._linearised.hessian(direction, 0.0, stiffness)

    def push(self, point: Point, direction: Array) -> Array:
        self.return_to(point)
        return self._linearised.push(direction)

    def pull(self, point: Point, forces: Array) -> Array:
        self.return_to(point)
        return self._linearised.pull(forces)

    def preconditioner(
        self, point: Point, stiffness: Stiffness, sums: Sparse
    ) -> Callable[[Array], Array] | None:
        self.return_to(point)
        return self._linearised.preconditioner(stiffness, sums)

    def model(self, admissible: ProductSet) -> SmallModel | None:
        if not is_covered(self.equation, self.controls, self._curvatures):
            return None
        return self._linearised.model(admissible, not self.is_quadratic)

    def return_to(self, point: Point) -> None:
        """Make the latest sweeps those of this point."""
        latest = self._latest
        if (
            latest is None
            or point.control is not latest.control
            or point.multipliers is not latest.multipliers
        ):
            self._latest = None
            self.evaluate(point.control, exact=point.exact, multipliers=point.multipliers)

    def weights(self, point: Point) -> Array:
        weights, pieces = [], self.controls.metric.split(point.control)
        for curvature, part, rows in zip(
            self._curvatures, self.admissible.parts, pieces, strict=True
        ):
            inside = (part.lower < rows) & (rows < part.upper) if curvature.varies else rows
            weights.append(curvature(self.state, inside))
        return np.concatenate(weights)

    def accurate_cost(self, cost: float, magnitude: float) -> float:
        """For the latest state. A quadratic cost's terms can cancel, as with kelvins."""
        if magnitude > 1e5 * abs(cost):
            cost = float(
                total(self._comm, sum(term.value(self.state) for term in self.observations))
            )
        return float(cost)

    @property
    def _nodes(self) -> set[int]:
        nodes = {node for term in self.observations for node in term.nodes}
        return nodes.union(*(part.nodes for part in self.constraints.parts))

    def _solve(self, control: Array, share: float) -> None:
        if self.knows(control):
            return
        solver = self.equation.solver
        self._solved, self._latest, solver.approximated = None, None, False
        self.state = self.equation.solve(self.controls.by_step(control), share, self._nodes)
        self._solved, self._is_rough = control, solver.approximated

    @cached_property
    def _linearised(self) -> LinearisedProblem:
        parts = self.equation, self.observations, self.constraints, self.controls
        return LinearisedProblem(*parts, lambda: self.state, lambda: self._multipliers, self._store)
