"""Tang and Hua (2022), superconvergence for bilinear parabolic optimal control problems.

Minimise (|y - y_d|^2 + |u|^2) / 2, where y_t - laplace(y) + u y = f and the integral of u over
space is never negative.
"""

from dolfinx.fem import Constant, Function, functionspace
from ufl import (
    SpatialCoordinate,
    TestFunction,
    diff,
    div,
    grad,
    inner,
    min_value,
    pi,
    sin,
    variable,
)

import ocp_dolfinx as ocp

TABLE_1 = {
    10: {"u_projected": 6.20655e-3, "y_ritz": 4.07151e-2, "p_ritz": 4.07573e-3},
    20: {"u_projected": 1.61526e-3, "y_ritz": 1.05228e-2, "p_ritz": 1.03175e-3},
    40: {"u_projected": 4.10932e-4, "y_ritz": 2.64138e-3, "p_ritz": 2.581838e-4},
    80: {"u_projected": 1.04025e-4, "y_ritz": 6.56049e-4, "p_ritz": 6.43186e-5},
}


def _steps(n):
    return max(n * n // 10, 1)


@ocp.Study(n=tuple(TABLE_1), steps=_steps, printed=TABLE_1)
def bilinear(mesh, steps=10):
    """Tang and Hua 2022, Example 5.1: the control multiplies the state."""

    def exact(x, t):
        y = sin(pi * t) * sin(2 * pi * x[0]) * sin(2 * pi * x[1])
        return y, (1 - t) * _bubble(x), 0

    return _manufactured(mesh, steps, exact)


@ocp.Study(n=(10, 20, 40), steps=_steps)
def bilinear_active(mesh, steps=10):
    """A variant of `bilinear` whose integral bound binds for t > 1/2."""

    def exact(x, t):
        y = sin(2 * pi * t) * sin(pi * x[0]) * sin(pi * x[1])
        return y, 16 * (1 - t) * _bubble(x), 16 * (1 - t) * sin(2 * pi * t) * (4 / pi**3) ** 2

    return _manufactured(mesh, steps, exact)


def _bubble(x):
    return x[0] * (x[0] - 1) * x[1] * (x[1] - 1)


def _manufactured(mesh, steps, exact):
    V, U = functionspace(mesh, ("Lagrange", 1)), functionspace(mesh, ("DG", 0))
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    t, dx = Constant(mesh, 0.0), mesh.dx(degree=6)
    time = variable(t)
    y_, p_, mean_of_product = exact(SpatialCoordinate(mesh), time)
    u_ = y_ * p_ - min_value(0, mean_of_product)
    f = diff(y_, time) - div(grad(y_)) + u_ * y_
    y_d = y_ + diff(p_, time) + div(grad(p_)) - u_ * p_
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) + (u * y - f) * v) * dx,
        cost=((y - y_d) ** 2 + u**2) / 2 * dx,
        bcs=[ocp.dirichlet(V)],
        admissible=ocp.Budget(lower=0),
        time=ocp.Evolution(t, end=1.0, steps=steps),
    )

    def errors(solution):
        u, y, p = solution.control, solution.state, solution.adjoint
        return {
            "u_projected": ocp.error(u, ocp.l2_projection(u_, u)),
            "y_ritz": ocp.error(y, ocp.ritz_projection(y_, y), "H1"),
            "p_ritz": ocp.error(p, ocp.ritz_projection(p_, p), "H1"),
        }

    return problem, errors
