"""The multifrontal solver against known solutions, on one rank and on several."""

import itertools
import time
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

import ocp_dolfinx as ocp
from ocp_dolfinx.algebra import solver_choice
from ocp_dolfinx.algebra.linear_solver import LinearSolver
from ocp_dolfinx.algebra.multifrontal import solver as multifrontal
from ocp_dolfinx.algebra.multifrontal.dissection import separator
from ocp_dolfinx.algebra.operator import Operator, rows_of
from ocp_dolfinx.algebra.petsc_solver import PetscSolver, SetUpError
from ocp_dolfinx.algebra.solver_choice import MULTIFRONTAL, Methods
from tests.algebra.test_solvers import counting, tracking
from tests.support.cases import setting
from tests.support.launch import on_ranks

NONE = np.empty(0, np.int32)


def square(comm, n, kind=("Lagrange", 1)):
    return fem.functionspace(dmesh.create_unit_square(comm, n, n), kind)


def cube(comm, n):
    return fem.functionspace(dmesh.create_unit_cube(comm, n, n, n), ("Lagrange", 1))


MIXED = [element("Lagrange", "triangle", 2), element("RT", "triangle", 1)]
SPACES = {
    "square": lambda comm: square(comm, 24),
    "blocked": lambda comm: square(comm, 6, ("Lagrange", 2, (2,))),
    "mixed": lambda comm: square(comm, 6, mixed_element(MIXED)),
    "cube": lambda comm: cube(comm, 6),
    "interval": lambda comm: fem.functionspace(dmesh.create_unit_interval(comm, 90), ("P", 1)),
    "two cells": lambda comm: square(comm, 1),
}


@contextmanager
def at_any_size():
    """Yields the calls that set up a solver of PETSc's instead."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Methods, "_is_small", False)
        yield counting(patch, PetscSolver, "set_up")


def diffusion_like(space, *, symmetric, reaction=0.1, seed=0):
    """Random weights between the dofs of each cell. Without a reaction, rows sum to zero."""
    dofmap, comm = space.dofmap, space.mesh.comm
    size, own = dofmap.index_map_bs, dofmap.index_map.size_local * dofmap.index_map_bs
    matrix = PETSc.Mat().createAIJ([(own, None)] * 2, comm=comm)
    random = np.random.default_rng([seed, comm.rank])
    for nodes in dofmap.list:
        dofs = (size * dofmap.index_map.local_to_global(nodes)[:, None] + np.arange(size)).ravel()
        weights = random.random((len(dofs),) * 2)
        weights += weights.T if symmetric else 0
        block = np.diag(weights.sum(axis=1) + reaction) - weights
        matrix.setValues(*[dofs.astype(PETSc.IntType)] * 2, block, addv=True)
    matrix.assemble()
    return matrix


def assert_solves(solver, original, fixed=NONE, units=1.0):
    comm = original.matrix.comm.tompi4py()
    exact = np.random.default_rng(5 + comm.rank).normal(size=original.matrix.getLocalSize()[0])
    exact[fixed] = 0.0
    for transpose, product in ((False, original), (True, original.transposed)):
        found = solver.solve(product(exact / units), transpose=transpose) * units
        assert np.abs(found - exact).max(initial=0) < 1e-11


def check_space(comm, name, symmetries=(True, False)):
    space = SPACES[name](comm)
    methods = Methods(space)
    units = 1e20 ** (methods.components.labels - 1.0)
    fixed = np.arange(len(units))[2::7]
    with at_any_size() as others:
        for symmetric in symmetries:
            original = Operator(diffusion_like(space, symmetric=symmetric))
            original.scale(units, units)
            solver = LinearSolver(original.matrix.copy(), methods)
            solver.factor(fixed)
            assert_solves(solver, original, fixed, units)
    assert not others


@pytest.mark.parametrize("name", SPACES)
def test_known_solutions_are_recovered_in_any_units(name):
    check_space(MPI.COMM_WORLD, name)


def check_refactoring(comm):
    space = square(comm, 8)
    solver = LinearSolver(diffusion_like(space, symmetric=True), Methods(space))
    with at_any_size() as others, pytest.MonkeyPatch.context() as patch:
        analyses = counting(patch, multifrontal._Analysis, "__init__")
        # The last pattern changes on one rank only.
        for seed, fixed in enumerate([NONE, NONE, np.arange(int(comm.rank == 0))]):
            original = Operator(diffusion_like(space, symmetric=seed == 0, seed=seed))
            original.matrix.copy(solver.operator.matrix)
            solver.factor(fixed)
            assert_solves(solver, original, fixed)
    assert (len(analyses), others) == (2, [])


def test_new_entries_keep_the_analysis_and_a_new_pattern_does_not():
    check_refactoring(MPI.COMM_WORLD)


def check_singular(comm):
    space = square(comm, 6)
    with at_any_size(), pytest.raises(ocp.SolveError, match="singular"):
        LinearSolver(diffusion_like(space, symmetric=True, reaction=0), Methods(space)).factor(NONE)
    # A pivot that is exactly zero on one rank must not leave the others waiting.
    matrix = diffusion_like(space, symmetric=False)
    matrix.zeroRows([0] if comm.rank == 0 else [], diag=0.0)
    solver = multifrontal.Multifrontal(matrix, Methods(space))
    solver.factor(False)
    assert comm.allreduce(np.isnan(solver.solve(np.ones(matrix.local_size[0]), False)).sum())


def test_a_singular_matrix_is_named():
    check_singular(MPI.COMM_WORLD)


def check_far_entries(comm):
    """Entries that follow no mesh, and have no mirror image, join every rank to every other."""
    space = square(comm, 12)
    matrix = diffusion_like(space, symmetric=False, reaction=9)
    rows = rows_of(matrix)
    far = scipy.sparse.random_array(rows.shape, density=2e-3, rng=comm.rank, format="csr")
    original = Operator.from_rows(rows + far, rows.shape[0], comm)
    solver = multifrontal.Multifrontal(original.matrix, Methods(space))
    with pytest.MonkeyPatch.context() as patch:
        if comm.size > 1:
            patch.setattr(multifrontal, "_WIDEST", 1)
            with pytest.raises(SetUpError, match="too many"):
                solver.factor(False)
        patch.setattr(multifrontal, "_WIDEST", np.inf)
        solver.factor(False)
    exact = np.arange(*matrix.getOwnershipRange(), dtype=float)
    assert solver.solve(original(exact), False) == pytest.approx(exact, abs=1e-10)


def test_entries_need_not_follow_the_mesh():
    check_far_entries(MPI.COMM_WORLD)


def factor_entries(comm):
    """The most that a rank keeps."""
    space = square(comm, 48)
    solver = multifrontal.Multifrontal(diffusion_like(space, symmetric=True), Methods(space))
    solver.factor(True)
    inside = sum(len(p.columns) for level in solver._analysis.layout.patterns for p in level)
    return max(comm.allgather(inside + sum(f.inverse.size + f.upper.size for f in solver._factors)))


def cost(comm):
    mesh = ocp.Domain(dmesh.create_unit_square(comm, 10, 10))
    return ocp.solve(tracking(setting(mesh), 0, 1.0), tol=1e-9).cost


def check_ranks(expected):
    # Ranks that outnumber the cores are slow, so most is checked on two.
    world, entries = MPI.COMM_WORLD, []
    for size, names in ((2, SPACES), (3, ["two cells"]), (4, ["cube"])):
        comm = world.Split(world.rank < size)
        if world.rank < size:
            for name in names:
                check_space(comm, name, [True, False] if size == 2 else [False])
            check_far_entries(comm)
            entries.append(factor_entries(comm))
        if world.rank < size == 2:
            check_refactoring(comm)
            check_singular(comm)
            with at_any_size() as others:
                assert cost(comm) == pytest.approx(expected, rel=1e-12) and not others
        waiting = world.Ibarrier()
        while not waiting.Test():  # a plain barrier would spin
            time.sleep(0.02)
    return entries


def test_all_of_that_on_two_three_and_four_ranks_whose_memory_falls():
    entries = on_ranks(4, check_ranks, cost(MPI.COMM_WORLD))
    assert (np.divide(entries, factor_entries(MPI.COMM_WORLD)) < [0.6, 0.45, 0.35]).all()


def test_a_separator_is_the_smallest_that_cuts_all_edges():
    for seed in range(20):
        left, right = np.random.default_rng(seed).integers(5, size=(2, 7)) + np.array([[0], [5]])
        covers = [
            some
            for count in range(6)
            for some in map(set, itertools.combinations(range(10), count))
            if all(some & {i, j} for i, j in zip(left, right, strict=True))
        ]
        found = set(separator(left, right))
        assert found in covers and len(found) == len(covers[0])


def first(methods):
    return methods.candidates(symmetric=True, positive_diagonal=True)[0]


def test_petsc_options_get_a_solver_of_petsc(monkeypatch):
    monkeypatch.setattr(Methods, "unknowns", solver_choice._SERIAL_LIMIT[2] + 1)
    space = square(MPI.COMM_WORLD, 1)
    assert first(Methods(space)) == MULTIFRONTAL
    ordered = Methods(space, overrides={"pc_factor_mat_ordering_type": "rcm"})
    assert first(ordered)["pc_type"] == "cholesky"


def test_a_discontinuous_mass_matrix_is_solved_cell_by_cell():
    space = square(MPI.COMM_WORLD, 4, ("DG", 1, (2,)))
    original = Operator(diffusion_like(space, symmetric=False))
    solver = LinearSolver(original.matrix.copy(), Methods(space))
    with at_any_size() as others:
        solver.factor(NONE)
    assert_solves(solver, original)
    assert [options["pc_type"] for (options,) in others] == ["bjacobi"]
    joined = rows_of(original.matrix) + scipy.sparse.eye_array(original.matrix.size[0], k=6)
    assert not Methods(space).is_cellwise(
        Operator.from_rows(joined, joined.shape[0], MPI.COMM_WORLD).matrix
    )
