"""A problem that is opened once and solved many times, and the two one-line uses of that."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from ..assembly.clock import Clock
from ..controls.product import joined
from ..fields.series import Series
from ..forms.jit import seconds_compiling
from ..model.problem import Problem
from ..optimize.optimizer import choices
from ..optimize.protocol import Point
from ..results.record import Iterate, Readings
from ..runtime.errors import InputError, SolveError
from ..runtime.limits import Folder
from ..runtime.parallel import Array
from .memory import SWEEP, Memory
from .monitor import Monitor
from .open_problem import Opened, OpenProblem
from .opening import linear_methods
from .optimise import optimise
from .solution import Solution
from .vector_problem import VectorProblem

DEFAULT_OPTIMIZER = "auto"
DEFAULT_TOL = 1e-6
DEFAULT_MAX_ITERATIONS = 2000
MEMORY_BUDGET = 1e9


class NotConvergedError(SolveError):
    """The optimiser stopped short of the tolerance. `last` holds where, to restart from."""

    def __init__(self, message: str, last: Solution) -> None:
        super().__init__(message)
        self.last = last


@dataclass(frozen=True, eq=False)
class Simulation:
    """The state that a given control leads to, its cost, any readings and any violations."""

    state: Series
    cost: float
    readings: tuple[Readings, ...] = ()
    violations: tuple[float, ...] = ()


class Solver:
    """Keeps a problem's matrices and factorisations between calls. All methods are collective.

    Each call sees what has changed in the problem's constants, functions, data, bounds, boundary
    values and initial state, and redoes only what depends on that. The options are `solve`'s. Use
    it in a `with` block, or `close` it. A control is given as a guess is, and one is returned as a
    `Series`, or as a tuple of them if the problem lists its controls.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        optimizer: str = DEFAULT_OPTIMIZER,
        tol: float = DEFAULT_TOL,
        max_iterations: int = DEFAULT_MAX_ITERATIONS,
        guess: Any = None,
        linear_solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        memory_budget: float = MEMORY_BUDGET,
        memory_limit: float | None = None,
        scratch: Folder = None,
        monitor: Monitor | None = None,
    ) -> None:
        check_settings(optimizer, tol, max_iterations)
        self._optimizer, self._tol, self._max_iterations = optimizer, tol, max_iterations
        self._problem, self._guess, self._monitor = problem, guess, monitor or Monitor()
        methods = linear_methods(problem, linear_solver, petsc_options)
        memory = Memory(problem, methods, memory_limit, memory_budget, scratch)
        self._open = OpenProblem(problem, methods, memory, self._monitor.step)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._open.close(error)

    def close(self) -> None:
        """Free the matrices and factorisations."""
        self._open.close()

    def solve(
        self,
        *,
        guess: Any = None,
        multipliers: Any = None,
        optimizer: str | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
    ) -> Solution:
        """As `ocp.solve`. What is not given here is as it was given to the solver."""
        started, compiling = time.perf_counter(), seconds_compiling()
        guess = self._guess if guess is None else guess
        optimizer = self._optimizer if optimizer is None else optimizer
        tol = self._tol if tol is None else tol
        max_iterations = self._max_iterations if max_iterations is None else max_iterations
        check_settings(optimizer, tol, max_iterations)
        with closing(self._monitor), self._open.call(optimizer) as opened:
            opened.read_constraints()
            figures, failure = self._minimise(
                opened, guess, multipliers, optimizer, tol, max_iterations
            )
        compiling = seconds_compiling() - compiling
        seconds = {"compile": compiling, "solve": time.perf_counter() - started - compiling}
        solution = Solution(**figures, seconds=seconds, problem=self._problem)
        if failure is not None:
            raise NotConvergedError(
                f"{solution.optimizer} did not converge (residual {solution.residual:.2e}, "
                f"tolerance {tol:g}): {failure}",
                solution,
            )
        return solution

    def simulate(self, control: Any) -> Simulation:
        """The state and the cost of any control."""
        with closing(self._monitor), self._open.call(SWEEP) as opened:
            cost = _cost(opened, control)
            constraints = opened.reduced.constraints
            constraints.read(Clock(self._problem.time))
            violations = constraints.violations(constraints.values(opened.reduced.state))
            return Simulation(opened.series.state(), cost, opened.series.readings(), violations)

    def cost(self, control: Any) -> float:
        """With any L1 term. The control need not be admissible."""
        with closing(self._monitor), self._open.call(SWEEP) as opened:
            return _cost(opened, control)

    def gradient(self, control: Any) -> Any:
        """Of the cost without its L1 term, in the control's inner product."""
        with closing(self._monitor), self._open.call() as opened:
            return _represented(opened, _point(opened, control).derivative)

    def hessian(self, control: Any, direction: Any) -> Any:
        """The derivative of `gradient` in a direction."""
        with closing(self._monitor), self._open.call() as opened:
            change = opened.series.unknowns(direction, "direction")
            action = opened.reduced.hessian_at(_point(opened, control))
            return _represented(opened, action(change, 0.0))

    def as_vector(self, guess: Any = None) -> VectorProblem:
        """The problem as a function of one scaled array, for SciPy or TAO to minimise."""
        return VectorProblem(self._open, self._guess if guess is None else guess)

    def _minimise(
        self,
        opened: Opened,
        guess: Any,
        multipliers: Any,
        optimizer: str,
        tol: float,
        max_iterations: int,
    ) -> tuple[dict[str, Any], str | None]:
        _, reduced, series = opened
        history: list[Iterate] = []

        def observe(point: Point, residual: float) -> None:
            cost = point.cost + reduced.admissible.penalty(point.control)
            history.append(Iterate(len(history), cost, residual))
            if reduced.constraints.parts:
                self._monitor.multipliers(lambda: opened.constraints.multipliers(point.multipliers))
            self._monitor.iteration(history[-1], lambda: series.as_stated(point.control))

        reduced.forget()
        starts = [series.unknowns(guess, extends=True)]  # so that the optimiser can free it
        forces = opened.constraints.rows(multipliers)
        try:
            optimizer, (point, residual, failure) = optimise(
                reduced, starts.pop(), forces, optimizer, tol, max_iterations, observe
            )
        except SolveError as error:
            if history or guess is not None:
                raise
            hint = "the control starts nearest to zero; if it is a coefficient, give a guess"
            raise SolveError(f"{error} ({hint})") from None
        reduced.return_to(point)
        cost = reduced.accurate_cost(point.cost, point.magnitude)
        cost += reduced.admissible.penalty(point.control)
        history[-1] = history[-1]._replace(cost=cost, residual=residual)
        controls, actives = series.controls(point.control), series.actives(point.control)
        figures = {
            "optimizer": optimizer,
            "state": series.state(),
            "adjoint": series.adjoint(),
            "control": controls[0],
            "active": actives[0],
            "cost": history[-1].cost,
            "converged": failure is None,
            "iterations": len(history) - 1,
            "residual": residual,
            "history": tuple(history),
            "_compliance": opened.constraints.compliance(point),
            "readings": series.readings(),
            "_further": tuple(zip(controls[1:], actives[1:], strict=True)),
        }
        return figures, failure


def _cost(opened: Opened, control: Any) -> float:
    unknowns = opened.afresh(opened.series.unknowns(control))
    return opened.reduced.simulate(unknowns) + opened.reduced.controls.penalty(unknowns)


def _point(opened: Opened, control: Any) -> Point:
    return opened.reduced.evaluate(opened.afresh(opened.series.unknowns(control)), exact=True)


def _represented(opened: Opened, derivative: Array) -> Any:
    controls = opened.reduced.controls
    pieces = zip(controls.parts, controls.metric.split(derivative), strict=True)
    return opened.series.as_stated(joined([part.represent(rows) for part, rows in pieces]))


def solve(
    problem: Problem,
    *,
    optimizer: str = DEFAULT_OPTIMIZER,
    tol: float = DEFAULT_TOL,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    guess: Any = None,
    multipliers: Any = None,
    linear_solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    memory_budget: float = MEMORY_BUDGET,
    memory_limit: float | None = None,
    scratch: Folder = None,
    monitor: Monitor | None = None,
) -> Solution:
    """Find the optimal control, state and adjoint, or raise. Collective.

    `optimizer` is "auto", "model", "lbfgs", "newton", "gradient" or "interior". It stops when each
    component has |u - P(u - gradient / alpha)| <= tol |u|, and any constraints are met to `tol`.
    `guess` is a control to start from: anything that `Data` takes, or a list with that for each
    control. `multipliers` may be those that belong to it. `linear_solver` is "auto", "direct" or
    "iterative", and `petsc_options` overrides that choice. `memory_limit` is the bytes a rank may
    use in all, by default its share of what the machine or the job has. Trajectories that do not
    fit go to files in the folder `scratch`. `memory_budget` is the part that it may spend on
    keeping factorisations and matrices for reuse.
    """
    with Solver(
        problem,
        optimizer=optimizer,
        tol=tol,
        max_iterations=max_iterations,
        linear_solver=linear_solver,
        petsc_options=petsc_options,
        memory_budget=memory_budget,
        memory_limit=memory_limit,
        scratch=scratch,
        monitor=monitor,
    ) as solver:
        return solver.solve(guess=guess, multipliers=multipliers)


def simulate(
    problem: Problem,
    control: Any,
    *,
    linear_solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    memory_limit: float | None = None,
    scratch: Folder = None,
) -> Simulation:
    """Solve the state equation for any control, given as `guess` is to `solve`. Collective."""
    with Solver(
        problem,
        linear_solver=linear_solver,
        petsc_options=petsc_options,
        memory_limit=memory_limit,
        scratch=scratch,
    ) as solver:
        return solver.simulate(control)


def check_settings(optimizer: str, tol: float, max_iterations: int) -> None:
    if optimizer not in choices():
        raise InputError(f"unknown optimizer {optimizer!r}; choose from {', '.join(choices())}")
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tol!r}")
    if max_iterations < 0:
        raise InputError(f"the iteration limit must not be negative: {max_iterations}")
