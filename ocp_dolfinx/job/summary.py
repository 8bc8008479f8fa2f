"""Writes a job's summaries, tables and report."""

import inspect
import platform
import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from ..io.atomic import replacing
from ..io.report.page import write_report
from ..io.report.tables import as_csv, as_latex, as_text
from ..solving.progress import say
from .folder import FORMAT, Folder, write_json
from .tasks import Task
from .worker import Outcome

FILES = ("summary.json", "table.csv", "table.tex", "report.html")
_NOTE = "Where the paper's values differ from ours, the manual's docs/papers.md says what is known."


def problem_folder(task: Task, tasks: Sequence[Task]) -> Path:
    """Several problems get a folder each."""
    is_alone = all(other.entry is task.entry for other in tasks)
    return Path() if is_alone else Path(task.entry.name)


def publish(
    tasks: Sequence[Task], outcomes: Sequence[Outcome], arguments: Namespace, folder: Folder
) -> None:
    sections = []
    for name in dict.fromkeys(task.entry.name for task in tasks):
        mine = [pair for pair in zip(tasks, outcomes, strict=True) if pair[0].entry.name == name]
        first = mine[0][0]
        summary = _summary(first, [run for _, o in mine for run in o.runs], arguments)
        target = folder.claim(problem_folder(first, tasks))
        write_json(target / "summary.json", summary)
        for file, render in (("table.csv", as_csv), ("table.tex", as_latex)):
            with replacing(target / file) as temporary:
                temporary.write_text(render(summary), encoding="utf-8")
        say(f"\n{as_text(summary).rstrip()}", sys.stdout)
        if summary["note"]:
            say(f"\n{summary['note']}", sys.stdout)
        sections.append((summary, [folder.path / path for _, o in mine for path in o.pictures]))
    write_report(folder.path / "report.html", sections)
    say(f"\nSaved in {folder.path}; open {folder.path / 'report.html'}", sys.stdout)


def _summary(task: Task, runs: list[dict[str, Any]], arguments: Namespace) -> dict[str, Any]:
    values = {**task.entry.defaults, **task.parameters}
    plain = bool | int | float | str | None
    options: tuple[str, ...] = ("optimizer", "tol", "linear_solver", "petsc_options", "distribute")
    options += ("adapt", "max_steps", "goal")
    return {
        "format": FORMAT,
        "problem": task.entry.name,
        "description": task.entry.description,
        "note": _NOTE if task.entry.is_built_in and any("printed" in r for r in runs) else None,
        "parameters": {
            name: value
            if isinstance(value, plain) and value not in (np.inf, -np.inf)
            else repr(value)
            for name, value in values.items()
            if name not in ("n", "steps") and value is not inspect.Parameter.empty
        },
        "options": {name: getattr(arguments, name) for name in options if getattr(arguments, name)}
        | ({"mesh": task.mesh_file.path.name} if task.mesh_file else {}),
        "versions": _versions(),
        "adaptive": task.is_adaptive,
        "runs": runs,
    }


def _versions() -> dict[str, str]:
    try:
        own = metadata.version("ocp-dolfinx")
    except metadata.PackageNotFoundError:
        own = "not installed"
    library, release = MPI.get_vendor()
    return {
        "ocp-dolfinx": own,
        "DOLFINx": dolfinx.__version__,
        "UFL": ufl.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        library: ".".join(map(str, release)),
        "NumPy": np.__version__,
        "Python": platform.python_version(),
    }
