"""Runs the code samples of each page in order, in an empty folder, and checks its links."""

import re

import pytest

import ocp_dolfinx as ocp
from scripts.samples import FENCE, runs
from tests.support.launch import ROOT, python

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
MISSING_LIBRARY = re.compile(r"PictureError|cannot open shared object|No module named 'gmsh'")


def run(*arguments, cwd):
    done = python(*arguments, cwd=cwd)
    if done.returncode and MISSING_LIBRARY.search(done.stderr):
        pytest.skip("needs the system libraries for gmsh and for pictures")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "name", [n for n, page in PAGES.items() if "```python" in page.read_text()]
)
def test_samples_run(name, tmp_path):
    for arguments in runs(PAGES[name].read_text(), tmp_path):
        run(*arguments, cwd=tmp_path)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for file, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", FENCE.sub("", page.read_text())
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_explained_beyond_the_reference():
    text = "".join(page.read_text() for name, page in PAGES.items() if name != "api.md")
    assert [name for name in ocp.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
