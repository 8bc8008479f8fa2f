"""The small model: exact on a whole basis, few sweeps on a small one, and gone where it fails."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from workloads import heat_spot

import ocp_dolfinx as ocp
from ocp_dolfinx.optimize.methods import model
from ocp_dolfinx.reduced.small_model import coupling
from tests.support.applications import VARIED
from tests.support.cases import CASES
from tests.support.constrained import counted, skewed, tracking
from tests.support.launch import on_ranks

POINTS = [[0.3, 0.4], [0.8, 0.6]]


def in_time(problem, **changes):
    return replace(problem, time=replace(problem.time, **changes))


def sensed(problem, values, **options):
    return replace(problem, sensors=ocp.Sensors(problem.state, POINTS, values, **options))


VARIANTS = {
    "backward Euler": lambda p: p,
    "Crank-Nicolson": lambda p: in_time(p, scheme=ocp.CRANK_NICOLSON),
    "unequal steps": lambda p: in_time(p, end=None, steps=None, times=[0, 0.1, 0.2, 0.5, 0.6, 1]),
    "waves": lambda p: in_time(p, order=2, scheme=ocp.CRANK_NICOLSON),
    "damped waves": lambda p: in_time(p, order=2, damping=p._mass),
    "final cost": lambda p: replace(p, final_cost=p.state**2 * ufl.dx),
    "sensors": lambda p: sensed(p, [0.1, 0.2]),
    "timed sensors": lambda p: sensed(p, np.ones((3, 2)), times=[0.05, 0.5, 0.93]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_on_a_whole_basis_the_model_bends_as_the_problem_does(name):
    problem = VARIANTS[name](tracking(4, 1e-4, steps=5, admissible=None))
    random = np.random.default_rng(0)
    with ocp.Solver(problem) as solver, solver._open.call() as opened:
        opened.read_constraints()
        reduced, metric = opened.reduced, opened.reduced.controls.metric
        reduced.evaluate(np.zeros(metric.size))
        small = reduced.model(reduced.admissible)
        for _ in range(4):
            point = reduced.evaluate(100 * random.normal(size=metric.size))
            small.learn()
        assert small.shape == (5, 9)
        pushed = replace(point, derivative=random.normal(size=metric.size))
        answer = small.answer(pushed, np.zeros(small.shape), 1.0, None)
        step = answer.control - point.control
        true = reduced.hessian_at(point)(step, 0.0) @ step - 1e-4 * metric.norm(step) ** 2
    assert answer.squared == pytest.approx(metric.norm(step) ** 2, rel=1e-12)
    assert small.pair(small.bend(answer.loads), answer.loads) == pytest.approx(true, rel=1e-5)


def skewed_runs():
    problems = [tracking(32, 1e-4), tracking(32, 1e-4, "semilinear")]
    runs = [counted(problem) for problem in (*problems, heat_spot(skewed(64)))]
    return [(solution.optimizer, solution.cost, pairs) for solution, pairs in runs]


@pytest.mark.parametrize("ranks", [1, 3])
def test_by_default_an_independent_solvers_costs_take_few_sweeps(ranks):
    runs = skewed_runs() if ranks == 1 else on_ranks(ranks, skewed_runs)
    costs = [0.0125797847933, 0.013581377375, 0.00456844291053]
    for (optimizer, cost, pairs), expected in zip(runs, costs, strict=True):
        assert optimizer == "model" and pairs <= 8
        assert cost == pytest.approx(expected, rel=1e-10)


def test_the_residual_is_that_of_the_full_problem():
    solution = ocp.solve(tracking(32, 1e-4))
    with ocp.Solver(solution.problem) as solver:
        gradient = solver.gradient(solution.control)
    u = solution.control.values
    natural = replace(gradient, values=np.clip(u - gradient.values / 1e-4, -30, 30))
    residual = ocp.error(solution.control, natural) / ocp.norm(solution.control)
    assert solution.residual == pytest.approx(residual, rel=1e-4) and residual <= 1e-6


SETS = {
    "none": {"admissible": None},
    "one bound": {"admissible": ocp.Box(0)},
    "moving bounds": {"admissible": ocp.Box(-30, lambda x, t: 5 + 20 * t * x[0])},
    "L1": {"sparsity": 1e-3},
    "budget": {"admissible": [ocp.Box(0, 30), ocp.Budget(upper=4.0)]},
}


@pytest.mark.parametrize("name", SETS)
def test_every_set_is_met_in_tiles(name, monkeypatch):
    monkeypatch.setattr(coupling, "_TILE_ROWS", 3)
    monkeypatch.setattr(coupling, "_TILE_SIZE", 150)
    problem = tracking(8, 1e-4, **SETS[name])
    (ours, pairs), (other, more) = (counted(problem, optimizer=o) for o in ("model", "newton"))
    assert ours.optimizer == "model" and pairs <= 8 and more >= 3 * pairs
    assert ours.cost == pytest.approx(other.cost, rel=1e-10)
    assert ocp.error(ours.control, other.control) < 1e-5 * ocp.norm(other.control)


@pytest.mark.parametrize(
    "name", ["robin_3d", "amplitudes", "steady_field", "moving_bounds_dg1", "system", "final_time"]
)
def test_other_controls_and_states_take_fewer_sweeps(name, monkeypatch):
    monkeypatch.setattr(model, "_EASY", 0.0)
    problem = CASES[name](4).problem
    (ours, pairs), (other, more) = (counted(problem, optimizer=o) for o in ("model", "auto"))
    assert ours.optimizer == "model" != other.optimizer and pairs < more
    assert ours.cost == pytest.approx(other.cost, rel=1e-10)


def coupled():
    problem = tracking(8, 1e-4)
    return replace(problem, cost=problem.cost + 1e-3 * problem.state * problem.control * ufl.dx)


UNSUITED = {
    "stationary": lambda: CASES["neumann"](4).problem,
    "mixed": lambda: CASES["parabolic_mixed"](4).problem,
    "Dirichlet control": lambda: VARIED["dirichlet_in_time"](4),
    "initial control": lambda: VARIED["initial_state"](4),
    "state times control in the cost": coupled,
    "easy": lambda: tracking(8, 1.0),
}


@pytest.mark.parametrize("name", UNSUITED)
def test_where_it_cannot_help_a_plain_optimiser_does_the_same_as_alone(name):
    problem = UNSUITED[name]()
    ours, pairs = counted(problem, optimizer="model")
    assert ours.optimizer != "model"
    plain, same = counted(problem, optimizer=ours.optimizer)
    assert (ours.history, pairs) == (plain.history, same)


@pytest.mark.parametrize(("limit", "value"), [("_MOST_PRODUCTS", 60), ("_MOST_RANK_A_DIGIT", 1)])
def test_it_gives_way_when_it_does_not_pay(limit, value, monkeypatch):
    problem = tracking(12, 1e-6)
    monkeypatch.setattr(model, limit, value)
    ours, other = (ocp.solve(problem, optimizer=each) for each in ("model", "interior"))
    assert ours.optimizer == "newton" and ours.cost == pytest.approx(other.cost, rel=1e-10)


def test_a_wrong_model_cannot_change_the_answer(monkeypatch):
    problem = tracking(8, 1e-4)
    expected = ocp.solve(problem, optimizer="newton").cost
    bend = "ocp_dolfinx.reduced.small_model.model.SmallModel.bend"
    for factor in (1e3, 1e9, np.nan):
        monkeypatch.setattr(bend, lambda self, loads, factor=factor: factor * loads)
        assert ocp.solve(problem, optimizer="model").cost == pytest.approx(expected, rel=1e-10)
