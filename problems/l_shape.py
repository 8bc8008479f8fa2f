"""A box-constrained elliptic problem whose state and adjoint are singular at a re-entrant corner.

Minimise (|y - y_d|^2 + |u|^2) / 2 over -1/4 <= u <= 1/4, where -laplace(y) = f + u on the square
(-1, 1)^2 without its lower right quarter. Both y and p behave like r^(2/3) at the origin, so the L2
error falls like nodes^(-2/3) on uniform meshes, and like 1 / nodes on adapted ones.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx.fem import Function, functionspace
from dolfinx.mesh import GhostMode, create_cell_partitioner, create_mesh
from ufl import SpatialCoordinate, TestFunction, div, grad, inner, max_value, min_value, pi, sin

import ocp_dolfinx as ocp

BOUND = 0.25


def l_shaped_mesh(comm, n):
    """Three unit squares of n x n squares each, cut from lower left to upper right."""
    i, j = np.mgrid[: 2 * n, : 2 * n].reshape(2, -1)
    width = 2 * n + 1
    lower_left = (i * width + j)[(i < n) | (j >= n)]
    triangles = lower_left[:, None, None] + [[0, width, width + 1], [0, 1, width + 1]]
    used, cells = np.unique(triangles, return_inverse=True)
    points, cells = np.column_stack(np.divmod(used, width)) / n - 1, cells.reshape(-1, 3)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    return create_mesh(comm, cells, element, points, partitioner)


@ocp.Study(n=(4, 8, 16, 32), mesh=l_shaped_mesh)
def l_shape(mesh, degree=1):
    """An elliptic problem with bounds and a corner singularity, made for --adapt."""
    V, U = functionspace(mesh, ("Lagrange", degree)), functionspace(mesh, ("Lagrange", 1))
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    x, dx = SpatialCoordinate(mesh), mesh.dx(degree=6)
    # The angle runs from 0 to 3 pi / 2, and its branch cut lies in the missing quarter.
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * pi / 4
    harmonic = inner(x, x) ** (1 / 3) * sin(2 * angle / 3)
    cutoff = (1 - x[0] ** 2) * (1 - x[1] ** 2)
    y_, p_ = harmonic, cutoff * harmonic
    # Without the harmonic factor's own Laplacian the data are bounded, and easy to integrate.
    laplacian = div(grad(cutoff)) * harmonic + 2 * inner(grad(cutoff), grad(harmonic))
    u_ = max_value(-BOUND, min_value(BOUND, -p_))
    f, y_d = -u_, y_ + laplacian
    problem = ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) - (f + u) * v) * dx,
        cost=((y - y_d) ** 2 + u**2) / 2 * dx,
        bcs=[ocp.dirichlet(V, y_)],
        admissible=ocp.Box(-BOUND, BOUND),
    )
    return problem, lambda solution: {
        "y": ocp.error(solution.state, y_, degree=12),
        "p": ocp.error(solution.adjoint, p_, degree=12),
        "u": ocp.error(solution.control, u_, degree=12),
    }
