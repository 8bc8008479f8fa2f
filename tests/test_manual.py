"""The pages that list things, against the things themselves."""

import inspect
import re
from operator import attrgetter

from mpi4py import MPI

import ocp_dolfinx as ocp
from ocp_dolfinx.job.catalog import built_in
from scripts.samples import gallery, runs
from tests.support.launch import ROOT

STALE = "docs/api.md is out of date; run: python scripts/make-api.py"
ROWS = re.findall(r"^\| `([\w.]+)(\(.*\))?` \|", (ROOT / "docs/api.md").read_text(), re.MULTILINE)


def test_the_reference_has_each_public_name_once():
    assert sorted(name for name, _ in ROWS if "." not in name) == sorted(ocp.__all__), STALE


def test_the_reference_has_the_real_arguments():
    def arguments(function):
        parameters = inspect.signature(function).parameters.values()
        public = [p for p in parameters if p.name != "self" and not p.name.startswith("_")]
        return [(p.name, p.kind, p.default is p.empty) for p in public]

    for name, signature in ROWS:
        real = attrgetter(name)(ocp)
        if signature or inspect.isfunction(real):
            written = eval(f"lambda {signature[1:-1]}: None", {"MPI": MPI})
            assert arguments(written) == arguments(real), f"{name}: {STALE}"


def test_the_gallery_has_a_picture_and_a_command_for_each_application(tmp_path):
    shown = set()
    for text in gallery().values():
        ((_, module, *arguments),) = runs(text, tmp_path)
        is_script = module != "ocp_dolfinx.run"
        stem = module.split(".")[-1] if is_script else built_in()[arguments[0]].path.stem
        assert f"](../problems/{stem}.py)" in text
        shown.add(stem)
    papers = {"bilinear", "integral", "mixed", "semilinear"}
    assert shown == {path.stem for path in ROOT.glob("problems/[!_]*.py")} - papers


def test_the_gallery_names_each_built_in_problem():
    text = (ROOT / "docs/gallery.md").read_text()
    assert [name for name in built_in() if not re.search(rf"(`|run ){name}[`\s]", text)] == []


def test_each_picture_is_used_and_small():
    text = "".join(page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    for path in ROOT.glob("docs/pictures/*"):
        assert f"pictures/{path.name})" in text and path.stat().st_size < 100_000, path
