"""Imports point one way, and the built-in problems use public names only."""

import ast
import re

from launch import ROOT

import ocp_dolfinx as ocp

LAYERS = [
    {"errors", "environment"},
    {"parallel"},
    {"jit"},
    {"model"},
    {"series"},
    {"result"},
    {"discrete"},
    {"optimize"},
    {"analysis"},
    {"io"},
    {"solution", "memory", "monitor"},
    {"solver"},
    {"estimation", "study", "progress"},
    {"adaptation"},
    {"job", "__init__"},
    {"run"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_each_layer_imports_from_below():
    package = ROOT / "ocp_dolfinx"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).split(".")[0]
                assert imported == parts[0] or LEVEL[imported] < LEVEL[parts[0]], (path, imported)


def test_built_in_problems_use_public_names():
    source = "".join(path.read_text() for path in ROOT.glob("problems/*.py"))
    assert set(re.findall(r"\bocp\.(\w+)", source)) <= set(ocp.__all__)
    assert not re.search(r"ocp_dolfinx\.|from ocp_dolfinx", source)
