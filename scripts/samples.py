"""The code samples of the manual, for the tests and the scripts that run them."""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# The gmsh command may be a script, a binary or absent, but its module does the same.
_GMSH = "import sys, gmsh; gmsh.initialize(sys.argv, run=True); gmsh.finalize()"


def runs(text: str, folder: Path) -> Iterator[list[str]]:
    """Python's arguments for each command in turn, and last for all Python samples as one script.

    A sample whose first line is a comment with a file name is saved under that name in `folder`.
    """
    script = []
    for language, sample in FENCE.findall(text):
        if saved_as := re.match(r"(?:#|//) (\w+\.\w+)\n", sample):
            (folder / saved_as[1]).write_text(sample)
        elif language == "python":
            script.append(sample)
        elif language == "sh":
            yield from commands(sample)
    if script:
        (folder / "samples.py").write_text("\n".join(script))
        yield ["samples.py"]


def commands(sample: str) -> Iterator[list[str]]:
    """Those of the product itself; set-up commands have tests of their own."""
    for line in sample.splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program == "gmsh":
            yield ["-c", _GMSH, *arguments]
        elif line.startswith("python -m ocp_dolfinx."):
            yield arguments


def gallery() -> dict[str, str]:
    """Each section of the gallery that has a picture, by that picture's name."""
    sections = (ROOT / "docs/gallery.md").read_text().split("\n## ")
    return {name: text for text in sections for name in re.findall(r"pictures/(.*)\.png", text)}
