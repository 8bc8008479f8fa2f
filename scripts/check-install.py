"""Install the last commit from a wheel and from a git URL, and run the gallery with each.

Usage: python scripts/check-install.py [wheel | git]

Each goes into a throwaway environment that borrows the dependencies of this Python, so nothing is
downloaded. The commands run in empty folders, with no way to import from the checkout.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from samples import ROOT, gallery, runs

WHERE = """
import ocp_dolfinx
from ocp_dolfinx.job.catalog import built_in
from ocp_dolfinx.problems import predictive_control
paths = [entry.path for entry in built_in().values()]
print(ocp_dolfinx.__file__, predictive_control.__file__, *paths, sep="\\n")
"""


def run(*command: str | Path, cwd: Path) -> str:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    # The mpi4py wheel looks for MPI in the running environment, not in its own.
    for library in sorted(Path(sys.prefix).glob("lib/libmpi.so.*"))[:1]:
        environment.setdefault("MPI4PY_LIBMPI", str(library))
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}failed: {' '.join(map(str, command))}")
    return done.stdout.strip()


def borrowing_python(home: Path) -> Path:
    """A plain path in a .pth file lends packages, but not the hook of an editable install."""
    venv.create(home, symlinks=True)
    own = {ROOT, ROOT / "scripts", ROOT / "problems"}
    lent = [str(p) for entry in sys.path if (p := Path(entry).resolve()).is_dir() and p not in own]
    (site,) = home.glob("lib/python*/site-packages")
    (site / "borrowed.pth").write_text("\n".join(lent))
    return home / "bin/python"


def package(kind: str, python: Path, scratch: Path) -> str:
    """What pip is given. The wheel is built from the sdist of a clean clone."""
    if kind == "git":
        return f"git+{ROOT.as_uri()}@{run('git', 'rev-parse', 'HEAD', cwd=ROOT)}"
    with tempfile.TemporaryDirectory() as clone:
        run("git", "clone", ROOT.as_uri(), clone, cwd=scratch)
        run(python, "-m", "build", "--no-isolation", "--outdir", scratch, clone, cwd=scratch)
    return str(next(scratch.glob("*.whl")))


def check(kind: str, scratch: Path) -> None:
    home = scratch / "venv"
    python = borrowing_python(home)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    source = package(kind, python, scratch)
    run(python, "-m", "pip", "install", "--ignore-installed", *offline, source, cwd=scratch)
    for path in run(python, "-c", WHERE, cwd=scratch).splitlines():
        if not Path(path).is_relative_to(home):
            sys.exit(f"{path} is not from the installed package")
    for name, text in {**gallery(), "README": (ROOT / "README.md").read_text()}.items():
        folder = Path(tempfile.mkdtemp(dir=scratch))
        for arguments in runs(text, folder):
            run(python, *arguments, cwd=folder)
        if not any(folder.rglob("*.png")):
            sys.exit(f"{name} drew no picture")
        print(f"{kind}: {name} ran", flush=True)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= {"wheel", "git"}:
        sys.exit(__doc__)
    for kind in sys.argv[1:] or ("wheel", "git"):
        with tempfile.TemporaryDirectory() as scratch:
            check(kind, Path(scratch).resolve())
