"""Warm a steel step block evenly from below, with a heater of limited power. SI units."""

from dolfinx.fem import Constant, Function, functionspace
from dolfinx.mesh import create_box, create_submesh, locate_entities
from ufl import TestFunction, grad, inner

import ocp_dolfinx as ocp


def _step_block(comm, n):
    box = create_box(comm, [(0, 0, 0), (0.1, 0.05, 0.05)], [4 * n, 2 * n, 2 * n])
    kept = locate_entities(box, 3, lambda x: (x[0] < 0.0501) | (x[2] < 0.0251))
    mesh = ocp.Domain(create_submesh(box, 3, kept)[0])
    mesh.mark_boundary("heater", lambda x: x[2] < 1e-9)
    return mesh


@ocp.Study(n=(5,), mesh=_step_block)
def boundary_heating(mesh, steps=30, power=400.0, target=100.0):
    """Heat a 3D part from its base in five minutes, with limits on the flux and the power."""
    V = functionspace(mesh, ("Lagrange", 1))
    T, flux, v = Function(V, name="temperature"), Function(V, name="flux"), TestFunction(V)
    dx, ds, heater = mesh.dx(), mesh.ds(), mesh.ds("heater")
    conductivity, capacity, loss, ambient = 45.0, 3.6e6, 15.0, 20.0
    miss = T - Constant(mesh, target)
    return ocp.Problem(
        state=T,
        control=flux,
        residual=conductivity * inner(grad(T), grad(v)) * dx
        + loss * (T - ambient) * v * ds
        - flux * v * heater,
        cost=1e-3 * miss**2 * dx + 1e-12 * flux**2 * heater,
        final_cost=miss**2 * dx,
        admissible=[ocp.Box(0, 1.5e5), ocp.Budget(upper=power)],
        time=ocp.Evolution(
            Constant(mesh, 0.0), end=300.0, steps=steps, initial=ambient, mass=capacity * T * v * dx
        ),
    )
