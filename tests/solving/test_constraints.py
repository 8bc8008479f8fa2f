"""Constraints on the state: known answers, what the multipliers mean, and what cannot be met."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from dolfinx.fem import Constant
from ufl import SpatialCoordinate, grad

import ocp_dolfinx as ocp
from ocp_dolfinx.fields.dofs import owned_size
from tests.support.applications import VARIED
from tests.support.constrained import (
    Sweeps,
    capped,
    counted,
    final_mean,
    point_mass,
    touched_once,
    tracking,
)
from tests.support.launch import on_ranks


def summed(multiplier):
    if not isinstance(multiplier, ocp.Series):
        return float(np.sum(multiplier))
    own = multiplier.values[:, : owned_size(multiplier.space)]
    return multiplier.space.mesh.comm.allreduce(own.sum())


@pytest.mark.parametrize(
    ("make", "order", "sensitivity"),
    [(point_mass, 1.7, 1.0), (touched_once, 0.95, 0.1), (final_mean, 0.9, -0.5 / np.tanh(2))],
)
def test_the_answers_are_approached_in_few_sweeps(make, order, sensitivity):
    misses, iterations = [], []
    for n in (16, 32, 64):
        answer = make(n)
        solution, pairs = counted(answer.problem)
        assert pairs <= 10 * counted(replace(answer.problem, constraints=[]), optimizer="newton")[1]
        misses.append(abs(solution.cost - answer.cost))
        iterations.append(solution.iterations)
    assert ocp.rates(misses, [4, 2, 1])[-1] > order
    assert iterations[-1] <= 1.5 * iterations[0]
    assert summed(solution.multipliers[0]) == pytest.approx(sensitivity, rel=0.03)
    assert ocp.error(solution.control, answer.controls[0]) < 0.05 * ocp.norm(solution.control)
    assert ocp.simulate(answer.problem, solution.control).cost == pytest.approx(solution.cost)


def test_the_point_mass_sits_at_the_origin():
    (multiplier,) = ocp.solve(point_mass(16).problem).multipliers
    assert multiplier.sample([(0, 0)])[0, 0] == pytest.approx(multiplier.values.sum(), rel=1e-12)


def kinds(name):
    """A problem, and a function from a shift of the bound to its constraints."""
    p = VARIED[name](4) if name in VARIED else tracking(6, 1e-4, steps=4)
    y, u, mesh = p.state, p.control, p.mesh
    if name == "crank-nicolson":
        p = replace(p, time=replace(p.time, scheme=ocp.CRANK_NICOLSON))
    if name == "budget and L1":
        p = replace(p, admissible=[ocp.Box(0, 30), ocp.Budget(upper=4.0)], sparsity=1e-3)
    return p, {
        "region": lambda e: ocp.Pointwise(
            y, upper=lambda x, t: e + 0.01 + t * (0.2 + x[0]), where="corner"
        ),
        "marker": lambda e: ocp.Pointwise(y, lower=e - 0.2, where=lambda x: x[0] > 0.7),
        "crank-nicolson": lambda e: ocp.Pointwise(y, upper=0.3 + e),
        "budget and L1": lambda e: ocp.Pointwise(y, upper=0.15 + e),
        "mixed": lambda e: ocp.Pointwise(y + 0.01 * u, e - 0.3, e + 0.4),
        "gradient": lambda e: ocp.Pointwise(grad(y) ** 2, upper=3 + e),
        "always": lambda e: ocp.Integral(y**2 * mesh.dx(), upper=lambda t: 0.01 + t / 20 + e),
        "total": lambda e: ocp.Integral(y**2 * mesh.dx(), upper=0.02 + e, when="total"),
        "equation": lambda e: ocp.Integral(y * mesh.dx(), 0.1 + e, 0.1 + e, when="end"),
        "all_kinds_at_once": lambda e: ocp.Pointwise(y, upper=0.3 + e, where="lid"),
        "driven_cavity": lambda e: ocp.Pointwise(y[0], upper=0.1 + e),
        "shaken_membrane": lambda e: ocp.Pointwise(y, lower=e - 0.15),
        "conductivity": lambda e: ocp.Pointwise(y, upper=0.9 + e),
    }[name]


KINDS = [
    *("region", "marker", "crank-nicolson", "budget and L1", "mixed", "gradient", "always"),
    *("total", "equation", "all_kinds_at_once", "driven_cavity", "shaken_membrane", "conductivity"),
]


@cache
def solved(name, shift=0.0):
    problem, constraint = kinds(name)
    return ocp.solve(replace(problem, constraints=[constraint(shift)]), tol=1e-8)


@pytest.mark.parametrize("name", KINDS)
def test_the_multipliers_add_up_to_the_fall_of_the_cost_with_the_bound(name):
    solution = solved(name)
    slope = (solved(name, 1e-4).cost - solved(name, -1e-4).cost) / 2e-4
    assert abs(slope) > 1e-3 * solution.cost
    assert summed(solution.multipliers[0]) == pytest.approx(-slope, rel=2e-3)
    simulation = ocp.simulate(solution.problem, solution.controls)
    assert max(solution.violations + simulation.violations) < 3e-8
    assert simulation.cost == pytest.approx(solution.cost, rel=1e-10)


@pytest.mark.parametrize("name", ["gradient", "always", "total", "driven_cavity"])
def test_the_taylor_test_covers_the_constraints(name):
    test = ocp.taylor_test(solved(name).problem, size=0.02)
    assert test.order == pytest.approx(2, abs=0.05)
    assert test.hessian_order > 2.8 or test.hessian_remainders[0] < 1e-7 * test.remainders[0]
    free = ocp.taylor_test(replace(solved(name).problem, constraints=[]), size=0.02)
    assert test.remainders[0] != pytest.approx(free.remainders[0], rel=1e-6)


def test_the_bound_holds_where_the_state_is_stored_and_the_box_is_met_exactly():
    solution = solved("crank-nicolson")
    assert solution.state.values.max() == pytest.approx(0.3, rel=1e-8)
    (multiplier,) = solution.multipliers
    assert np.array_equal(multiplier.times, solution.state.times) and multiplier.values.min() == 0
    assert solution.state.values[multiplier.values > 0].min() > 0.3 * (1 - 1e-4)
    assert solution.control.values.min() == -30


def figures(names):
    return {n: [solved(n).cost, summed(solved(n).multipliers[0])] for n in names}


def test_one_and_two_ranks_agree():
    names = ["region", "budget and L1", "gradient", "always", "total", "shaken_membrane"]
    parallel = on_ranks(2, figures, names)
    for name, (cost, multiplier) in figures(names).items():
        assert parallel[name][0] == pytest.approx(cost, rel=1e-7), name
        assert parallel[name][1] == pytest.approx(multiplier, rel=1e-4), name


def test_constraints_that_do_not_bind_change_nothing():
    problem = tracking(6, 1e-4, steps=4)
    mean = ocp.Integral(problem.state * problem.mesh.dx(), -1e20, 5.0)
    solution = ocp.solve(replace(problem, constraints=[ocp.Pointwise(problem.state, -9), mean]))
    assert solution.cost == pytest.approx(ocp.solve(problem).cost, rel=1e-12)
    assert not solution.multipliers[0].values.any()
    assert solution.multipliers[1].tolist() == [0.0] * 5


@pytest.mark.parametrize("margin", [1e-3, 1e-4, 1e-5])
def test_a_bound_that_is_all_but_reached_has_no_multiplier(margin):
    problem = tracking(6, 1e-4, steps=4)
    free = ocp.solve(problem)
    solution = ocp.solve(capped(problem, upper=(1 + margin) * free.state.values.max()))
    assert solution.cost == pytest.approx(free.cost, rel=1e-10)
    assert not solution.multipliers[0].values.any()


def test_an_offset_does_not_widen_the_active_set():
    problem = tracking(6, 1e-4, steps=4)
    kelvins = ocp.Pointwise(problem.state + 299.7, upper=300)
    plain = ocp.solve(capped(problem, upper=0.3))
    shifted = ocp.solve(replace(problem, constraints=[kelvins]), tol=1e-9)  # the same accuracy
    assert np.array_equal(shifted.multipliers[0].values > 0, plain.multipliers[0].values > 0)


def test_a_bound_may_touch_the_initial_and_boundary_values():
    solution = ocp.solve(capped(tracking(6, 1e-4, steps=4), lower=0.0))
    assert solution.state.values.min() > -1e-6 * solution.state.values.max()
    assert not solution.multipliers[0].values[0].any() and summed(solution.multipliers[0]) < 0


@pytest.mark.parametrize("powers", [(12, -12, 0), (-12, 9, 12), (5, 12, -12)])
def test_units_change_neither_the_answer_nor_the_work(powers):
    def solve(cost, first, second):
        p = tracking(6, 1e-4, steps=4)
        a, b, c = (Constant(p.mesh, 10.0**power) for power in (cost, first, second))
        constraints = [
            ocp.Pointwise(b * p.state, upper=0.3 * float(b)),
            ocp.Integral(c * p.state * p.mesh.dx(), 0.1 * float(c), 0.1 * float(c), when="end"),
        ]
        solution, pairs = counted(replace(p, cost=a * p.cost, constraints=constraints))
        return solution.control.values, solution.multipliers[1] * float(c) / float(a), pairs

    for scaled, plain in zip(solve(*powers), solve(0, 0, 0), strict=True):
        assert scaled == pytest.approx(plain, rel=1e-5, abs=1e-5 * np.abs(plain).max())


def test_an_open_solver_follows_the_bound_and_a_solution_is_its_own_start():
    problem = tracking(6, 1e-4, steps=4)
    bound = Constant(problem.mesh, 0.4)
    with ocp.Solver(capped(problem, upper=bound)) as solver:
        first = solver.solve()
        assert solver.solve(guess=first.control, multipliers=first.multipliers).iterations == 0
        bound.value = 0.3
        second = solver.solve(guess=first.control, multipliers=first.multipliers)
        assert solver.simulate(first.control).violations == pytest.approx([0.1], rel=1e-5)
        assert solver.cost(second.control) == pytest.approx(second.cost, rel=1e-12)
    assert second.cost == pytest.approx(ocp.solve(capped(problem, upper=0.3)).cost, rel=1e-6)


def impossible(name):
    p = tracking(6, 1e-4, "semilinear" if name == "nonlinear" else "heat", steps=4)
    y, dx = p.state, p.mesh.dx()
    reach = ocp.Integral(y * dx, lower=0.5 + name.count("far"), when="end", name="mean")
    if name == "budget":
        p = replace(p, admissible=[ocp.Box(0, 30), ocp.Budget(upper=2.0)])
    constraints = {
        "initial": [ocp.Pointwise(y, lower=0.1, where=lambda x: abs(x[:2] - 0.55).max(0) < 0.01)],
        "boundary": [ocp.Pointwise(y, upper=lambda x, t: 1.9 - x[0] - t * (1 - x[1]), name="cap")],
        "conflict": [reach, ocp.Pointwise(y, upper=0.4, name="cap")],
        "nonlinear": [replace(reach, lower=0.9)],
    }
    try:
        ocp.solve(
            replace(p, constraints=constraints.get(name, [reach])), monitor=(sweeps := Sweeps())
        )
    except ocp.InputError as error:
        return str(error), sweeps.pairs


@pytest.mark.parametrize(
    ("name", "words", "most_pairs"),
    [
        ("initial", ["constraint 1 (Pointwise)", "x = (0.55, 0.55) at t = 0.", "initial state"], 1),
        ("boundary", ["cap cannot", "upper bound -0.1 at x = (1, 0) at t = 1", "Dirichlet"], 1),
        ("too far", ["mean cannot be met", "lower bound 1.5 at t = 1"], 60),
        ("budget", ["mean cannot be met"], 60),
        ("conflict", ["mean", "together with", "cap"], 100),
        ("nonlinear", ["mean cannot be met", "another guess"], 150),
    ],
)
def test_what_cannot_be_met_is_named_soon(name, words, most_pairs):
    message, pairs = impossible(name)
    assert all(word in message for word in words), message
    assert pairs <= most_pairs


@pytest.mark.parametrize("name", ["boundary", "too far"])
def test_all_ranks_learn_what_cannot_be_met(name):
    assert on_ranks(2, impossible, name)[0].split(": ")[0] == impossible(name)[0].split(": ")[0]


def test_a_run_that_is_cut_short_names_its_violation():
    with pytest.raises(ocp.NotConvergedError, match=r"\(Integral\) is not met.*limit of 0 iter"):
        ocp.solve(final_mean(16).problem, max_iterations=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: ocp.Pointwise(p.state), "needs a lower bound"),
        (lambda p: ocp.Pointwise(p.state, 2, 1), "cross"),
        (lambda p: ocp.Pointwise(p.state, lambda x: x[0], 0.5), "bounds of constraint 1 .* cross"),
        (lambda p: ocp.Pointwise(grad(p.state), 0), "takes a scalar"),
        (lambda p: ocp.Pointwise(p.state < 1), "expression and its bounds"),
        (lambda p: ocp.Pointwise(p.cost, 0), "use ocp.Integral"),
        (lambda p: ocp.Pointwise(p.state, 0, where="roof"), "no region 'roof'"),
        (lambda p: ocp.Pointwise(p.state, 0, where=lambda x: x[0] > 9), "holds nowhere"),
        (lambda p: ocp.Pointwise(p.state, upper=p.control), "must not depend on the control"),
        (lambda p: ocp.Pointwise(SpatialCoordinate(p.mesh)[0], 0), "depends on neither"),
        (lambda p: ocp.Integral(p.state, 0), "measure .* missing"),
        (lambda p: ocp.Integral(p.residual, 0), "must not contain a test"),
        (lambda p: ocp.Integral(p.cost, 0, when="final"), "always, end, total"),
        (lambda p: ocp.Integral(p.cost, 0, when="end"), "a control that varies"),
        (lambda p: ocp.Box(0, 1), "goes in admissible"),
    ],
)
def test_bad_constraints_are_named(make, message):
    problem = tracking(6, 1e-4, steps=4)
    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(replace(problem, constraints=[make(problem)]))


def test_a_constraint_without_a_derivative_is_named():
    problem = tracking(6, 1e-4, steps=4)
    steepness = ocp.Pointwise((grad(problem.state) ** 2) ** 0.5, upper=2, name="slope")
    with pytest.raises(ocp.SolveError, match=r"derivative of slope .* bound its square"):
        ocp.solve(replace(problem, constraints=[steepness]))


def test_what_takes_no_constraints_says_so():
    solution = solved("crank-nicolson")
    for call, message in (
        (lambda: ocp.solve(solution.problem, optimizer="lbfgs"), "'lbfgs' takes no constraints"),
        (lambda: ocp.Solver(solution.problem).as_vector(), "as_vector takes no constraints"),
        (lambda: ocp.estimate(solution), "constraints on the state"),
        (lambda: ocp.solve(solution.problem, multipliers=[1.0]), "multiplier of constraint 1"),
    ):
        with pytest.raises(ocp.InputError, match=message):
            call()
