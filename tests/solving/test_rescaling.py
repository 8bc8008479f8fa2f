"""Any unit of length, time, cost or of one component changes neither the answer nor the work.

Each problem is stated without units, and then every quantity in it is multiplied by its unit.
"""

from collections import Counter
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp_dolfinx as ocp
from ocp_dolfinx.algebra.petsc_solver import PetscSolver
from tests.support.launch import on_ranks

UNITS = ("length", "time", "cost", "y0", "y1", "y2", "f0", "f1", "f2", "u0", "u1")
ONES = (0.0,) * len(UNITS)


class Scaled:
    """x, t, grad, dx and ds have no units."""

    def __init__(self, exponents):
        self.of = dict(zip(UNITS, 10.0 ** np.array(exponents), strict=True))
        mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        mesh.geometry.x[:] *= self.of["length"] * (1 + 0.2 * (1 - mesh.geometry.x))
        self.mesh = ocp.Domain(mesh)
        self.mesh.mark_boundary("floor", lambda x: x[1] == 0)
        self.mesh.mark_boundary("lid", lambda x: x[1] > 0.999 * self.of["length"])
        self.length, self.time, self.cost = map(self.unit, ("length", "time", "cost"))
        self.clock = fem.Constant(mesh, 0.0)
        self.x, self.t = ufl.SpatialCoordinate(mesh) / self.length, self.clock / self.time

    def unit(self, name):
        return fem.Constant(self.mesh, self.of[name])

    def space(self, *parts):
        parts = [
            element(family, "triangle", degree, shape=shape) for family, degree, shape in parts
        ]
        return fem.functionspace(self.mesh, mixed_element(parts) if parts[1:] else parts[0])

    def plain(self, function, letter):
        """The test function is multiplied by its equation's unit, and the others divided."""
        power = 1 if letter == "f" else -1
        return [entry * self.unit(f"{letter}{k}") ** power for k, entry in enumerate(function)]

    def grad(self, field):
        return self.length * ufl.grad(field)

    def dx(self, integrand):
        return integrand / self.length**2 * ufl.dx

    def ds(self, integrand, label):
        return integrand / self.length * self.mesh.ds(label)

    def diffusion(self, y, v):
        return ufl.inner(self.grad(y), self.grad(v))

    def evolution(self, mass, **more):
        return ocp.Evolution(
            self.clock, end=self.of["time"], steps=3, mass=self.time * mass, **more
        )


def reaction(s):
    """Two species in time, with a bounded vector control."""
    V = s.space(("P", 1, ()), ("P", 2, ()))
    y, u = fem.Function(V), fem.Function(s.space(("P", 1, (2,))))
    (a, b), (v, w), (f, g) = s.plain(y, "y"), s.plain(ufl.TestFunction(V), "f"), s.plain(u, "u")
    residual = s.diffusion(a, v) + (a * b + a**3 - f) * v + s.diffusion(b, w) + (b - a**2 - g) * w
    cost = (a - s.t) ** 2 + (b - s.x[0]) ** 2 + 0.01 * f**2 + 0.1 * g**2
    initial = ufl.as_vector([s.unit("y0") * s.x[1] ** 2, s.unit("y1") * ufl.cos(s.x[0])])
    return ocp.Problem(
        state=y,
        control=u,
        residual=s.dx(residual),
        cost=s.dx(s.cost / s.time * cost),
        bcs=[ocp.dirichlet(V.sub(0), s.of["y0"] / 2, "floor")],
        admissible=ocp.Box(upper=[1.5 * s.of["u0"], 0.3 * s.of["u1"]]),
        time=s.evolution(s.dx(a * v + b * w), initial=initial),
    )


def joule_heating(s):
    """The heat is of second order in the voltage, and the two parameters have no cost."""
    V = s.space(("P", 1, (2,)))
    y, u = fem.Function(V), ocp.amplitudes(s.mesh, 2)
    (a, b), (v, w), (f, g) = s.plain(y, "y"), s.plain(ufl.TestFunction(V), "f"), s.plain(u, "u")
    residual = s.diffusion(a, v) * (1 + b) + s.diffusion(b, w)
    residual += (ufl.exp(g) * b - s.diffusion(a, a) * (1 + b)) * w
    return ocp.Problem(
        state=y,
        control=u,
        residual=s.dx(residual) - s.ds((1 + f) * v, "lid"),
        cost=s.dx(s.cost * ((a - 2 * s.x[1]) ** 2 + (b - 1) ** 2)),
        bcs=[ocp.dirichlet(V.sub(0), 0.0, "floor")],
    )


def cavity(s):
    """Enclosed Stokes flow with a sensor, driven by a smooth lid and by a force."""
    V = s.space(("P", 2, (2,)), ("P", 1, ()))
    y, lid, force = (
        fem.Function(V),
        fem.Function(s.space(("P", 2, ()))),
        fem.Function(s.space(("DG", 0, ()))),
    )
    (*w, p), (*z, q) = s.plain(y, "y"), s.plain(ufl.TestFunction(V), "f")
    (f, g), w, z = s.plain([lid, force], "u"), ufl.as_vector(w), ufl.as_vector(z)
    residual = s.diffusion(w, z) - p * ufl.tr(s.grad(z)) - ufl.tr(s.grad(w)) * q - g * z[1]
    speed = s.unit("y0") * f * s.x[0] * (1 - s.x[0])
    point = s.of["length"] * np.array([[0.3, 0.6]])
    return ocp.Problem(
        state=y,
        control=[lid, force],
        residual=s.dx(residual),
        cost=s.dx(s.cost * ((w[0] - s.x[1]) ** 2 + 1e-3 * g**2))
        + s.ds(s.cost * 1e-3 * (f**2 + s.diffusion(f, f)), "lid"),
        bcs=[ocp.dirichlet(V.sub(0)), ocp.dirichlet(V.sub(0).sub(0), speed, "lid")],
        admissible={force: ocp.Box(-s.of["u1"], s.of["u1"])},
        sensors=ocp.Sensors(
            y[2], point, [s.of["y2"]], weight=0.01 * s.of["cost"] / s.of["y2"] ** 2
        ),
    )


CASES = {
    "reaction": (reaction, {}),
    "reaction by Newton": (reaction, {"optimizer": "newton"}),
    "reaction by a model": (reaction, {"optimizer": "model"}),
    "reaction by multigrid": (reaction, {"linear_solver": "iterative"}),
    "Joule heating": (joule_heating, {}),
    "cavity": (cavity, {}),
}


def outcome(name, exponents):
    """The cost, the norm of each component of control and state, and the work; without units."""
    (build, options), s, work = CASES[name], Scaled(exponents), Counter()

    def counted(method):
        original = getattr(PetscSolver, method)
        return lambda *arguments: work.update([method]) or original(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        for method in ("set_up", "solve"):
            patch.setattr(PetscSolver, method, counted(method))
        solution = ocp.solve(build(s), tol=1e-8, **options)
    points = s.of["length"] * np.array([[0.4, 0.7], [0.7, 1.0]])
    state = solution.state.sample(points)
    controls = np.dstack([control.sample(points) for control in solution.controls])
    values = [state[..., k] / s.of[f"y{k}"] for k in range(state.shape[2])]
    values += [controls[..., k] / s.of[f"u{k}"] for k in range(2)]
    return solution.cost / s.of["cost"], np.concatenate(values, axis=None).tolist(), dict(work)


reference = cache(lambda name: outcome(name, ONES))


def assert_same(name, found):
    cost, values, work = reference(name)
    assert found[0] == pytest.approx(cost, rel=1e-9)
    assert found[1] == pytest.approx(values, rel=1e-5, abs=1e-6)
    return work


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=12)
@given(st.tuples(*[st.sampled_from([-12.0, 12.0, 0.0]) | st.floats(-12, 12)] * len(UNITS)))
def test_units_change_neither_the_answer_nor_the_work(name, exponents):
    found = outcome(name, exponents)
    work = assert_same(name, found)
    for method, count in found[2].items():
        assert count <= 1.5 * work[method] + 2


def in_extreme_units():
    return {name: outcome(name, 12.0 * (-1) ** np.arange(len(UNITS))) for name in CASES}


def test_extreme_units_on_two_ranks():
    for name, found in on_ranks(2, in_extreme_units).items():
        assert_same(name, found)


@pytest.mark.parametrize("build", [reaction, joule_heating, cavity])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_taylor_test_finds_its_own_scales(build, sign):
    problem = build(Scaled(sign * 12.0 * (-1) ** np.arange(len(UNITS))))
    assert ocp.taylor_test(problem).order == pytest.approx(2, abs=0.1)
