"""`heat-box` in a whirl with a Peclet number of 300, whose history no small basis spans."""

from dataclasses import replace

from ufl import SpatialCoordinate, as_vector, dot, grad, inner

from ocp_dolfinx.job.catalog import find


def problem(mesh, steps=32):
    heat = find("heat-box").function(mesh, steps)
    y, u, (v,), x = heat.state, heat.control, heat.residual.arguments(), SpatialCoordinate(mesh)
    wind = 6 * as_vector([x[1] - 0.5, 0.5 - x[0]])
    residual = 0.01 * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - u) * v
    return replace(heat, residual=residual * mesh.dx(degree=4))
