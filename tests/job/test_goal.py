"""The cost's estimated error on the command line."""

import csv

import pytest

from ocp_dolfinx.io.storage.checkpoints import read_metadata
from tests.job.test_resume import runs_in, wait_until
from tests.support.launch import finish, kill, python, start

JOB = ["-m", "ocp_dolfinx.run", "mine.py", "--no-plot", "--no-fields"]
FILE = """
from dolfinx.mesh import create_unit_interval

import ocp_dolfinx as ocp
from tests.adaptivity import test_goal


@ocp.Study(n=(4, 8), mesh=create_unit_interval)
def problem(mesh, steps=4):
    return test_goal.rod(mesh, steps)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(FILE)
    return tmp_path


def test_tables_and_report_show_the_cost_with_its_error(folder):
    done = python(*JOB, "--goal", "cost", cwd=folder)
    assert done.returncode == 0, done.stderr
    last = runs_in(folder)[-1]
    error, *parts = last["cost_error"].values()
    assert error == pytest.approx(sum(parts))
    assert f"{last['cost']:.8e}  {error:+15.1e}" in done.stdout
    assert f"<b>{error:+.1e}</b>" in (folder / "results/report.html").read_text()
    *_, row = csv.DictReader((folder / "results/table.csv").read_text().splitlines())
    assert float(row["corrected_cost"]) == pytest.approx(last["cost"] + error)
    refused = python(*JOB, "--max-steps", "9", cwd=folder)
    assert (refused.returncode, "needs --goal" in refused.stderr) == (2, True)


def test_a_run_resumes_on_its_latest_steps(folder):
    job = [*JOB, "--goal", "--adapt=8", "--max-steps=20", "--checkpoint-interval=0"]
    assert python(*job, cwd=folder).returncode == 0
    expected, checkpoint = runs_in(folder), folder / "results/adapted/checkpoint.h5"
    process = start(*job, cwd=folder)
    wait_until(lambda: checkpoint.exists() and len(read_metadata(checkpoint)["times"]) > 6, process)
    kill(process)
    finish(process)
    done = python(*job, "--resume", "--distribute", "always", ranks=2, cwd=folder)
    assert done.returncode == 0, done.stderr
    resumed = runs_in(folder)
    assert [run["steps"] for run in resumed] == [run["steps"] for run in expected]
    assert (resumed[0]["ranks"], resumed[-1]["ranks"]) == (1, 2)
    assert resumed[-1]["cost"] == pytest.approx(expected[-1]["cost"], rel=1e-8)
    assert resumed[-1]["nodes"] > resumed[0]["nodes"]
