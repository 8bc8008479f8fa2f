"""Lu, L-infinity estimates of rectangular mixed methods for nonlinear optimal control.

Minimise (|p - p_d|^2 + |y - y_d|^2 + |u|^2) / 2, where div p + y^5 = f + u and p = -grad y.
The adjoints of y and p are z and q. The data are the corrected ones of docs/papers.md.
"""

from basix.ufl import element, mixed_element
from dolfinx.fem import Function, functionspace
from dolfinx.mesh import CellType, create_unit_square
from ufl import SpatialCoordinate, TestFunctions, div, grad, inner, max_value, min_value, split

import ocp_dolfinx as ocp


def _printed(rows):
    """The paper's last two columns are the square roots of the flux errors."""
    return {
        n: {"u": u, "y": y, "z": z, "p": p**2, "q": q**2} for n, (u, y, z, p, q) in rows.items()
    }


TABLE_1 = _printed(
    {
        16: (8.519e-3, 4.259e-3, 8.519e-3, 1.283e-1, 1.815e-1),
        32: (4.377e-3, 2.189e-3, 4.377e-3, 9.286e-2, 1.313e-1),
        64: (2.221e-3, 1.110e-3, 2.221e-3, 6.641e-2, 9.392e-2),
        128: (1.119e-3, 5.595e-4, 1.119e-3, 4.723e-2, 6.679e-2),
    }
)
TABLE_2 = _printed(
    {
        16: (7.735e-3, 4.260e-3, 8.519e-3, 1.284e-1, 1.815e-1),
        32: (3.937e-3, 2.189e-3, 4.377e-3, 9.288e-2, 1.313e-1),
        64: (1.988e-3, 1.111e-3, 2.221e-3, 6.642e-2, 9.392e-2),
        128: (9.991e-4, 5.595e-4, 1.119e-3, 4.723e-2, 6.679e-2),
    }
)


def _rectangles(comm, n):
    return create_unit_square(comm, n, n, CellType.quadrilateral)


@ocp.Study(n=tuple(TABLE_1), mesh=_rectangles, printed=TABLE_1)
def mixed_nonnegative(mesh):
    """Lu, Example 5.1: RT0-P0 with flux tracking and u >= 0."""
    return _manufactured(mesh, 0, None)


@ocp.Study(n=tuple(TABLE_2), mesh=_rectangles, printed=TABLE_2)
def mixed_box(mesh):
    """Lu, Example 5.2: RT0-P0 with flux tracking and bounds that depend on x."""
    x = SpatialCoordinate(mesh)
    alpha = 0.02 + 0.04 * abs(x[0] - x[1]) / 2**0.5
    beta = 0.04 + 0.06 * abs(1 - x[0] - x[1]) / 2**0.5
    return _manufactured(mesh, alpha, max_value(alpha, beta))  # they cross near two corners


def _manufactured(mesh, lower, upper):
    cell, x, dx = mesh.basix_cell(), SpatialCoordinate(mesh), mesh.dx(degree=6)
    W = functionspace(mesh, mixed_element([element("RT", cell, 1), element("DG", cell, 0)]))
    state, u = Function(W), Function(functionspace(mesh, ("DG", 0)), name="u")
    (p, y), (v, w) = split(state), TestFunctions(W)
    y_ = x[0] * x[1] * (1 - x[0]) * (1 - x[1])
    p_, z_ = -grad(y_), -2 * y_
    q_ = -grad(z_)
    u_ = max_value(lower, -z_ if upper is None else min_value(-z_, upper))
    f, y_d = div(p_) + y_**5 - u_, y_ - div(q_) - 5 * y_**4 * z_
    problem = ocp.Problem(
        state=state,
        control=u,
        # With this sign of the flux equation, the matrix is symmetric and the adjoint is (q, z).
        residual=(y * div(v) - inner(p, v) + (div(p) + y**5 - f - u) * w) * dx,
        cost=(inner(p - p_, p - p_) + (y - y_d) ** 2 + u**2) / 2 * dx,
        admissible=ocp.Box(lower, upper),
    )

    def errors(solution):
        pairs = {
            "u": (solution.control, u_),
            "y": (solution.state.sub(1), y_),
            "z": (solution.adjoint.sub(1), z_),
            "p": (solution.state.sub(0), p_),
            "q": (solution.adjoint.sub(0), q_),
        }
        # Degree 3 samples at the 2 x 2 Gauss points, which gives the printed digits.
        return {name: ocp.error(*pair, "max", degree=3) for name, pair in pairs.items()}

    return problem, errors
