"""Estimates of the error in the cost and in other goals, against known optima."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from basix.ufl import element, enriched_element, quadrature_element
from dolfinx import fem
from dolfinx.mesh import CellType
from ufl import pi, sin

import ocp_dolfinx as ocp
from ocp_dolfinx.adaptivity.goal import estimate as goal_estimate
from ocp_dolfinx.adaptivity.goal.subdivided import on_steps
from problems.mixed import mixed_box
from tests.support.applications import P1, dirichlet_value, interval, string, two_controls
from tests.support.cases import diffusion, setting, square
from tests.support.constrained import final_mean
from tests.support.launch import on_ranks


@pytest.fixture
def residuals_alone(monkeypatch):
    """The weighted residuals must give the error themselves, with nothing left over added."""
    monkeypatch.setattr(goal_estimate, "_adding_up", lambda comm, shares, whole: shares)


def ratio(answer):
    solution = ocp.solve(answer.problem)
    return ocp.estimate(solution, goal="cost").error / (answer.cost - solution.cost)


@pytest.mark.parametrize("case", [dirichlet_value, string])
def test_the_ratio_tends_to_one(case, residuals_alone):
    coarse, fine = (abs(ratio(case(n)) - 1) for n in (6, 24))
    assert coarse < 0.1
    assert fine < min(coarse, 0.01)


def test_bounds_and_a_constraint_on_the_state(residuals_alone):
    assert ratio(two_controls(16)) == pytest.approx(1, abs=0.1)
    assert ratio(final_mean(32)) == pytest.approx(1, abs=0.1)


def test_a_nonlinear_mixed_state(residuals_alone):
    coarse, fine, finest = (
        ocp.solve(mixed_box(square(n, cell_type=CellType.quadrilateral))[0]) for n in (8, 32, 64)
    )
    exact = (4 * finest.cost - fine.cost) / 3
    estimate = ocp.estimate(coarse, "cost")
    assert estimate.error == pytest.approx(exact - coarse.cost, rel=0.03)
    assert estimate.steps is None
    assert estimate.terms["time"] == 0


def test_a_functional_as_the_goal(residuals_alone):
    problem = dirichlet_value(16).problem
    solution = ocp.solve(problem)
    estimate = ocp.estimate(solution, problem.state * ufl.dx)
    assert estimate.value == pytest.approx(
        fem.assemble_scalar(fem.form(solution.state[0] * ufl.dx))
    )
    assert estimate.error == pytest.approx(-10 / 3 - estimate.value, rel=0.05)


def rod(n, steps, length=1.0, seconds=1.0, kelvins=1.0, price=1.0):
    """On a mesh or n cells, with interpolated data and a P0 control. The rest are units."""
    mesh = interval(n) if isinstance(n, int) else n
    mesh.geometry.x[:] *= length
    s = setting(mesh)
    conductivity, rate, weight, alpha = (
        fem.Constant(mesh, value)
        for value in (length**2, seconds, price / (kelvins**2 * length * seconds), 0.01)
    )
    target = ocp.Data(s.V, lambda x, t: kelvins * np.sin(3 * x[0] / length + 4 * t / seconds))
    end = fem.locate_dofs_geometrical(s.V, lambda x: x[0] == 0)
    return ocp.Problem(
        state=s.y,
        control=s.u,
        residual=(conductivity * diffusion(s.y, s.v) - s.u * s.v) / rate * s.dx,
        cost=weight * ((s.y - target) ** 2 + alpha * s.u**2) * s.dx,
        bcs=[fem.dirichletbc(0.2 * kelvins, end, s.V)],
        admissible=[ocp.Box(lower=-3 * kelvins), ocp.Budget(upper=2 * kelvins * length)],
        time=ocp.Evolution(s.t, end=seconds, steps=steps, initial=0.2 * kelvins),
    )


def test_each_term_is_what_its_own_refinement_gains(residuals_alone):
    solution = ocp.solve(rod(16, 32))
    terms = ocp.estimate(solution, "cost").terms
    by_mesh, by_steps = (ocp.solve(rod(*n)).cost - solution.cost for n in ((256, 32), (16, 1024)))
    assert terms["space"] + terms["control"] == pytest.approx(by_mesh, rel=0.03)
    assert terms["time"] == pytest.approx(by_steps, rel=0.1)
    assert terms["control"] < 0  # more controls can only do better


def test_a_step_holds_what_halving_it_gains():
    problem = rod(8, 32)
    solution, grid = ocp.solve(problem), problem.time.grid
    shares = ocp.estimate(solution, "cost").steps
    for start in (4, 20):
        halved = on_steps(problem, np.sort(np.r_[grid, grid[start : start + 4] + 1 / 64]))
        gain = ocp.solve(halved).cost - solution.cost
        assert shares[start : start + 4].sum() / 2 == pytest.approx(gain, rel=0.2)


@pytest.mark.parametrize("is_cost", [True, False])
def test_units_change_nothing(is_cost):
    def estimated(**units):
        goal = "cost" if is_cost else lambda problem: problem.state * ufl.dx
        return ocp.estimate(ocp.solve(rod(8, 8, **units)), goal)

    plain, scaled = estimated(), estimated(length=1e-3, seconds=3600.0, kelvins=1e4, price=1e-9)
    unit, close = 1e-9 if is_cost else 1e-3 * 3600 * 1e4, {"abs": 1e-3 * plain.total}
    assert scaled.error / unit == pytest.approx(plain.error, rel=1e-3)
    assert scaled.steps / unit == pytest.approx(plain.steps, **close)
    for name, cells in plain.cells.items():
        assert scaled.cells[name] / unit == pytest.approx(cells, **close)
        assert cells.sum() == pytest.approx(plain.terms[name])
    assert plain.steps.sum() == pytest.approx(plain.terms["time"])
    assert plain.error == pytest.approx(sum(plain.terms.values()))


def test_a_loose_tolerance_is_part_of_the_error():
    problem = rod(8, 8)
    tight, loose = ocp.solve(problem), ocp.solve(problem, tol=0.9, optimizer="gradient")
    first, second = (ocp.estimate(solution, "cost") for solution in (tight, loose))
    assert loose.cost - tight.cost > 0.05 * abs(first.error)
    assert second.value + second.error == pytest.approx(tight.cost + first.error, rel=1e-5)


def test_values_given_step_by_step_keep_their_times():
    def listed(each):
        problem, times = rod(12, 4 * each), np.linspace(0, 1, 4 * each + 1)
        space, by_step = problem.state.function_space, np.repeat([1.0, 3.0, 0.5, 2.0], each)
        (target,) = (c for c in problem.cost.coefficients() if isinstance(c, ocp.Data))
        target.source = list(by_step)
        return replace(
            problem,
            bcs=[ocp.dirichlet(space, list(times), lambda x: x[0] == 0)],
            admissible=[ocp.Box(lower=list(-by_step)), ocp.Budget(upper=list(2 * by_step))],
        )

    coarse, fine = ocp.solve(listed(1)), ocp.solve(listed(2))
    estimate = ocp.estimate(coarse, "cost")
    assert estimate.terms["time"] == pytest.approx(2 * (fine.cost - coarse.cost), rel=0.01)


def test_a_boundary_value_is_asked_for_on_the_boundary_only():
    def value(x):
        assert not x[0].any()
        return 0.2 + x[0]

    problem = rod(8, 4)
    condition = ocp.dirichlet(problem.state.function_space, value, lambda x: x[0] == 0)
    plain, asked = (ocp.solve(p) for p in (problem, replace(problem, bcs=[condition])))
    assert ocp.estimate(asked, "cost").error == pytest.approx(ocp.estimate(plain, "cost").error)


def test_bounds_that_jump_touch_and_end():
    def cost_and_error(bounds):
        problem = two_controls(8).problem
        solution = ocp.solve(replace(problem, admissible={problem.control[0]: ocp.Box(*bounds)}))
        return solution.cost, ocp.estimate(solution, "cost").error

    def step(left, right):
        return lambda x: np.where(x[0] < 0.3, left, right)

    unbounded = cost_and_error([step(-np.inf, -1), step(9, np.inf)])
    assert unbounded == pytest.approx(cost_and_error([step(-9, -1), 9]), rel=1e-2)
    cost, error = cost_and_error([step(0, -1), step(0, 1)])
    assert 0 < abs(error) < 0.05 * cost


def shares_by_place():
    found = []
    for problem in (two_controls(8).problem, rod(8, 8)):
        estimate, mesh = ocp.estimate(ocp.solve(problem), "cost"), problem.mesh
        cells = estimate.cells["space"] + estimate.cells["control"]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(cells)]].mean(axis=1)
        places, cells = (np.concatenate(mesh.comm.allgather(a)) for a in (x @ [1, pi, 0], cells))
        steps = [] if estimate.steps is None else estimate.steps
        found.append([estimate.error, *cells[np.argsort(places)], *steps])
    return found


def test_two_ranks_agree_with_one():
    for two, one in zip(on_ranks(2, shares_by_place), shares_by_place(), strict=True):
        assert two == pytest.approx(one, abs=1e-3 * np.abs(one).max())


def poisson(state=P1, factor=lambda s: 1):
    s = setting(square(2), state, P1)
    residual = (factor(s) * diffusion(s.y, s.v) + (s.y - s.u) * s.v) * s.dx
    cost = ((s.y - sin(s.x[0])) ** 2 + s.u**2) * s.dx
    return ocp.Problem(state=s.y, control=s.u, residual=residual, cost=cost)


def at_points(s):
    return fem.Function(fem.functionspace(s.mesh, quadrature_element("triangle", degree=2)))


MINI = enriched_element([element("Lagrange", "triangle", 1), element("Bubble", "triangle", 3)])


@pytest.mark.parametrize(
    ("problem", "goal", "message"),
    [
        (poisson, "price", "not 'price'"),
        (poisson, lambda problem: problem.state, "goal must be a non-zero UFL form"),
        (poisson, lambda problem: problem.residual, "must not contain a test"),
        (poisson, lambda problem: 1.0 * ufl.dx(problem.mesh), "neither the state nor a control"),
        (poisson, lambda problem: poisson().cost, "another mesh"),
        (lambda: dirichlet_value(2).problem, lambda p: p.control * ufl.dx, "where it does not act"),
        (lambda: poisson(MINI), "cost", "does not cover custom elements"),
        (lambda: poisson(factor=lambda s: ufl.CellDiameter(s.mesh)), "cost", "cells' size"),
        (lambda: poisson(factor=at_points), "cost", "quadrature space"),
    ],
)
def test_refusals_come_before_any_solve(problem, goal, message):
    stated = problem()
    with pytest.raises(ocp.InputError, match=message):
        next(ocp.adapt(lambda mesh: stated, stated.mesh, goal=goal, max_nodes=99))


def test_refusals_after_the_solve():
    problem = rod(4, 2)
    solution = ocp.solve(problem)
    with pytest.raises(ocp.InputError, match="no option 'tol'"):
        ocp.estimate(solution, "cost", tol=0.1)
    with pytest.raises(ocp.SolveError, match="one degree more, which failed"):
        ocp.estimate(solution, "cost", max_iterations=0)
    problem.cost.constants()[0].value *= 2
    with pytest.raises(ocp.InputError, match="has changed since it was solved"):
        ocp.estimate(solution, "cost")
