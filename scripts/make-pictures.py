"""Make docs/pictures by running the gallery's commands and the tutorial.

Usage: python scripts/make-pictures.py [NAME ...], with names such as membrane or tutorial.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from samples import ROOT, gallery, runs

import ocp_dolfinx as ocp

# These samples draw for themselves.
OWN_FILES = {"tutorial": "plate.png", "closed-loop": "closed-loop.png"}
# The pictures that are not the overview, from a function that draws a field.
LAYOUTS = {
    "readme": lambda draw: np.vstack(
        [np.hstack([draw("state", 45), draw("control", 45)]), draw("constraints", 45)]
    ),
    "inflow-control": lambda draw: draw("state"),
    "l-shape": lambda draw: np.hstack([np.vstack([draw("state"), draw("active")]), draw("mesh")]),
}


def picture(name: str, text: str, folder: Path) -> Image.Image:
    for arguments in runs(text, folder):
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
    if name in OWN_FILES:
        return Image.open(folder / OWN_FILES[name]).convert("RGB")
    (finest,) = folder.glob("results/*/state.png")
    solution = ocp.load(finest.with_name("solution.h5"))

    def draw(field: str | None = None, time: float | None = None) -> np.ndarray:
        solution.plot(field, time=time, style="contour", path=folder / "part.png")
        return np.asarray(Image.open(folder / "part.png").convert("RGB"))

    return Image.fromarray(LAYOUTS[name](draw) if name in LAYOUTS else draw())


def save_small(image: Image.Image, path: Path) -> None:
    """With a palette. Its k-means passes keep the large areas from taking on a tint."""
    small = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    sources = gallery()
    sources["readme"] = sources["temperature-limit"]
    sources["tutorial"] = (ROOT / "docs/tutorial.md").read_text()
    if unknown := set(sys.argv[1:]) - set(sources):
        sys.exit(f"there is no picture {min(unknown)}; choose from {', '.join(sources)}")
    for name in sys.argv[1:] or sources:
        with tempfile.TemporaryDirectory() as folder:
            image = picture(name, sources[name], Path(folder))
        save_small(image, ROOT / f"docs/pictures/{name}.png")
