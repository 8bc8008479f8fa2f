"""Solve an optimal control problem, print its table, and save its results.

Options with one dash that are not listed here go to PETSc, such as -ksp_type cg -pc_type gamg.
Exit status: 0 solved, 1 not converged or failed, 2 bad input.
"""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from petsc4py import PETSc

from .job.catalog import built_in
from .job.execute import execute
from .job.guard import Guard
from .optimize.optimizer import choices
from .runtime.errors import InputError
from .solving.solver import DEFAULT_MAX_ITERATIONS, DEFAULT_OPTIMIZER, DEFAULT_TOL

_PETSC_OPTION = re.compile(r"-[a-z]\w*_\w+|-info")
_SOLVER_PREFIXES = ("ksp_", "pc_", "mat_", "mg_", "sub_", "fieldsplit_", "redundant_")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (--help lists the options)")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _bytes(text: str) -> float:
    match = re.fullmatch(r"([\d.]+(?:e\+?\d+)?) ?(?:([kmgt])(i)?)?b?", text.lower())
    try:
        number = float(match[1]) if match else 0.0
    except ValueError:
        number = 0.0
    if not match or not number:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size, such as 2e9, 2GB or 512MiB")
    return number * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m ocp_dolfinx.run", description=__doc__, add_help=False, allow_abbrev=False
    )
    add = parser.add_argument
    add(
        "problem",
        nargs="?",
        metavar="PROBLEM",
        help="a built-in name, FILE.py, FILE.py:FUNCTION, or 'papers' for all the papers' tables "
        "(default: one example of each paper)",
    )
    add("-n", nargs="+", type=_count, help="mesh sizes; several make a convergence study")
    add("--steps", type=_count, metavar="K", help="the number of time steps")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a problem's parameter")
    add("--mesh", type=Path, metavar="FILE", help="a gmsh or XDMF mesh in place of -n")
    add("--facets", type=Path, metavar="FILE", help="a second XDMF file with the mesh's facet tags")
    names = ", ".join(choices())
    add("--optimizer", default=DEFAULT_OPTIMIZER, metavar="NAME", help=f"{names} (%(default)s)")
    add("--tol", type=float, default=DEFAULT_TOL, metavar="X", help="the residual (%(default)s)")
    add(
        "--max-iterations",
        type=int,
        default=DEFAULT_MAX_ITERATIONS,
        metavar="K",
        help="(%(default)s)",
    )
    add("--linear-solver", choices=("auto", "direct", "iterative"), default="auto")
    add("--adapt", type=_count, metavar="MAX_NODES", help="refine adaptively up to this size")
    add(
        "--goal",
        nargs="?",
        const="cost",
        choices=("cost",),
        help="estimate the error in the cost, and adapt to that",
    )
    add("--max-steps", type=_count, metavar="K", help="with --goal, halve steps up to this many")
    add("--adapt-target", type=float, metavar="X", help="stop refining at this error estimate")
    add("--distribute", choices=("auto", "always"), default="auto", help="share even small meshes")
    add("--out", type=Path, metavar="DIR", help="the output folder (results)")
    add("--memory-limit", type=_bytes, metavar="SIZE", help="for each rank, such as 2GB (all)")
    add("--scratch", type=Path, metavar="DIR", help="for what exceeds it (the output folder)")
    add("--no-plot", action="store_true", help="save no pictures")
    add("--no-fields", action="store_true", help="save no solution and field files")
    add(
        "--checkpoint-interval",
        type=float,
        metavar="SECONDS",
        help="(5, or more if writing is slow)",
    )
    add("--resume", action="store_true", help="go on with the run in the output folder")
    add("--traceback", action="store_true", help="show where bad input was found")
    add("--list", action="store_true", help="list the built-in problems")
    add("-h", "--help", action="store_true", help="show this help")
    return parser


def _split_petsc_options(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    ours, options, rest = [], {}, list(words)
    while rest:
        word = rest.pop(0)
        if not _PETSC_OPTION.fullmatch(word):
            ours.append(word)
            continue
        has_value = rest and not re.match(r"-[-a-zA-Z]", rest[0])
        options[word[1:]] = rest.pop(0) if has_value else None
    return ours, options


def _run(words: Sequence[str], guard: Guard) -> int:
    world, parser = MPI.COMM_WORLD, _parser()
    ours, options = _split_petsc_options(words)
    arguments = parser.parse_args(ours)
    guard.shows_traceback = arguments.traceback
    if arguments.help or arguments.list:
        if world.rank == 0:
            print(parser.format_help() if arguments.help else _listing())
        return 0
    if arguments.max_steps and not arguments.goal:
        raise InputError("--max-steps needs --goal cost")
    if arguments.adapt_target is not None and not (arguments.adapt or arguments.max_steps):
        raise InputError("--adapt-target needs --adapt or --max-steps")
    arguments.petsc_options = {k: v for k, v in options.items() if k.startswith(_SOLVER_PREFIXES)}
    for name in options.keys() - arguments.petsc_options.keys():
        PETSc.Options()[name] = options[name]
    if "log_view" in options:
        PETSc.Log.begin()
    return execute(world, arguments, guard)


def _listing() -> str:
    return "\n".join(f"{name:<20}{entry.description}" for name, entry in built_in().items())


if __name__ == "__main__":
    _guard = Guard(MPI.COMM_WORLD)
    sys.exit(_guard.run(lambda: _run(sys.argv[1:], _guard)))
