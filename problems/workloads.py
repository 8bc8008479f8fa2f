"""The problems that the benchmarks time: track a moving target with -30 <= u <= 30."""

from dolfinx.fem import Constant, Function, functionspace
from dolfinx.mesh import create_unit_cube
from ufl import SpatialCoordinate, TestFunction, cos, exp, grad, inner, pi, sin

import ocp_dolfinx as ocp


@ocp.Study(n=(64,))
def heat_box(mesh, steps=64, alpha=1e-4):
    """The heat equation with a bounded P0 source."""
    return _tracking(mesh, steps, alpha, lambda y: 0)


@ocp.Study(n=(64,))
def semilinear_box(mesh, steps=64, alpha=1e-4):
    """`heat-box` with the reaction 10 y^3."""
    return _tracking(mesh, steps, alpha, lambda y: 10 * y**3)


@ocp.Study(n=(16,), mesh=lambda comm, n: create_unit_cube(comm, n, n, n))
def heat_cube(mesh, steps=8, alpha=1e-4):
    """`heat-box` on the unit cube."""
    return _tracking(mesh, steps, alpha, lambda y: 0)


@ocp.Study(n=(64,))
def heat_spot(mesh, steps=64, alpha=1e-4):
    """`heat-box` with a narrow target that circles once, which no few shapes span."""
    return _tracking(mesh, steps, alpha, lambda y: 0, _spot)


def _wave(x, t):
    target = sin(2 * pi * x[0]) * sin(pi * t)
    for axis in range(1, len(x)):
        target *= sin(pi * x[axis])
    return target


def _spot(x, t):
    across, up = x[0] - 0.5 - 0.3 * cos(2 * pi * t), x[1] - 0.5 - 0.3 * sin(2 * pi * t)
    return exp(-100 * (across**2 + up**2))


def _tracking(mesh, steps, alpha, reaction, target=_wave):
    V, U = functionspace(mesh, ("Lagrange", 1)), functionspace(mesh, ("DG", 0))
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    x, t, dx = SpatialCoordinate(mesh), Constant(mesh, 0.0), mesh.dx(degree=4)
    return ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) + (reaction(y) - u) * v) * dx,
        cost=((y - target(x, t)) ** 2 + Constant(mesh, float(alpha)) * u**2) / 2 * dx,
        bcs=[ocp.dirichlet(V)],
        admissible=ocp.Box(-30, 30),
        time=ocp.Evolution(t, end=1.0, steps=steps),
    )
