"""What an estimate for a goal takes, and what it refuses."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...forms.leaves import contains, terminals
from ...model.admissible import Box, Budget
from ...model.form_checks import check_form
from ...model.problem import Problem
from ...model.schemes import ThetaScheme
from ...runtime.errors import InputError
from ...runtime.parallel import Array, anywhere, total
from ...solving.opening import regions_of_control
from .optimum import Optimum
from .spaces import richer

type Goal = str | ufl.Form | Callable[[Problem], ufl.Form]

_SIZES = tuple(
    getattr(ufl.classes, name)
    for name in (
        *("CellDiameter", "CellVolume", "Circumradius", "MinCellEdgeLength", "MaxCellEdgeLength"),
        *("FacetArea", "MinFacetEdgeLength", "MaxFacetEdgeLength"),
    )
)


def check_goal(goal: Any) -> None:
    if not (callable(goal) or (isinstance(goal, str) and goal == "cost")) or (
        isinstance(goal, ufl.core.expr.Expr)
    ):
        given = repr(goal) if isinstance(goal, str) else f"a {type(goal).__name__}"
        raise InputError(
            'the goal must be "cost", a UFL functional such as y * dx, or a function that takes '
            f"the problem and returns one; not {given}"
        )


def covered_goal(problem: Problem, goal: Goal) -> ufl.Form | None:
    """The goal's form, or None for the cost, if goal and problem are covered. Collective."""
    check_goal(goal)
    form = None if isinstance(goal, str) else goal if isinstance(goal, ufl.Form) else goal(problem)
    forms = problem._forms()
    if not isinstance(goal, str):
        _check_functional(problem, form)
        forms["goal"] = form
    for function in (problem.state, *problem._functions):
        richer(function.ufl_element())
    for role, given in forms.items():
        for leaf in terminals(given):
            if isinstance(leaf, _SIZES):
                _refuse(f"a {role} that depends on the cells' size, as stabilised forms do")
            if isinstance(leaf, fem.Function) and leaf.ufl_element().is_quadrature:
                _refuse(f"a coefficient in a quadrature space, as the {role} has")
    if problem.time is not None and not isinstance(problem.time.scheme, ThetaScheme):
        _refuse("a time scheme of your own")
    if any(type(given) not in (Box, Budget) for u in problem._controls for given in u.sets):
        _refuse("an admissible set of your own")
    return form


def check_corners(optimum: Optimum, shares: Array) -> None:
    """A richer control is continuous within a cell, even if two of its facets meet at a corner."""
    if any(part.has_facet_values for part in optimum.reduced.controls.parts):
        means = [control._with(_facets=None) for control in optimum.solution.controls]
        loss = optimum.own_cost(optimum.series.unknowns(means) - optimum.control)
        if loss > 0.1 * total(optimum.problem.mesh.comm, np.abs(shares).sum()):
            _refuse("a P0 control on the boundary that jumps between two facets of one cell")


def with_goal(problem: Problem, goal: ufl.Form, weight: Any = 1.0) -> Problem:
    """With a multiple of the goal added to its cost."""
    return replace(problem, cost=weight * goal + (0 if problem.cost is None else problem.cost))


def _check_functional(problem: Problem, form: Any) -> None:
    check_form("expression of the goal", form, problem.state, problem._functions)
    if not any(contains(form, unknown) for unknown in (problem.state, *problem._functions)):
        raise InputError("the goal depends on neither the state nor a control of this problem")
    for control in problem._controls:
        old, new = (regions_of_control(p, control) for p in (problem, with_goal(problem, form)))
        is_same = len(old) == len(new) and all(
            a.dim == b.dim and np.array_equal(a.entities, b.entities)
            for a, b in zip(old, new, strict=True)
        )
        if anywhere(problem.mesh.comm, not is_same) and not control.space.ufl_element().is_real:
            raise InputError(f"the goal takes {control} in places where it does not act")


def _refuse(what: str) -> None:
    raise InputError(f"an estimate for a goal does not cover {what}")
