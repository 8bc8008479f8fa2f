"""Problems with known optimal costs, for estimates of a goal and adaptivity in time."""

from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import mesh as dmesh
from scipy.spatial import Delaunay
from ufl import div, grad

import ocp_dolfinx as ocp
from tests.support import constrained
from tests.support.cases import diffusion, setting


def curved_disc(n):
    """`constrained.disc`, with the middles of the outer edges on the circle."""
    rings = range(1, n // 2 + 1)
    z = np.concatenate(
        [[0j], *(2 * k / n * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in rings)]
    )
    cells = Delaunay(z.view(float).reshape(-1, 2)).simplices.astype(np.int64)
    ends = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]]).reshape(-1, 2)
    edges, numbers = np.unique(ends, axis=0, return_inverse=True)
    middles, is_outer = z[edges].mean(axis=1), np.isclose(abs(z[edges]), 1).all(axis=1)
    middles[is_outer] /= abs(middles[is_outer])
    cells = np.hstack([cells, len(z) + numbers.reshape(-1, 3)])
    x, own = np.r_[z, middles].view(float).reshape(-1, 2), slice(0 if MPI.COMM_WORLD.rank else None)
    shape = ufl.Mesh(element("Lagrange", "triangle", 2, shape=(2,)))
    return ocp.Domain(dmesh.create_mesh(MPI.COMM_WORLD, cells[own], shape, x[own]))


def point_mass_on_curved_cells(n):
    with patch.object(constrained, "disc", curved_disc):
        return constrained.point_mass(n)


ALPHA, RADIUS, WIDTH, DURATION = 1e-3, 0.2, 0.008, 0.02


def pulse(mesh, steps=16, scheme=ocp.BACKWARD_EULER):
    """y = u = -p / alpha is a disc with a sharp rim, which flares up briefly at t = 0.4."""
    s = setting(mesh, control=("Lagrange", 1))
    disc = (1 - ufl.tanh(((s.x - ufl.as_vector([0.5, 0.5])) ** 2 - RADIUS**2) / WIDTH)) / 2
    flare = ufl.exp(-(((s.time - 0.4) / DURATION) ** 2))
    y_, rise, spread = disc * flare, disc * ufl.diff(flare, s.time), div(grad(disc)) * flare
    return ocp.Problem(
        state=s.y,
        control=s.u,
        residual=(diffusion(s.y, s.v) - (s.u + rise - spread - y_) * s.v) * s.dx,
        cost=((s.y - y_ + ALPHA * (rise + spread)) ** 2 + ALPHA * s.u**2) / 2 * s.dx,
        bcs=[ocp.dirichlet(s.V)],
        time=ocp.Evolution(s.t, end=1.0, steps=steps, scheme=scheme),
    )


def _pulse_cost():
    """In q = r^2, the area element is pi dq, and the Laplacian 4 (q f')'."""
    q = np.linspace(0, 0.25, 200_001)
    tanh = np.tanh((q - RADIUS**2) / WIDTH)
    disc, spread = (1 - tanh) / 2, 2 * (1 - tanh**2) / WIDTH * (2 * q * tanh / WIDTH - 1)
    squares = (ALPHA**2 / DURATION**2 + ALPHA) * disc**2 + ALPHA**2 * spread**2
    return np.pi * np.trapezoid(squares, q) * DURATION * np.sqrt(np.pi / 2) / 2


PULSE_COST = _pulse_cost()
