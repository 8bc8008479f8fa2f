"""Linear and nonlinear solvers, reuse within the memory budget, and hard optimisation problems."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from ocp_dolfinx.algebra import linear_solver as linear
from ocp_dolfinx.algebra import solver_choice as methods
from ocp_dolfinx.algebra.petsc_solver import PetscSolver
from ocp_dolfinx.assembly import assembler as assembly
from tests.support.cases import CASES, diffusion, setting, square
from tests.support.launch import on_ranks
from tests.test_papers import stated

PROBLEMS = {
    "symmetric": lambda: stated("heat-box", 12, 3, alpha=1e-2)[0],
    "semilinear": lambda: stated("semilinear-box", 12, 3, alpha=1e-2)[0],
    "convection": lambda: CASES["convection"](6).problem,
    "mixed": lambda: stated("mixed-box", 16)[0],
    "parabolic mixed": lambda: CASES["parabolic_mixed"](4).problem,
}


def counting(monkeypatch, owner, method):
    calls, original = [], getattr(owner, method)

    def counted(self, *arguments):
        calls.append(arguments)
        return original(self, *arguments)

    monkeypatch.setattr(owner, method, counted)
    return calls


@pytest.mark.parametrize("name", PROBLEMS)
def test_multigrid_gives_the_direct_solvers_answer(name, monkeypatch):
    direct = ocp.solve(PROBLEMS[name](), tol=1e-8)
    used = counting(monkeypatch, PetscSolver, "set_up")
    for optimizer in ("lbfgs", "newton"):
        found = ocp.solve(
            PROBLEMS[name](), tol=1e-8, linear_solver="iterative", optimizer=optimizer
        )
        assert found.cost == pytest.approx(direct.cost, rel=1e-9)
        assert np.abs(found.state.values - direct.state.values).max() < 1e-7
    kinds = {options["pc_type"] for (options,) in used}
    assert ("fieldsplit" if "mixed" in name else "gamg") in kinds
    assert "convection" in name or "parabolic" in name or len(kinds) == 1  # those project y(0)


def iterative_costs():
    return [
        ocp.solve(PROBLEMS[n](), linear_solver="iterative").cost for n in ("symmetric", "mixed")
    ]


def test_multigrid_on_two_ranks():
    assert on_ranks(2, iterative_costs) == pytest.approx(iterative_costs(), rel=1e-9)


def test_the_choice_follows_size_and_dimension(monkeypatch):
    def first(space, **properties):
        properties = {"symmetric": True, "positive_diagonal": True} | properties
        return methods.Methods(space).candidates(**properties)[0]

    flat, solid = setting(square(2)).V, CASES["robin_3d"](2).problem.state.function_space
    assert first(flat)["pc_type"] == first(solid)["pc_type"] == "cholesky"
    assert first(flat, symmetric=False)["pc_type"] == "lu"
    assert first(flat, positive_diagonal=False)["pc_factor_mat_solver_type"] == "mumps"
    monkeypatch.setattr(methods.Methods, "unknowns", 200_000)
    assert first(flat)["pc_type"] == "cholesky"
    assert (first(solid)["ksp_type"], first(solid)["sub_pc_type"]) == ("cg", "icc")
    assert first(solid, symmetric=False)["ksp_type"] == "gmres"


def test_petsc_options_override_the_choice(monkeypatch):
    cost = ocp.solve(PROBLEMS["symmetric"]()).cost
    used = counting(monkeypatch, PetscSolver, "set_up")
    found = ocp.solve(PROBLEMS["symmetric"](), petsc_options={"pc_type": "jacobi"})
    assert used == [({"ksp_type": "cg", "pc_type": "jacobi"},)]
    assert found.cost == pytest.approx(cost, rel=1e-9)


def test_the_default_optimizer_follows_the_problem():
    chosen = [ocp.solve(PROBLEMS[name]()).optimizer for name in ("symmetric", "semilinear")]
    assert chosen == ["newton", "lbfgs"]


def test_a_linear_problem_assembles_and_factors_once(monkeypatch):
    factored = counting(monkeypatch, linear.LinearSolver, "factor")
    assembled = counting(monkeypatch, assembly.Assembler, "local")
    ocp.solve(stated("heat-box", 8, 50)[0], optimizer="newton")
    assert len(factored) == 1
    assert len(assembled) <= 4


def test_a_changing_jacobian_is_not_factored_at_every_step(monkeypatch):
    factored = counting(monkeypatch, linear.LinearSolver, "factor")
    assert ocp.solve(stated("semilinear-box", 8, 50)[0], optimizer="lbfgs").iterations > 10
    assert len(factored) < 25


@pytest.mark.parametrize("name", ["semilinear", "graded"])
def test_no_memory_for_reuse_changes_nothing_but_the_work(name, monkeypatch):
    problem = stated("heat-box" if name == "graded" else "semilinear-box", 8, 6)[0]
    times = np.linspace(0, 1, 7) ** 2
    problem = replace(problem, time=ocp.Evolution(problem.time.t, times=times))
    made = counting(monkeypatch, assembly.Operator, "__init__")
    roomy = ocp.solve(problem, optimizer="newton")
    with_room = len(made)
    tight = ocp.solve(problem, optimizer="newton", memory_budget=0)
    assert len(made) - with_room <= with_room - 5
    assert tight.cost == pytest.approx(roomy.cost, rel=1e-10)


def tracking(s, reaction, alpha, **stated):
    target = ufl.sin(2 * ufl.pi * s.x[0]) * ufl.exp(s.x[1]) + 0.3
    return ocp.Problem(
        state=s.y,
        control=s.u,
        residual=(diffusion(s.y, s.v) + (reaction - s.u) * s.v) * s.dx,
        cost=((s.y - target) ** 2 + fem.Constant(s.mesh, alpha) * s.u**2) / 2 * s.dx,
        bcs=[ocp.dirichlet(s.V)],
        **stated,
    )


def test_newton_is_damped_where_full_steps_would_overflow():
    s = setting(square(8))
    state = ocp.simulate(tracking(s, ufl.exp(s.y), 1.0), 1e6).state
    assert np.median(state.values) == pytest.approx(np.log(1e6), abs=0.5)


@pytest.mark.parametrize("control", [("DG", 0), ("Lagrange", 1)])
@pytest.mark.parametrize("alpha", [1e-6, 0.0])
def test_nearly_bang_bang_problems_with_every_constraint(control, alpha):
    s = setting(square(10), control=control)
    admissible = [ocp.Box(-30, 60), ocp.Budget(upper=-2)]
    problem = tracking(s, 0, alpha, admissible=admissible, sparsity=2e-3)
    first, second = (ocp.solve(problem, optimizer=name) for name in ("lbfgs", "newton"))
    assert first.cost == pytest.approx(second.cost, rel=1e-7)
    for solution in (first, second):
        values, marks = solution.control.values, solution.active.values
        assert fem.assemble_scalar(fem.form(solution.control[0] * s.dx)) == pytest.approx(-2)
        assert np.count_nonzero(values == 0) >= 5
        assert not np.any((values != 0) & (np.abs(values) < 1e-6))
        assert np.array_equal(marks, 2 * (values == 0) + (values == 60) - 1 * (values == -30))


def test_an_optimum_at_zero_is_found_from_anywhere():
    s = setting(square(4))
    problem = replace(tracking(s, 0, 1.0), cost=(s.y**2 + s.u**2) * s.dx)
    assert ocp.solve(problem).iterations == 0
    assert np.abs(ocp.solve(problem, guess=3.0).control.values).max() < 1e-10


def test_solving_is_silent_and_leaves_the_problem_as_it_was(capfd):
    problem = PROBLEMS["semilinear"]()
    problem.control.x.array[:] = 7.0
    solution = ocp.solve(problem)
    assert np.all(problem.control.x.array == 7.0)
    assert not problem.state.x.array.any()
    assert float(problem.time.t) == 0
    assert ocp.solve(problem, guess=solution.control).iterations == 0
    assert capfd.readouterr() == ("", "")
