"""Runs that do not fit in memory give the same answers from scratch files, or clear errors."""

import json
import re
import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import pytest

import ocp_dolfinx as ocp
from ocp_dolfinx.runtime import limits, machine, scratch, scratch_files
from ocp_dolfinx.runtime.scratch_array import ScratchArray
from ocp_dolfinx.solving import memory
from tests.support import launch
from tests.support.applications import all_kinds_at_once
from tests.support.constrained import capped, tracking

RUN = ["-m", "ocp_dolfinx.run", "heat-box", "--no-fields"]


def cramp(patch):
    """Even a tiny problem gets files and tiles. Gives a limit at which that happens."""
    patch.setattr(scratch.Allowance, "tile", 400)
    patch.setattr(memory.Memory, "_need", lambda self, work: 3e8)
    return machine.resident_memory() + 3e8


def peak():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def long_run(folder):
    problem = tracking(96, 0.1, steps=200)
    limit = machine.resident_memory() + 9e7
    limited = ocp.solve(problem, memory_limit=limit, scratch=folder, tol=1e-3)
    limited.save(f"{folder}/a.h5")
    limited.export(folder)
    cost = ocp.simulate(problem, limited.control, memory_limit=limit).cost
    loaded = ocp.load(f"{folder}/a.h5", memory_limit=limit)
    assert loaded.control.values.sum() == limited.control.values.sum()
    most = peak()
    return limit, most, limited.cost, cost, ocp.solve(problem, tol=1e-3).cost, peak()


def test_a_long_run_stays_under_the_limit(tmp_path):
    limit, most, *costs, unlimited = launch.on_ranks(1, long_run, tmp_path)
    assert most < limit < unlimited / 1.5
    assert costs == pytest.approx([costs[-1]] * 3, rel=1e-12)


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs", "newton"])
def test_every_optimiser_gives_the_same(monkeypatch, optimizer):
    problem = tracking(4, 1e-2)
    usual = ocp.solve(problem, optimizer=optimizer, tol=1e-8)
    found = ocp.solve(problem, optimizer=optimizer, tol=1e-8, memory_limit=cramp(monkeypatch))
    assert isinstance(found.control.values, ScratchArray)
    assert type(usual.control.values) is np.ndarray
    assert found.cost == pytest.approx(usual.cost, rel=1e-9)
    np.testing.assert_allclose(found.state.values, usual.state.values, atol=1e-8)


def test_all_kinds_of_control_give_the_same(monkeypatch):
    problem = all_kinds_at_once(4)
    usual, test = ocp.solve(problem), ocp.taylor_test(problem, size=0.02)
    limit = cramp(monkeypatch)
    found = ocp.solve(problem, memory_limit=limit)
    assert found.cost == pytest.approx(usual.cost, rel=1e-10)
    np.testing.assert_array_equal(found.active.values, usual.active.values)
    again = ocp.taylor_test(problem, size=0.02, memory_limit=limit)
    assert again.remainders == pytest.approx(test.remainders, rel=1e-6)


def test_constraints_are_measured_in_files_but_not_enforced(monkeypatch):
    problem = capped(tracking(4, 1e-2), upper=0.01)
    usual, limit = ocp.simulate(problem, 1.0), cramp(monkeypatch)
    assert ocp.simulate(problem, 1.0, memory_limit=limit).violations == usual.violations > (0,)
    with pytest.raises(ocp.InputError, match=r"interior-point method.* uses no scratch files"):
        ocp.solve(problem, memory_limit=limit - 1e8)


def test_an_open_solver_moves_to_files_when_it_has_to(monkeypatch):
    limit = cramp(monkeypatch)
    monkeypatch.setattr(memory.Memory, "_need", lambda self, work: 6e8 * (work != memory.SWEEP))
    with ocp.Solver(tracking(4, 1e-2), memory_limit=limit) as solver:
        assert type(solver.simulate(1.0).state.values) is np.ndarray
        assert isinstance(solver.solve().state.values, ScratchArray)


def test_the_limit_caps_the_budget():
    limit = machine.resident_memory() + 2e8
    for budget, low, high in ((1e9, 1e8, 2.5e8), (5.0, 5, 5)):
        with ocp.Solver(tracking(4, 1e-2), memory_limit=limit, memory_budget=budget) as solver:
            solver.cost(0.0)
            assert low <= solver._open._memory.budget <= high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory_limit": 5e7}, "limit of 50 MB is too low.* at least.* try"),
        ({"memory_limit": "2GB"}, "positive number of bytes"),
        ({"memory_limit": np.nan}, "positive number of bytes"),
        ({"memory_budget": -1}, "memory budget"),
        ({"scratch": "no/such/folder"}, "scratch folder .*no/such/folder: No such"),
        ({"scratch": 3}, "scratch folder 3: it is no path"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(tracking(4, 1e-2), **options)


def test_a_scratch_folder_in_memory_is_no_way_out(monkeypatch, tmp_path):
    mount = type("Mount", (), {"mountpoint": str(tmp_path.resolve()), "fstype": "tmpfs"})
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [mount])
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    with pytest.raises(ocp.InputError, match=r"0\.3 GB of scratch files.* itself in memory"):
        ocp.solve(tracking(4, 1e-2), memory_limit=cramp(monkeypatch), scratch=tmp_path)
    monkeypatch.setattr(scratch_files.tempfile, "tempdir", str(tmp_path))
    assert scratch_files.temporary_folder() == Path("/var/tmp")


def test_ranks_share_what_the_job_has(monkeypatch):
    monkeypatch.setattr(machine, "cgroup_limit", lambda root: 6e6)
    assert machine.memory_share([1.0, 1.0]) == 3e6
    monkeypatch.setenv("MPI_LOCALNRANKS", "3")
    assert machine.memory_share([1.0]) == 2e6


def disk_fills_on_one_rank():
    comm, problem, sizes = MPI.COMM_WORLD, tracking(4, 1e-2), resource.RLIMIT_FSIZE
    usual, before = ocp.solve(problem).cost, resource.getrlimit(sizes)
    limit = cramp(pytest.MonkeyPatch())
    cost = ocp.solve(problem, memory_limit=limit).cost

    class Filling(ocp.Monitor):
        def iteration(self, iterate, control):
            if comm.rank == comm.size - 1:
                resource.setrlimit(sizes, (100, before[1]))

    with pytest.raises(ocp.InputError) as caught:
        ocp.solve(problem, memory_limit=limit, monitor=Filling(), optimizer="lbfgs")
    resource.setrlimit(sizes, before)
    return usual, cost, comm.allgather(str(caught.value))


def test_a_full_disk_is_an_error_on_all_ranks():
    usual, cost, messages = launch.on_ranks(2, disk_fills_on_one_rank)
    assert cost == pytest.approx(usual, rel=1e-10)
    assert messages[0] == messages[1] and "of scratch files in" in messages[0]


FILLING = """
import resource, runpy, sys
import ocp_dolfinx, pytest
from ocp_dolfinx.job.worker import Worker
from tests.solving.test_memory import cramp

def save(*arguments, usual=Worker._save_checkpoint):
    usual(*arguments)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

Worker._save_checkpoint = save
sys.argv += ["--memory-limit", f"{cramp(pytest.MonkeyPatch()) / 1e6:.0f}MB"]
runpy.run_module("ocp_dolfinx.run", run_name="__main__")
"""


def test_the_command_line_goes_on_after_a_full_disk(tmp_path):
    words = [*RUN[2:], "-n", 4, "--steps", 4, "--checkpoint-interval", 0, "--optimizer", "lbfgs"]
    failed = launch.python("-c", FILLING, *words, cwd=tmp_path)
    assert failed.returncode == 2 and f"scratch files in {tmp_path}/results" in failed.stderr
    done = launch.python(*RUN[:2], *words, "--resume", "--memory-limit", "400MiB", cwd=tmp_path)
    assert done.returncode == 0 and "resuming from iteration" in done.stderr
    assert "warning: no pictures were drawn: that takes a memory limit of" in done.stderr
    assert json.loads((tmp_path / "results/summary.json").read_text())["runs"][0]["converged"]
