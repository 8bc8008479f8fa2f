"""Picks an optimiser for the reduced problem, runs it, and hands over if it is too slow."""

from collections.abc import Callable

import numpy as np

from ..optimize.interior.iteration import minimise_constrained
from ..optimize.interior.protocol import InfeasibleError
from ..optimize.iteration import Outcome, minimise
from ..optimize.optimizer import INTERIOR, Optimizer, choose, optimizers
from ..optimize.protocol import Point
from ..optimize.scales import ScaledObjective
from ..reduced.objective import ReducedProblem
from ..runtime.errors import InputError, SolveError
from ..runtime.parallel import Array, largest
from .memory import has_room

_INTERIOR_ITERATIONS = 20
_LEAST_PAIRS = 24  # before the rate of an optimiser is judged


class _TooSlowError(Exception):
    def __init__(self, control: Array) -> None:
        self.control = control


def optimise(
    reduced: ReducedProblem,
    start: Array,
    multipliers: Array,
    name: str,
    tol: float,
    max_iterations: int,
    observe: Callable[[Point, float], None],
) -> tuple[str, Outcome]:
    """Also gives the name of the optimiser that had the last word. Collective."""
    is_outlined = all(part.is_box for part in reduced.admissible.parts)
    if reduced.constraints.parts or name == INTERIOR:
        if name not in ("auto", INTERIOR):
            raise InputError(f"{name!r} takes no constraints on the state; use {INTERIOR!r}")
        if not is_outlined:
            raise InputError("the interior-point method takes a Box and a Budget, but no other set")
        return INTERIOR, _interior(reduced, start, multipliers, tol, max_iterations, observe)
    budget = np.inf
    if name == "auto" and is_outlined and reduced.preconditioner_cost:
        budget = _INTERIOR_ITERATIONS * (5 + reduced.preconditioner_cost)
    name, first, count = choose(name, reduced), reduced.pairs, 0

    def counted(point: Point, residual: float) -> None:
        nonlocal count
        count += 1
        observe(point, residual)

    def watched(point: Point, residual: float) -> None:
        nonlocal budget
        pairs = reduced.pairs - first
        is_due = pairs >= max(_LEAST_PAIRS, budget / 25) and count < max_iterations
        if is_due and tol < residual and pairs * np.log(tol) < budget * np.log(residual):
            if has_room(
                reduced.constraints.comm, INTERIOR, reduced.state.stages.size, point.control.size
            ):
                raise _TooSlowError(point.control)
            budget = np.inf
        counted(point, residual)

    def run(limit: int, observe: Callable[[Point, float], None]) -> tuple[str, Outcome]:
        latest: Optimizer | None = None

        def method(objective: ScaledObjective, tol: float) -> Optimizer:
            nonlocal latest
            return (latest := optimizers()[name](objective, tol))

        outcome = minimise(
            reduced, starts.pop(), method, tol=tol, max_iterations=limit, observe=observe
        )
        return name if latest is None else latest.last_word, outcome

    starts = [start]  # so that `minimise` holds the only reference, and can let it go
    del start
    try:
        return run(max_iterations, watched)
    except _TooSlowError as slow:
        starts.append(slow.control)
    try:
        outcome = _interior(reduced, starts[0], multipliers, tol, max_iterations - count, counted)
    except SolveError:
        pass
    else:
        if outcome.residual < max(tol, 0.01) or count > max_iterations:
            return INTERIOR, outcome
    # Where the interior-point method gets nowhere, the cost is too rough for its models.
    return run(max_iterations - count, counted)


def _interior(
    reduced: ReducedProblem,
    start: Array,
    multipliers: Array,
    tol: float,
    max_iterations: int,
    observe: Callable[[Point, float], None],
) -> Outcome:
    constraints, start = reduced.constraints, reduced.admissible.project(start)
    if constraints.parts:
        reduced.simulate(start)
        constraints.release_fixed(reduced.equation, reduced.state, tol)
    rows = constraints.rows
    multipliers = multipliers * np.isfinite(np.where(multipliers > 0, rows.upper, rows.lower))
    try:
        outcome = minimise_constrained(
            reduced, start, multipliers, tol=tol, max_iterations=max_iterations, observe=observe
        )
    except InfeasibleError as proof:
        hint = "" if reduced.is_linear else " near the last iterate; another guess may find one"
        raise InputError(
            f"{constraints.conflict(proof.blame, proof.values)}. No admissible control meets all "
            f"constraints{hint}"
        ) from None
    finally:
        reduced.drop_preconditioner()
    values = outcome.point.values
    if (
        outcome.failure
        and largest(constraints.comm, excess := constraints.relative_excess(values)) > tol
    ):
        name, place = constraints.worst(excess, values)
        return outcome._replace(failure=f"{name} is not met: {place}; {outcome.failure}")
    return outcome
