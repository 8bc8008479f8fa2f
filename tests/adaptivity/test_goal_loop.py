"""Adapting mesh and steps to a goal."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import ocp_dolfinx as ocp
from ocp_dolfinx.adaptivity.marking import bisect_within
from tests.adaptivity.test_goal import rod
from tests.support.cases import square
from tests.support.goals import PULSE_COST, pulse


def sizes(cycles):
    return [(cycle.nodes, cycle.steps) for cycle in cycles]


def test_a_pulse_and_a_layer_take_a_tenth_of_a_uniform_run():
    uniform = abs(PULSE_COST - ocp.solve(pulse(square(32), steps=64)).cost)
    *_, last = ocp.adapt(pulse, square(8), goal="cost", max_nodes=250, max_steps=27)
    error, lengths = PULSE_COST - last.solution.cost, np.diff(last.solution.problem.time.grid)
    assert abs(error) < uniform
    assert last.nodes * len(lengths) < 33**2 * 64 / 10
    assert last.estimate.error / error == pytest.approx(1, abs=0.25)
    halvings = -np.log2(16 * lengths)
    assert halvings == pytest.approx(halvings.round())
    assert abs(last.solution.problem.time.grid[halvings.argmax()] - 0.4) < 0.05


def on_rod(steps=4):
    def build(mesh):
        return rod(mesh, steps)

    return build


def run(n=4, steps=4, **options):
    return list(ocp.adapt(on_rod(steps), rod(n, 1).mesh, **{"goal": "cost"} | options))


def test_what_has_no_budget_stays():
    assert sizes(run(max_steps=8))[-1] == (5, 8)
    assert sizes(run(max_nodes=8, goal=lambda problem: problem.state * ufl.dx))[-1] == (8, 4)


def test_halving_never_undoes_what_cancels():
    errors = [abs(cycle.estimate.terms["time"]) for cycle in run(steps=8, max_steps=64)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 4
    grid, shares = np.arange(5.0), np.array([10, 9, -9, -9.0])
    assert len(bisect_within(grid, shares, 0.5, 8)) == 9
    assert bisect_within(grid, shares, 0.5, 7) is None


def test_the_larger_error_is_refined_until_the_target():
    assert {nodes for nodes, _ in sizes(run(n=64, max_nodes=999, max_steps=8))} == {65}
    assert {steps for _, steps in sizes(run(n=2, steps=128, max_nodes=4, max_steps=999))} == {128}
    *earlier, last = run(max_nodes=999, max_steps=999, target=1e-2)
    assert last.estimate.total <= 1e-2 < min(cycle.estimate.total for cycle in earlier)


def test_a_target_that_the_budget_cannot_reach_is_warned_of():
    with pytest.warns(UserWarning, match="budget is used up.* target of 1e-09"):
        run(max_steps=5, target=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a budget"),
        ({"max_steps": 9, "goal": None}, "for a goal only"),
        ({"max_steps": 9.5}, "whole number"),
        ({"max_steps": 3}, "starts with 4 steps"),
        ({"max_steps": 9, "goal": rod(2, 1).cost}, "belongs to one mesh"),
    ],
)
def test_bad_plans(options, message):
    with pytest.raises(ocp.InputError, match=message):
        run(**options)


def test_steps_must_not_follow_the_mesh():
    def build(mesh):
        problem = rod(mesh, 4)
        return replace(
            problem, time=problem.time.with_steps(mesh.topology.index_map(1).size_global)
        )

    with pytest.raises(ocp.InputError, match="same steps on every mesh"):
        list(ocp.adapt(build, rod(2, 1).mesh, goal="cost", max_nodes=50, max_steps=50))
