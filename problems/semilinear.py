"""Fu and Rui (2011), Finite element approximation of semilinear parabolic optimal control problems.

Minimise (|y - y_d|^2 + |u - u_d|^2) / 2 over u >= 0, where y_t - laplace(y) + y^3 = f + u.
"""

from dolfinx.fem import Constant, Function, functionspace
from ufl import (
    SpatialCoordinate,
    TestFunction,
    diff,
    div,
    grad,
    inner,
    max_value,
    pi,
    sin,
    variable,
)

import ocp_dolfinx as ocp

TABLE_1 = {
    10: {"y": 4.8944e-2, "p": 3.3402e-3, "u": 1.7702},
    20: {"y": 1.5918e-2, "p": 1.8669e-3, "u": 8.8903e-1},
    40: {"y": 5.6093e-3, "p": 9.6802e-4, "u": 4.4870e-1},
    80: {"y": 2.1603e-3, "p": 4.9053e-4, "u": 2.2342e-1},
}
TABLE_2 = {
    10: {"y": 5.2366e-3, "p": 1.6768e-2, "u": 1.0496e-2},
    20: {"y": 2.0882e-3, "p": 9.4314e-3, "u": 3.9105e-3},
    40: {"y": 9.0622e-4, "p": 4.9122e-3, "u": 1.4739e-3},
    80: {"y": 4.2094e-4, "p": 2.4889e-3, "u": 5.4954e-4},
}


@ocp.Study(n=tuple(TABLE_1), steps=lambda n: n, printed=TABLE_1)
def semilinear_p0(mesh, steps=10):
    """Fu and Rui, Example 4.1: a semilinear heat equation with P0 controls."""

    def exact(x, t):
        y = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * sin(2 * pi * t)
        return y, 0 * y, max_value(4 * pi**2 * y, 0)

    return _manufactured(mesh, steps, 0, exact)


@ocp.Study(n=tuple(TABLE_2), steps=lambda n: n, printed=TABLE_2)
def semilinear_p1(mesh, steps=10):
    """Fu and Rui, Example 4.2: a semilinear heat equation with discontinuous P1 controls."""

    def exact(x, t):
        y = x[0] * x[1] * sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * t)
        return y, y / 2, 1 - sin(pi * x[0]) - sin(pi * x[1])

    return _manufactured(mesh, steps, 1, exact)


def _manufactured(mesh, steps, control_degree, exact):
    V, U = functionspace(mesh, ("Lagrange", 1)), functionspace(mesh, ("DG", control_degree))
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    t, dx = Constant(mesh, 0.0), mesh.dx(degree=6)
    time = variable(t)
    y_, p_, u_d = exact(SpatialCoordinate(mesh), time)
    u_ = max_value(u_d - p_, 0)
    f = diff(y_, time) - div(grad(y_)) + y_**3 - u_
    y_d = y_ if p_ == 0 else y_ + diff(p_, time) + div(grad(p_)) - 3 * y_**2 * p_
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) + (y**3 - f - u) * v) * dx,
        cost=((y - y_d) ** 2 + (u - u_d) ** 2) / 2 * dx,
        bcs=[ocp.dirichlet(V)],
        admissible=ocp.Box(lower=0),
        time=ocp.Evolution(t, end=1.0, steps=steps),
    )
    return problem, lambda solution: {
        "y": ocp.error(solution.state, y_, in_time="max"),
        "p": ocp.error(solution.adjoint, p_, in_time="max"),
        "u": ocp.error(solution.control, u_),
    }
