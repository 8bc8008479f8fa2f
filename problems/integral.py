"""Tang and Hua, Elliptic reconstruction and a posteriori error estimates, Example 5.1.

Minimise (|y - y_d|^2 + |u|^2) / 2, where y_t - div(A grad y) = f + u and the integral of u over
space and time is not negative.
"""

import ufl
from dolfinx.fem import Constant, Function, functionspace
from ufl import SpatialCoordinate, TestFunction, diff, div, grad, inner, pi, sin, variable

import ocp_dolfinx as ocp

# The paper's uniform mesh has 2,065 nodes; n = 44 gives 2,025.
TABLE_1 = {44: {"y": 3.51e-2, "p": 3.52e-2, "u": 5.46e-2}}


@ocp.Study(n=(22, 44, 88), printed=TABLE_1)
def integral_jump(mesh, steps=100):
    """Tang and Hua, as printed. Its "exact" y jumps and is no solution, so the errors stall."""
    x = SpatialCoordinate(mesh)
    return _manufactured(mesh, steps, ufl.conditional(x[0] + x[1] <= 1, 1.0, 2.0))


@ocp.Study(n=(22, 44, 88))
def integral_layer(mesh, steps=100, width=0.02):
    """Tang and Hua's example with the jump smoothed to a layer, and an integral bound."""
    x = SpatialCoordinate(mesh)
    distance = (x[0] + x[1] - 1) / Constant(mesh, float(width))
    return _manufactured(mesh, steps, (3 + ufl.tanh(distance)) / 2)


def _manufactured(mesh, steps, w):
    V = functionspace(mesh, ("Lagrange", 1))
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    x, t, dx = SpatialCoordinate(mesh), Constant(mesh, 0.0), mesh.dx(degree=8)
    A, time = 2 / w, variable(t)
    y_ = p_ = w * sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * time)
    mean_of_p = 1.5 * (2 / pi) ** 3  # w - 3/2 is odd about the centre of the square
    u_ = mean_of_p - p_
    f = diff(y_, time) - div(A * grad(y_)) - u_
    y_d = y_ + diff(p_, time) + div(A * grad(p_))
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(inner(A * grad(y), grad(v)) - (f + u) * v) * dx,
        cost=((y - y_d) ** 2 + u**2) / 2 * dx,
        bcs=[ocp.dirichlet(V)],
        admissible=ocp.Budget(lower=0, over_time=True),
        time=ocp.Evolution(t, end=1.0, steps=steps),
    )
    return problem, lambda solution: {
        "y": ocp.error(solution.state, y_, degree=8),
        "p": ocp.error(solution.adjoint, p_, degree=8),
        "u": ocp.error(solution.control, u_, degree=8),
    }
