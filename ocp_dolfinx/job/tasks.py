"""Turns the command line's arguments into tasks: one problem on one mesh each."""

from argparse import Namespace
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

from ..meshes.arrays import from_pieces
from ..meshes.domain import Domain
from ..model.study import Statement
from ..runtime.errors import InputError, UnknownLabelError
from .catalog import Entry, built_in, digest, find
from .mesh_source import MeshSource
from .parameters import parse_settings

# One example of each paper, on meshes that solve in seconds.
_TOUR = {
    "semilinear-p1": (10, 20, 40),
    "integral-layer": (11, 22, 44),
    "mixed-box": (16, 32, 64),
    "bilinear": (10, 20),
}
_PAPER_FILES = ("semilinear", "integral", "mixed", "bilinear")

type Size = tuple[float, int, int]


@dataclass(frozen=True)
class Task:
    """`n` is None for a mesh from a file, and `steps` if the problem is to keep its own."""

    entry: Entry
    n: int | None
    steps: int | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    mesh_file: MeshSource | None = None
    max_nodes: int | None = None
    is_finest: bool = True
    max_steps: int | None = None
    goal: str | None = None

    @property
    def is_adaptive(self) -> bool:
        return bool(self.max_nodes or self.max_steps)

    @property
    def label(self) -> str:
        return self.entry.name + ("" if self.n is None else f", n = {self.n}")

    @property
    def folder_name(self) -> str:
        return "adapted" if self.is_adaptive else "mesh" if self.n is None else f"n{self.n}"

    def make_mesh(self, comm: MPI.Comm) -> Domain:
        if self.n is None:
            assert self.mesh_file is not None
            return from_pieces(comm, self.mesh_file.read(comm))
        return self.entry.make_mesh(comm, self.n)

    def state(self, mesh: Domain) -> Statement:
        try:
            return self.entry.state(mesh, self.parameters, self.n, self.steps)
        except InputError as error:
            if self.n is None or mesh.regions or not isinstance(error.__cause__, UnknownLabelError):
                raise
            raise InputError(f"{error}. Is --mesh FILE missing?") from error

    def printed(self) -> dict[str, float]:
        """The published errors, if this task repeats the published set-up."""
        if self.n is None or self.parameters or self.is_adaptive:
            return {}
        rule = self.entry.study.steps
        usual = (rule(self.n),) if rule else (None, self.entry.defaults.get("steps"))
        return dict(self.entry.study.printed.get(self.n, {})) if self.steps in usual else {}

    def smallest(self) -> "Task":
        """The same on the coarsest mesh that the problem is known to take."""
        return self if self.n is None else replace(self, n=min(self.n, *self.entry.study.n))

    def size(self, comm: MPI.Comm) -> Size:
        """Roughly the cells, and the dimension and steps, found without making a large mesh."""
        if self.n is None:
            assert self.mesh_file is not None
            cells, dim = self.mesh_file.cells, self.mesh_file.dim
            growth = 1.0
        else:
            small = min(self.n, *self.entry.study.n)
            topology = self.entry.make_mesh(comm, small).topology
            cells, dim = topology.index_map(topology.dim).size_global, topology.dim
            growth = (self.n / small) ** dim
        steps = self.max_steps or self.steps or self.entry.defaults.get("steps")
        cells_per_node = {1: 1, 2: 2, 3: 5}[dim]
        largest = max(cells * growth, cells_per_node * (self.max_nodes or 0))
        return largest, dim, steps if isinstance(steps, int) else 1

    def identity(self) -> dict[str, Any]:
        """What a checkpoint has to agree with."""
        return {
            "problem": self.entry.name,
            "problem file": self.entry.source_digests(),
            "parameters": repr(sorted(self.parameters.items())),
            "n": self.n,
            "steps": self.steps,
            "mesh file": self.mesh_file and digest(self.mesh_file.path),
            "mesh data": self.mesh_file and self.mesh_file.digest,
            "node budget": self.max_nodes,
            "step budget": self.max_steps,
            "goal": self.goal,
        }


def tasks_for(arguments: Namespace) -> list[Task]:
    if arguments.facets and not arguments.mesh:
        raise InputError("--facets needs the --mesh that they belong to")
    if arguments.problem is None or arguments.problem == "papers":
        for flag in ("set", "steps", "mesh", "adapt", "max_steps"):
            if getattr(arguments, flag):
                raise InputError(
                    f"--{flag.replace('_', '-')} needs one PROBLEM; --list shows the built-in ones"
                )
        entries = built_in()
        sizes = {n: e.study.n for n, e in entries.items() if e.path.stem in _PAPER_FILES}
        chosen = sizes if arguments.problem else _TOUR
        return [t for name, n in chosen.items() for t in _study(entries[name], n, arguments)]
    entry = find(arguments.problem)
    is_adaptive = arguments.adapt or arguments.max_steps
    return _study(entry, entry.study.n[:1] if is_adaptive else entry.study.n, arguments)


def _study(entry: Entry, default_sizes: Any, arguments: Namespace) -> list[Task]:
    parameters = parse_settings(arguments.set, entry.defaults)
    if "n" in parameters and not arguments.mesh:
        raise InputError("give the mesh size as -n N")
    if "steps" in parameters and arguments.steps:
        raise InputError("give the steps once, with --steps or with --set")
    steps = parameters.pop("steps", arguments.steps)
    aims = {"max_nodes": arguments.adapt, "max_steps": arguments.max_steps, "goal": arguments.goal}
    if arguments.mesh:
        if arguments.n:
            raise InputError("-n and --mesh both choose the mesh; give one of them")
        source = MeshSource(arguments.mesh, arguments.facets)
        return [Task(entry, None, steps, parameters, source, **aims)]
    sizes = list(dict.fromkeys(arguments.n or default_sizes))
    if (arguments.adapt or arguments.max_steps) and len(sizes) > 1:
        flag = "--adapt" if arguments.adapt else "--max-steps"
        raise InputError(f"{flag} starts from one mesh; give one N")
    rule = entry.study.steps if steps is None and entry.study.steps else lambda n: steps
    return [Task(entry, n, rule(n), parameters, is_finest=n == max(sizes), **aims) for n in sizes]
