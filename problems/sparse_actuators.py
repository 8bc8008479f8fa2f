"""Let an L1 term choose where actuators go: wherever the optimal control is not zero."""

from dolfinx.fem import Constant, Function, functionspace
from ufl import SpatialCoordinate, TestFunction, as_vector, dot, exp, grad, inner

import ocp_dolfinx as ocp


@ocp.Study(n=(48,))
def sparse_actuators(mesh, price=3e-3):
    """Place few sources and sinks that hold a warm and a cold spot in a draught."""
    V, U = functionspace(mesh, ("Lagrange", 1)), functionspace(mesh, ("DG", 0))
    y, u, v = Function(V, name="y"), Function(U, name="u"), TestFunction(V)
    x, dx, wind = SpatialCoordinate(mesh), mesh.dx(), as_vector([4.0, 0.0])

    def spot(*centre):
        offset = x - as_vector(centre)
        return exp(-dot(offset, offset) / 0.04)

    target = spot(0.35, 0.7) - spot(0.65, 0.3)
    return ocp.Problem(
        state=y,
        control=u,
        residual=(inner(grad(y), grad(v)) + (dot(wind, grad(y)) - u) * v) * dx,
        cost=((y - target) ** 2 + Constant(mesh, 1e-5) * u**2) / 2 * dx,
        bcs=[ocp.dirichlet(V)],
        admissible=ocp.Box(-80, 80),
        sparsity=price,
    )
