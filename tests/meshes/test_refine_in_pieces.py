"""Refinement by all ranks, against that by one."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh

from ocp_dolfinx import Domain
from ocp_dolfinx.meshes import locate, refine
from ocp_dolfinx.meshes.arrays import distribute, gather
from tests.support.launch import on_ranks

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF
PLANES = {"inlet": 0.0, "interface": 0.5}


def coarse(case):
    """Two cells leave a rank empty. Only the skewed cube has no edges of equal length."""
    if case == "interval":
        mesh = dmesh.create_unit_interval(ALONE, 2)
    elif case == "square":
        mesh = dmesh.create_unit_square(ALONE, 2, 3, diagonal=dmesh.DiagonalType.crossed)
    else:
        mesh = dmesh.create_unit_cube(ALONE, 2, 2, 2)
    if case == "skewed cube":
        across = mesh.geometry.x[:, 1:]
        across += (across == 0.5) * np.random.default_rng(0).uniform(-0.1, 0.1, across.shape)
    tags = dmesh.meshtags(mesh, mesh.topology.dim - 1, on_plane(mesh, 0.5), 7)
    domain = Domain(mesh, facet_tags=tags, facet_names={"interface": 7})
    domain.mark_cells("left", lambda x: x[0] < 0.5)
    domain.mark_cells("all", lambda x: x[0] < 2)
    return gather(domain)


def on_plane(mesh, x):
    return dmesh.locate_entities(mesh, mesh.topology.dim - 1, lambda p: p[0] == x)


def corners(mesh):
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]]


def refined(comm, arrays):
    """Uniformly, and then twice towards a point of the interface."""
    mesh = distribute(comm, arrays)
    mesh.mark_boundary("inlet", lambda x: x[0] == 0)
    for is_uniform in (True, False, False):
        is_marked = (corners(mesh) == (0.5, 0, 0)).all(axis=2).any(axis=1) | is_uniform
        refiner = refine.Refiner(mesh)
        attempt = refiner.attempt(np.flatnonzero(is_marked))
        mesh = refiner.share(attempt)
        assert attempt.nodes == refine.node_count(mesh)
    return mesh


def check(mesh):
    """The regions, ghosts included; the volume; and that no node hangs."""
    dim, x = mesh.topology.dim, mesh.geometry.x
    middles = x[mesh.geometry.dofmaps[0], 0].mean(axis=1)
    assert np.array_equal(mesh.cells("left"), np.flatnonzero(middles < 0.5))
    assert len(mesh.cells("all")) == len(middles)
    for name, place in PLANES.items():
        assert np.array_equal(mesh.facets(name), on_plane(mesh, place))
    assert np.array_equal(mesh.facets(7), mesh.facets("interface"))
    edges = (corners(mesh)[:, 1:] - corners(mesh)[:, :1])[..., :dim]
    assert mesh.comm.allreduce(abs(np.linalg.det(edges)).sum()) == pytest.approx([1, 2, 6][dim - 1])
    mesh.topology.create_connectivity(dim - 1, dim)
    outer = dmesh.compute_midpoints(mesh, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    assert np.isclose(abs(outer[:, :dim] - 0.5), 0.5).any(axis=1).all()


def shapes(mesh):
    return sorted(sorted(cell) for cell in mesh.comm.allreduce(corners(mesh).tolist()))


def refine_both_ways():
    refine.MOST_CELLS_ON_ONE_RANK, refine.gather = 0, None  # so that gathering would fail
    found = {}
    for case in ("interval", "square", "skewed cube", "cube"):
        shared, alone = (refined(comm, coarse(case)) for comm in (WORLD, ALONE))
        check(shared)
        check(alone)
        ghosts = shared.topology.index_map(shared.topology.dim).num_ghosts
        shares = WORLD.allgather(len(corners(shared)))
        found[case] = shapes(shared) == shapes(alone), shares, WORLD.allreduce(ghosts)
    return found


def test_three_ranks_refine_as_one_does_and_rebalance():
    for case, (is_same, shares, ghosts) in on_ranks(3, refine_both_ways).items():
        assert is_same or case == "cube", case  # the partition decides between equal edges
        assert max(shares) <= 1.1 * np.mean(shares) + 1
        assert ghosts > 0


def test_points_are_located_across_batches(monkeypatch):
    monkeypatch.setattr(locate, "_POINTS_PER_BATCH", 7)
    mesh = distribute(ALONE, coarse("square"))
    hosts = locate.locate(mesh, corners(mesh).mean(axis=1))
    assert hosts.cells.tolist() == list(range(24))
