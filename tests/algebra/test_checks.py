"""No linear solver is trusted: singular operators, high contrasts and transposed solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import ocp_dolfinx as ocp
from ocp_dolfinx.algebra.linear_solver import TIGHT
from ocp_dolfinx.algebra.multifrontal.solver import Multifrontal
from ocp_dolfinx.algebra.petsc_solver import PetscSolver, SetUpError
from tests.algebra.test_solvers import counting
from tests.support.cases import diffusion, setting, square
from tests.support.launch import on_ranks

SUPERLU = {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
SOLVERS = {
    "direct": {"linear_solver": "direct"},
    "iterative": {"linear_solver": "iterative"},
    "Jacobi": {"petsc_options": {"pc_type": "jacobi"}},
    "GAMG": {"petsc_options": {"pc_type": "gamg"}},
    "GMRES": {"petsc_options": {"ksp_type": "gmres", "pc_type": "bjacobi"}},
    "MUMPS": {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}},
    "SuperLU_DIST": {"petsc_options": SUPERLU},
}


def require(solver):
    package = SOLVERS[solver].get("petsc_options", {}).get("pc_factor_mat_solver_type")
    if package and not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"PETSc has no {package}")


def slab(*, wind=0.0, contrast=1.0, is_held=True):
    """Held at 0 and 1 on two sides, with another conductivity in the middle half.

    The source has mean zero, so without the conditions there are many solutions rather than none.
    """
    s = setting(square(8))
    wind, contrast = (fem.Constant(s.mesh, float(value)) for value in (wind, contrast))
    conductivity = ufl.conditional(abs(s.x[0] - 0.5) < 0.25, contrast, 1.0)
    a = ocp.amplitudes(s.mesh, 2)
    source = a[0] * (s.x[0] - 0.5) + a[1] * (s.x[1] - 0.5)
    sides = ocp.dirichlet(s.V, lambda x: x[0], lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    return ocp.Problem(
        state=s.y,
        control=a,
        residual=(conductivity * diffusion(s.y, s.v) + (wind * s.y.dx(0) - source) * s.v) * s.dx,
        cost=((s.y - s.x[0] * s.x[1]) ** 2 + 1e-4 * a**2) * s.dx,
        bcs=[sides] if is_held else [],
    )


def check_singular(solver):
    for wind in (0, 3):
        with pytest.raises(ocp.SolveError, match="singular"):
            ocp.solve(slab(wind=wind, is_held=False), **SOLVERS[solver])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_singular_operator_is_named(solver):
    require(solver)
    check_singular(solver)


def check_contrast(solver):
    # The error is up to the contrast times the residual, which rounding bounds for a factorisation.
    # Multigrid, as the solver sets it up, reduces the error itself.
    residual = TIGHT if solver in ("Jacobi", "GAMG", "GMRES") else 1e-14
    for contrast in (1e9, 1e-9):
        state = ocp.simulate(slab(contrast=contrast), 0.0, **SOLVERS[solver]).state
        resistances = np.cumsum([0.25, 0.25 / contrast, 0.25 / contrast, 0.25])
        found = state.sample([(0.25, 0.5), (0.5, 0.5), (0.75, 0.5)])[0]
        assert found == pytest.approx(resistances[:3] / resistances[3], abs=1e9 * residual)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_high_contrast_is_not_singular(solver):
    require(solver)
    check_contrast(solver)


def give_way(*_):
    raise SetUpError


def check_superlu(is_automatic):
    problem = slab(wind=8)
    expected = ocp.solve(problem, tol=1e-9)
    with pytest.MonkeyPatch.context() as patch:
        options = {} if is_automatic else {"petsc_options": SUPERLU}
        if is_automatic:

            class WithoutMumps(PETSc.Sys):
                hasExternalPackage = staticmethod(lambda name: name == "superlu_dist")

            patch.setattr(PETSc, "Sys", WithoutMumps)
            # In 3D and beyond the limit, PETSc's own factorisation is not offered.
            patch.setattr("ocp_dolfinx.algebra.solver_choice.Methods._dimension", 3)
            patch.setattr("ocp_dolfinx.algebra.solver_choice.Methods.unknowns", 10_000)
            patch.setattr(Multifrontal, "factor", give_way)
        used = counting(patch, PetscSolver, "set_up")
        found = ocp.solve(problem, tol=1e-9, **options)
    assert {options.get("pc_factor_mat_solver_type") for (options,) in used} == {"superlu_dist"}
    assert ocp.error(found.adjoint, expected.adjoint) < 1e-8 * ocp.norm(expected.adjoint)
    assert ocp.error(found.control, expected.control) < 1e-7 * ocp.norm(expected.control)


@pytest.mark.parametrize("is_automatic", [False, True])
def test_superlu_gives_the_adjoint_of_a_problem_with_convection(is_automatic):
    require("SuperLU_DIST")
    check_superlu(is_automatic)


def check_all():
    for solver in SOLVERS:
        check_singular(solver)
        try:
            check_contrast(solver)
        except ocp.SolveError as error:
            # With PETSc's defaults this cycle is not positive here, and a user's choice stands.
            assert solver == "GAMG" and "INDEFINITE_PC" in str(error)
    for is_automatic in (False, True):
        check_superlu(is_automatic)


def test_all_of_that_on_two_ranks():
    for solver in SOLVERS:
        require(solver)
    on_ranks(2, check_all)
