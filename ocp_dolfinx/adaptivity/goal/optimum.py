"""Optima of the problems that an estimate compares, with their sweeps still at hand."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import ufl

from ...assembly.assembler import Assembler
from ...assembly.split_form import ByUnknown
from ...controls.support import with_tangential_gradients
from ...fields.dofs import assign
from ...forms.rewriting import lowered, map_form
from ...model.problem import Problem
from ...optimize.optimizer import INTERIOR
from ...optimize.protocol import Point
from ...reduced.objective import ReducedProblem
from ...runtime.errors import InputError, SolveError
from ...runtime.parallel import Array, total
from ...solving.series_io import SeriesIO
from ...solving.solution import Solution
from ...solving.solver import DEFAULT_OPTIMIZER, DEFAULT_TOL, Solver

_LOOSEST = 1e-2
_SHARE = 0.05  # of the control's change that an optimiser may leave undone


class Optimum(NamedTuple):
    """`control` and `forces` are the unknowns and the multipliers, as `reduced` takes them."""

    problem: Problem
    solution: Solution
    reduced: ReducedProblem
    series: SeriesIO
    control: Array
    forces: Array

    @property
    def point(self) -> Point:
        """Collective."""
        forces = self.forces if self.problem.constraints else None
        return self.reduced.evaluate(self.control, exact=True, multipliers=forces)

    def own_cost(self, control: Array) -> float:
        """alpha |u|^2 / 2 for any unknowns, or 0 if some control has no weight. Collective."""
        weights = self.reduced.weights(self.point)
        norms = self.reduced.controls.metric.norms(control)
        return float(weights @ norms**2) / 2 if weights.all() else 0.0

    def value_of(self, goal: ufl.Form) -> float:
        """Integrated over time, as a cost is. Collective."""
        return float(total(self.problem.mesh.comm, self.assembled(goal)[0]))

    def assembled(self, form: ufl.Form, node: int | None = None) -> Array:
        """This rank's part of a form in the problem's functions: over time, or at a node."""
        clock, parts, state = self.reduced.clock, self.reduced.controls.parts, self.reduced.state
        unknowns = self.reduced.equation.form.unknowns
        own = {self.problem.state: unknowns[0]} | {u.stated.function: u.stand_in for u in parts}
        form = map_form(self.problem._prepared(form), lambda e: lowered(ufl.replace(e, own)))
        form = with_tangential_gradients(form, [u.function for u in parts if u.is_on_boundary])
        assembler = Assembler(form, clock)

        def at(time: float, values: ByUnknown) -> Array:
            for unknown, x in zip(unknowns, values, strict=True):
                assign(unknown, 0.0 if x is None else x)
            return assembler.local(time)

        if node is not None:
            return at(clock.grid[node], state.at_node(node))
        steps = enumerate(zip(clock.lengths, clock.stage_times, strict=True))
        return reduce(add, (length * at(time, state.at_stage(k)) for k, (length, time) in steps))


def at_optimum(solver: Solver, solution: Solution) -> Optimum:
    with solver._open.call(DEFAULT_OPTIMIZER) as opened:
        opened.read_constraints()
        control = opened.series.unknowns(list(solution.controls))
        forces = opened.constraints.rows(solution.multipliers)
        multipliers = forces if solution.multipliers else None
        opened.reduced.evaluate(control, exact=True, multipliers=multipliers)
        return Optimum(opened.problem, solution, opened.reduced, opened.series, control, forces)


def improved(solver: Solver, guess: Any, poor: Optimum, is_cost: bool) -> Optimum:
    """The optimum of a finer problem. For the cost, only as exactly as its change needs.

    At the optimiser's residual r, the cost is within r^2 alpha |u|^2 / 2 of its least.
    """
    size = poor.own_cost(poor.control) if is_cost and not poor.problem.constraints else 0.0

    def needed(cost: float) -> float:
        tol = _SHARE * np.sqrt(abs(cost - poor.solution.cost) / size) if size else 0.0
        return float(np.clip(tol, DEFAULT_TOL, _LOOSEST))

    tol = needed(solver.cost(guess)) if size else DEFAULT_TOL
    while True:
        solution = solver.solve(guess=guess, tol=tol)
        wanted = DEFAULT_TOL if solution.optimizer == INTERIOR else needed(solution.cost)
        if min(tol, solution.residual) <= 2 * wanted:
            return at_optimum(solver, solution)
        guess, tol = list(solution.controls), wanted


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Say in an error that it is not the user's own problem that failed."""
    try:
        yield
    except (InputError, SolveError) as error:
        kind = InputError if isinstance(error, InputError) else SolveError
        raise kind(f"the estimate solves the problem {what}, which failed: {error}") from None
