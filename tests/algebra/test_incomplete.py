"""CG with incomplete Cholesky serves in 3D only while it is quick and its error small."""

from mpi4py import MPI

import numpy as np
import pytest

from ocp_dolfinx.algebra import solver_choice
from ocp_dolfinx.algebra.linear_solver import LinearSolver
from ocp_dolfinx.algebra.operator import Operator
from ocp_dolfinx.algebra.petsc_solver import PetscSolver
from ocp_dolfinx.algebra.solver_choice import Methods
from tests.algebra.test_multifrontal import NONE, cube, diffusion_like
from tests.algebra.test_solvers import counting


@pytest.mark.parametrize(
    ("reaction", "most_iterations", "expected"),
    [
        (1.0, 60, ["bjacobi", "bjacobi"]),
        (1.0, 3, ["bjacobi", "gamg", "gamg"]),
        (1e-10, 60, ["bjacobi", "gamg", "gamg"]),  # converges, but the error does not follow
    ],
)
def test_multigrid_takes_over_for_good(reaction, most_iterations, expected, monkeypatch):
    monkeypatch.setitem(solver_choice._DIRECT_LIMIT, 3, 0)
    monkeypatch.setitem(solver_choice.INCOMPLETE, "ksp_max_it", most_iterations)
    used = counting(monkeypatch, PetscSolver, "set_up")
    space = cube(MPI.COMM_WORLD, 5)
    original = Operator(diffusion_like(space, symmetric=True, reaction=reaction))
    solver = LinearSolver(original.matrix.copy(), Methods(space))
    exact = np.sin(np.arange(original.matrix.size[0]))
    for _ in range(2):
        original.matrix.copy(solver.operator.matrix)
        solver.factor(NONE)
        error = solver.solve(original(exact)) - exact
        assert np.ptp(error) < 1e-9  # a weak reaction hardly fixes the mean
    assert [options["pc_type"] for (options,) in used] == expected


def test_asking_for_multigrid_or_its_options_gives_multigrid(monkeypatch):
    monkeypatch.setattr(Methods, "unknowns", 36_000)
    space = cube(MPI.COMM_WORLD, 1)
    for methods in (Methods(space, "iterative"), Methods(space, overrides={"ksp_rtol": 1e-9})):
        assert methods.candidates(symmetric=True, positive_diagonal=True)[0]["pc_type"] == "gamg"
