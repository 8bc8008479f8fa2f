"""Carries out one task on the ranks that were given it."""

import sys
from argparse import Namespace
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..adaptivity.estimate import estimate_after_solve
from ..adaptivity.goal.coverage import covered_goal
from ..adaptivity.goal.estimate import GoalEstimate
from ..adaptivity.goal.subdivided import on_steps
from ..adaptivity.loop import cycles
from ..adaptivity.plan import Plan
from ..adaptivity.residual.estimate import Estimate
from ..fields.series import Series
from ..io.pictures.draw import PictureError, save_pictures
from ..io.storage import checkpoints
from ..io.storage.entries import listed, numbered
from ..meshes.domain import Domain
from ..model.problem import Problem
from ..results.misfit import rms_misfit
from ..results.record import Iterate
from ..runtime.errors import InputError, SolveError
from ..runtime.limits import make_room
from ..runtime.parallel import together
from ..solving.progress import say
from ..solving.solution import Solution
from ..solving.solver import NotConvergedError, solve
from .folder import Folder, read_json, write_json
from .supervisor import StopRequest, Supervisor
from .tasks import Task

_RENDERER_BYTES, _BYTES_A_CELL_DRAWN = 3e8, 2e3  # VTK and Mesa


@dataclass
class Outcome:
    """A task's entries of the summary's `runs`, its pictures, and what went wrong."""

    runs: list[dict[str, Any]] = field(default_factory=list)
    pictures: list[str] = field(default_factory=list)
    failure: str | None = None
    warning: str | None = None


class Worker:
    def __init__(
        self,
        comm: MPI.Comm,
        task: Task,
        arguments: Namespace,
        folder: Folder,
        subfolder: Path,
        stop: StopRequest,
    ) -> None:
        self._comm, self._task, self._arguments = comm, task, arguments
        self._folder, self._subfolder = folder, subfolder
        self._checkpoint = folder.path / subfolder / "checkpoint.h5"
        self._record = folder.path / subfolder / "outcome.json"
        self._supervisor = Supervisor(
            comm, task.label, stop, arguments.checkpoint_interval, self._save_checkpoint
        )
        self._outcome = Outcome()
        self._problem: Problem | None = None

    def run(self) -> Outcome:
        finished, saved = self._earlier_work()
        if finished is not None:
            if finished.pop("settings") != self._settings():
                raise InputError(
                    f"cannot resume: {self._task.label} was solved with another optimizer, "
                    "tolerance or target; repeat the command, or choose another --out"
                )
            self._say("already solved")
            return Outcome(**finished)
        if saved is not None:
            self._outcome.runs, self._supervisor.history = saved["runs"], saved["history"]
            self._say(f"resuming from iteration {max(len(saved['history']) - 1, 0)}")
        if saved is not None and self._task.is_adaptive:
            mesh = checkpoints.read_domain(self._checkpoint, self._comm)
        else:
            mesh = self._task.make_mesh(self._comm)
        if self._task.mesh_file:
            self._task.mesh_file.release()
        try:
            solution = (self._adapt if self._task.is_adaptive else self._solve)(mesh, saved)
        except SolveError as error:
            last = error.last if isinstance(error, NotConvergedError) else None
            if last is not None:
                self._save_checkpoint(last.controls, last.multipliers)
            self._outcome.runs.append(self._entry(last))
            self._outcome.failure = f"{self._task.label}: {error}"
        else:
            self._keep(solution)
        return self._outcome

    def _solve(self, mesh: Domain, saved: Any) -> Solution:
        problem, errors = self._task.state(mesh)
        self._problem, goal, options = problem, self._task.goal, self._options()
        if goal:
            covered_goal(problem, goal)
        solution = solve(problem, **self._start(problem, saved), **options)
        try:
            self._add_run(solution, errors(solution))
            if goal:
                self._save_checkpoint(solution.controls, solution.multipliers)
                self._note(estimate_after_solve(solution, problem, goal, options))
        except InputError:
            self._save(solution)  # a mistake in measuring the errors must not cost the solve
            raise
        except SolveError as error:
            self._outcome.failure = f"{self._task.label}: {error}"
        return solution

    def _adapt(self, mesh: Domain, saved: Any) -> Solution:
        task = self._task
        plan = Plan(task.goal, task.max_nodes, task.max_steps, self._arguments.adapt_target)
        problem, errors = task.state(mesh)
        plan.check_mesh(mesh)
        if saved is not None and saved.get("times"):
            problem = on_steps(problem, np.array(saved["times"]))
        for cycle in cycles(
            lambda domain: (problem, errors) if domain is mesh else task.state(domain),
            mesh,
            plan,
            self._start(problem, saved) | self._options(),
            partial(setattr, self, "_problem"),
            self._say,
        ):
            self._add_run(cycle.solution, cycle.errors)
            self._note(cycle.estimate)
            self._supervisor.history = []
        return cycle.solution

    def _note(self, estimate: Estimate | GoalEstimate) -> None:
        """In the latest run."""
        run = self._outcome.runs[-1]
        if isinstance(estimate, GoalEstimate):
            run["cost_error"] = {"total": estimate.error, **estimate.terms}
            self._say(f"estimated error of the cost {estimate.error:+.1e}")
        else:
            time = {} if estimate.time is None else {"time": estimate.time}
            run["estimates"] = {"total": estimate.total, **estimate.terms, **time}

    def _settings(self) -> list[Any]:
        return [self._arguments.optimizer, self._arguments.tol, self._arguments.adapt_target]

    def _options(self) -> dict[str, Any]:
        names = ("optimizer", "tol", "max_iterations", "linear_solver", "petsc_options")
        options = {name: getattr(self._arguments, name) for name in names}
        return options | self._memory() | {"monitor": self._supervisor}

    def _memory(self) -> dict[str, Any]:
        return {"memory_limit": self._arguments.memory_limit, "scratch": self._arguments.scratch}

    def _earlier_work(self) -> tuple[Any, Any]:
        """The record of the finished task and the checkpoint's notes, where there are any."""
        found: tuple[Any, Any] = (None, None)
        with together(self._comm):
            if self._comm.rank == 0 and self._folder.is_resumed:
                notes = self._checkpoint.exists() and checkpoints.read_metadata(self._checkpoint)
                found = read_json(self._record), notes or None
        return self._comm.bcast(found)

    def _start(self, problem: Problem, saved: Any) -> dict[str, Any]:
        if saved is None:
            return {}
        spaces = numbered("controls", [control.space for control in problem._controls])
        entries = checkpoints.read_checkpoint(self._checkpoint, spaces, **self._memory())
        multipliers = listed(entries, "multipliers/{}") or None
        return {"guess": [entries[name] for name in spaces], "multipliers": multipliers}

    def _save_checkpoint(self, controls: Series | tuple[Series, ...], multipliers: Any) -> None:
        self._claim()
        entries = numbered("controls", [controls] if isinstance(controls, Series) else controls)
        entries |= numbered("multipliers", multipliers)
        with_mesh, time = self._task.is_adaptive, self._problem and self._problem.time
        notes = {
            "history": self._supervisor.history,
            "runs": self._outcome.runs if with_mesh else [],
        }
        if self._task.max_steps and time:
            notes["times"] = time.grid.tolist()
        checkpoints.write_checkpoint(self._checkpoint, entries, notes, with_mesh=with_mesh)

    def _entry(self, solution: Solution | None) -> dict[str, Any]:
        assert self._problem is not None
        topology, time = self._problem.mesh.topology, self._problem.time
        history = [list(iterate) for iterate in self._supervisor.history]
        is_adapted = bool(self._outcome.runs)
        return {
            "n": None if is_adapted else self._task.n,
            "steps": time and time.step_count,
            "nodes": topology.index_map(0).size_global,
            "cells": topology.index_map(topology.dim).size_global,
            "dimension": topology.dim,
            "ranks": self._comm.size,
            "controls": [control.name for control in self._problem._controls],
            "cost": solution and solution.cost,
            "converged": bool(solution and solution.converged),
            "optimizer": solution and solution.optimizer,
            "iterations": max(len(history) - 1, 0),
            "residual": solution and solution.residual,
            "errors": {},
            "history": history,
            "seconds": solution.seconds if solution else {"compile": None, "solve": None},
        }

    def _add_run(self, solution: Solution, errors: Any) -> None:
        run = self._entry(solution)
        run["errors"] = errors
        if printed := self._task.printed():
            run["printed"] = printed
        for number, readings in enumerate(solution.readings):
            misfit = float(rms_misfit(readings.measured, readings.computed))
            run.setdefault("misfits", {})[str(number)] = misfit
        for met in solution._compliance:
            multiplier = None if met.multiplier is None else float(met.forces.sum())
            entry = {"name": met.name, "violation": met.violation, "multiplier": multiplier}
            run.setdefault("constraints", []).append(entry | {"active": bool(met.forces.any())})
        self._outcome.runs.append(run)
        steps = f" and {run['steps']:,} steps" if self._task.max_steps and run["steps"] else ""
        self._say(
            f"cost {run['cost']:.8g} on {run['nodes']:,} nodes{steps} after {run['iterations']} "
            f"iterations ({run['seconds']['solve']:.2f} s)"
        )

    def _save(self, solution: Solution) -> None:
        if not self._arguments.no_fields:
            solution.save(self._claim() / "solution.h5", overwrite=True)
            solution.export(self._claim() / "fields")

    def _keep(self, solution: Solution) -> None:
        folder, outcome = self._claim(), self._outcome
        history = tuple(Iterate(*entry) for entry in outcome.runs[-1]["history"])
        self._save(replace(solution, history=history, iterations=len(history) - 1))
        if self._task.is_finest and not self._arguments.no_plot:
            try:
                self._require_room_to_draw(solution)
                paths = save_pictures(solution, folder, mesh=bool(self._task.max_nodes))
                outcome.pictures = [str(path.relative_to(self._folder.path)) for path in paths]
            except PictureError as error:
                outcome.warning = str(error)
        with together(self._comm):
            if self._comm.rank == 0:
                write_json(self._record, vars(outcome) | {"settings": self._settings()})
                self._checkpoint.unlink(missing_ok=True)

    def _require_room_to_draw(self, solution: Solution) -> None:
        topology = solution.state.space.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        drawn = cells if topology.dim < 3 else min(cells, 20 * cells ** (2 / 3))  # faces and cuts
        needed = make_room() + _RENDERER_BYTES * ("pyvista" not in sys.modules)
        needed += _BYTES_A_CELL_DRAWN * drawn
        needed = self._comm.bcast(needed)  # Rank 0 draws.
        if needed > (self._arguments.memory_limit or needed):
            raise PictureError(
                f"no pictures were drawn: that takes a memory limit of {needed / 1e6:,.0f} MB"
            )

    def _claim(self) -> Path:
        with together(self._comm):
            if self._comm.rank == 0:
                self._folder.claim(self._subfolder)
        return self._folder.path / self._subfolder

    def _say(self, text: str) -> None:
        if self._comm.rank == 0:
            say(f"{self._task.label}: {text}")
