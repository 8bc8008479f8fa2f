"""Print the figures for goals in docs/adaptivity.md. Arguments pick problems by name, or "pulse".

Times are CPU seconds on one rank, without compiling.
"""

import sys
import time
from dataclasses import replace
from functools import partial
from unittest.mock import MagicMock, patch

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import ocp_dolfinx as ocp
from ocp_dolfinx.forms.jit import compile_form, seconds_compiling
from ocp_dolfinx.meshes.refine import node_count
from problems.bilinear import bilinear, bilinear_active
from problems.integral import integral_jump, integral_layer
from problems.l_shape import l_shape
from problems.mixed import mixed_box, mixed_nonnegative
from problems.semilinear import semilinear_p0, semilinear_p1
from tests.support import applications, constrained, goals

PAPERS = {
    semilinear_p0: (10, 20, 40),
    semilinear_p1: (10, 20, 40),
    mixed_nonnegative: (16, 32, 64),
    mixed_box: (16, 32, 64),
    bilinear: (10, 20, 40),
    bilinear_active: (10, 20, 40),
    integral_layer: (22, 44, 88),
    integral_jump: (22, 44, 88),
    l_shape: (8, 16, 32),
}
OTHERS = {
    applications.dirichlet_value: (8, 16, 32),
    applications.initial_state: (8, 16, 32),
    applications.initial_state_by_crank_nicolson: (8, 16, 32),
    applications.two_controls: (8, 16, 32),
    applications.three_sensors: (16, 32, 64),
    applications.enclosed_stokes: (4, 8, 16),
    applications.string: (8, 16, 32),
    constrained.final_mean: (16, 32, 64),
    constrained.touched_once: (16, 32, 64),
    constrained.point_mass: (12, 24, 48),
    goals.point_mass_on_curved_cells: (12, 24, 48),
}


def stated(function, n):
    study = function.study
    steps = {"steps": study.steps(n)} if study.steps else {}
    return function(ocp.Domain(study.mesh(MPI.COMM_SELF, n)), **steps)


def exact_cost(function):
    """The cost of the exact state and control, which the problem's errors are measured against."""
    if function is integral_jump:
        return extrapolated_cost(function)
    problem, errors = stated(function, 192)
    formula = lambda exact, like: exact  # noqa: E731
    with patch.multiple(
        ocp, error=lambda _, exact, *a, **k: exact, l2_projection=formula, ritz_projection=formula
    ):
        exact = {name.split("_")[0]: value for name, value in errors(MagicMock()).items()}
    state = ufl.as_vector([*exact["p"], exact["y"]]) if "z" in exact else exact["y"]
    cost = compile_form(
        ufl.replace(problem.cost, {problem.state: state, problem.control: exact["u"]})
    )
    if problem.time is None:
        return fem.assemble_scalar(cost)
    found, (points, weights) = 0.0, np.polynomial.legendre.leggauss(12)
    for start in (0.0, 0.5):  # bounds begin to bind at t = 1/2
        for point, weight in zip(points, weights, strict=True):
            problem.time.t.value = start + (point + 1) / 4
            found += weight / 4 * fem.assemble_scalar(cost)
    return found


def extrapolated_cost(function):
    """From two plain solves of second order, on meshes that follow the jump."""
    costs = []
    for n in (48, 96):
        mesh = dmesh.create_unit_square(MPI.COMM_SELF, n, n, diagonal=dmesh.DiagonalType.left)
        problem, _ = function(ocp.Domain(mesh), steps=n)
        by_halves = replace(problem.time, scheme=ocp.CRANK_NICOLSON)
        costs.append(ocp.solve(replace(problem, time=by_halves)).cost)
    return (4 * costs[1] - costs[0]) / 3


def timed(call):
    start = time.process_time() - seconds_compiling()
    with patch("time.perf_counter", time.process_time):
        return call(), time.process_time() - seconds_compiling() - start


def row(function, sizes):
    exact, ratios = exact_cost(function) if function in PAPERS else function(4).cost, []
    for n in sizes:
        problem = stated(function, n)[0] if function in PAPERS else function(n).problem
        solution, solving = timed(partial(ocp.solve, problem))
        estimate, estimating = timed(partial(ocp.estimate, solution, "cost"))
        ratios.append(f"{estimate.error / (exact - solution.cost):.3f}")
    print(
        f"| {function.__name__} | {', '.join(map(str, sizes))} | {', '.join(ratios)} | "
        f"{exact - solution.cost:.2e} | {estimating / solving:.1f} |",
        flush=True,
    )


def pulse():
    def report(name, solution, seconds):
        nodes, steps = node_count(solution.problem.mesh), solution.problem.time.step_count
        lengths = len(np.unique(np.log2(np.diff(solution.problem.time.grid)).round(6)))
        print(
            f"| {name} | {nodes} | {steps} | {lengths} | {nodes * steps} | "
            f"{goals.PULSE_COST - solution.cost:.2e} | {seconds:.1f} |",
            flush=True,
        )

    def square(n):
        return ocp.Domain(dmesh.create_unit_square(MPI.COMM_SELF, n, n))

    print("\n| run | nodes | steps | lengths | nodes x steps | error | seconds so far |")
    for n in (32, 64, 128):
        report("uniform", *timed(partial(ocp.solve, goals.pulse(square(n), steps=2 * n))))
    cycles, seconds = (
        ocp.adapt(goals.pulse, square(8), goal="cost", max_nodes=1300, max_steps=45),
        0,
    )
    while (found := timed(partial(next, cycles, None)))[0] is not None:
        seconds += found[1]
        report(f"adapted, estimate {found[0].estimate.error:.2e}", found[0].solution, seconds)


def main(names):
    print("| problem | n | estimate / true error | last true error | estimate's time / solve's |")
    for function, sizes in (PAPERS | OTHERS).items():
        if not names or function.__name__ in names:
            row(function, sizes)
    if not names or "pulse" in names:
        pulse()


if __name__ == "__main__":
    main(sys.argv[1:])
