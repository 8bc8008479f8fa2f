"""Write docs/api.md from the public names' signatures and the first lines of their docstrings."""

import dataclasses
import inspect
import sys
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from samples import ROOT

import ocp_dolfinx as ocp

INTRODUCTION = """\
# API reference

Every name in `ocp_dolfinx.__all__`, usually imported with `import ocp_dolfinx as ocp`. Arguments
after `*` are given by name. Under MPI, make every call on all ranks. `help(ocp.NAME)` says more,
and so does the page that each heading links to. `python scripts/make-api.py` writes this page.
"""
TOPICS = {
    "[Problems](problems.md)": "Problem dirichlet Data Evolution BACKWARD_EULER CRANK_NICOLSON",
    "[Controls](controls.md)": "Control amplitudes Box Budget",
    "[Constraints on the state](constraints.md)": "Pointwise Integral",
    "[Sensors](problems.md#sensors)": "Sensors read_sensors",
    "[Meshes](meshes.md)": "read_mesh Domain",
    "[Solving](problems.md#solving)": "solve simulate Monitor Progress",
    "[Solving many times](solver.md)": "Solver",
    "[Results](results.md)": "Solution load Series",
    "[Checking](problems.md#checking)": (
        "taylor_test norm error l2_projection ritz_projection rates"
    ),
    "[Adaptivity](adaptivity.md)": "estimate adapt",
    "[Command line](command-line.md#problem-files)": "Study",
    "[Exceptions](problems.md#solving)": "InputError SolveError NotConvergedError",
}
# An instance has no docstring of its own.
CONSTANTS = {
    "BACKWARD_EULER": "A `scheme` of first order, which damps oscillations.",
    "CRANK_NICOLSON": "A `scheme` of second order, which does not damp them.",
}
# Users get these, and do not make them.
RECORDS = (ocp.Solution, ocp.Series)


def rows(name: str) -> Iterator[tuple[str, str]]:
    thing = getattr(ocp, name)
    if name in CONSTANTS:
        yield name, CONSTANTS[name]
    elif thing in RECORDS:
        names = [field.name for field in dataclasses.fields(thing)]
        names += [key for key, _ in inspect.getmembers(thing, lambda m: isinstance(m, property))]
        listed = ", ".join(f"`{key}`" for key in names if not key.startswith("_"))
        yield name, f"{summary(thing)} It has {listed}."
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield name, summary(thing)
    else:
        yield name + signature(thing), summary(thing)
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        # A method without a docstring overrides one that is listed, or is a field's default.
        if inspect.isfunction(member) and member.__doc__ and not key.startswith("_"):
            yield f"{name}.{key}{signature(member)}", summary(member)


def signature(function: Any) -> str:
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name == "self" or name.startswith("_"):
            continue
        if parameter.kind == parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = "" if parameter.default is parameter.empty else f"={literal(parameter.default)}"
        words.append(stars + name + default)
    return f"({', '.join(words)})"


def literal(value: Any) -> str:
    if value is MPI.COMM_WORLD:
        return "MPI.COMM_WORLD"
    text = f"{value:g}" if isinstance(value, float) and value >= 1e6 else repr(value)
    return "..." if text.startswith("<") else text.replace("'", '"')


def summary(thing: Any) -> str:
    line = inspect.getdoc(thing).partition("\n")[0].removesuffix(" Collective.")
    return line.replace("|", r"\|")


if __name__ == "__main__":
    if odd := set(" ".join(TOPICS.values()).split()) ^ set(ocp.__all__):
        sys.exit(f"TOPICS in {sys.argv[0]} and __all__ differ in {', '.join(sorted(odd))}")
    lines = [INTRODUCTION]
    for topic, names in TOPICS.items():
        lines += [f"## {topic}", "", "| name | meaning |", "|---|---|"]
        lines += [f"| `{call}` | {text} |" for name in names.split() for call, text in rows(name)]
        lines.append("")
    (ROOT / "docs/api.md").write_text("\n".join(lines))
