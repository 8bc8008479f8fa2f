"""Peak memory, time and cost of a run under a memory limit, against the same run without one.

Each run is the command line's: it solves, writes checkpoints, saves and exports. With --draw it
also draws, which needs a higher limit, and so more steps to exceed that as far.

    python benchmarks/memory.py [--draw] [--only 2D] [options of the command line]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

CASES = {"2D": ("heat-box", 96, 750), "3D": ("heat-cube", 16, 600)}  # the problem, n and steps
LIMIT, LIMIT_TO_DRAW = 250e6, 750e6


class Run(NamedTuple):
    peak: float
    seconds: float
    cpu_seconds: float
    cost: float


def run(*words: object) -> Run:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "ocp_dolfinx.run", *map(str, words), "--out", folder]
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, status
        log.seek(0)
        if "warning" in (text := log.read()) or status:
            sys.exit(text)
        cost = json.loads(Path(folder, "summary.json").read_text())["runs"][0]["cost"]
    return Run(1024.0 * usage.ru_maxrss, seconds, usage.ru_utime + usage.ru_stime, cost)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draw", action="store_true")
    parser.add_argument("--only", choices=CASES)
    arguments, options = parser.parse_known_args()
    limit = LIMIT_TO_DRAW if arguments.draw else LIMIT
    options += [] if arguments.draw else ["--no-plot"]
    print("| run | limit, MB | peak, MB | seconds | CPU seconds | cost |\n" + "|---" * 6 + "|")
    for case in [arguments.only] if arguments.only else CASES:
        name, n, steps = CASES[case]
        steps = round(steps * limit / LIMIT)
        run(name, "-n", 4, "--steps", 4, "--no-plot")  # compiles the forms
        for label, more in (("none", []), (f"{limit / 1e6:.0f}", ["--memory-limit", limit])):
            found = run(name, "-n", n, "--steps", steps, *options, *more)
            print(
                f"| `{name}`, n = {n}, {steps} steps | {label} | {found.peak / 1e6:.0f} "
                f"| {found.seconds:.1f} | {found.cpu_seconds:.1f} | {found.cost:.13g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
