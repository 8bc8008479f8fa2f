"""Measure ocp-dolfinx against its targets and against dolfinx-adjoint, on a quiet machine.

Usage: compare.py [BENCHMARK ...]. Each measurement is a process of its own, with one thread.
The exit status is 1 if a target is missed.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
RELEASE = "7fc4b21"
OPTIMIZERS = ("model", "lbfgs", "newton", "gradient")
# By their files, so that the release can solve them too.
SPOT, SWIRL = f"{HERE.parent}/problems/workloads.py:heat-spot", f"{HERE}/swirl.py"
BENCHMARKS, MISSED = {}, []


def launch(*arguments, ranks=1, **variables):
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **variables}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=3600)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def ours(name, n, steps=None, ranks=1, tree=HERE.parent, **settings):
    settings |= {"name": name, "n": n, "steps": steps}
    settings |= {"warm": "model"} if tree == HERE.parent else {}
    search = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
    output = launch(HERE / "ours.py", json.dumps(settings), ranks=ranks, PYTHONPATH=search)
    return json.loads(output.splitlines()[-1])


def side_by_side(name, n, steps, alpha=1e-4, **settings):
    """Ours is so short that one run is noisy, so the median of those around the peer's counts."""
    runs = [ours(name, n, steps, parameters={"alpha": alpha}, **settings) for _ in range(2)]
    peer = json.loads(launch(HERE / "peer.py", name, n, steps, alpha).splitlines()[-1])
    runs.append(ours(name, n, steps, parameters={"alpha": alpha}, **settings))
    mine = sorted(runs, key=lambda run: run["seconds"])[1]
    print(
        f"{name}, n = {n}, {steps} steps, alpha = {alpha:g}: cost {mine['cost']:.12g}\n"
        f"  ours: {mine['seconds']:.2f} s, {mine['sweeps']} sweeps, {mine['peak'] / 1e6:.0f} MB, "
        f"residual {mine['residual']:.1e}\n"
        f"  peer: {peer['seconds']:.1f} s, {peer['gradients']} sweeps, "
        f"{peer['peak'] / 1e6:.0f} MB, residual {peer['residual']:.1e}"
    )
    report("relative difference in cost", abs(mine["cost"] / peer["cost"] - 1), most=1e-8)
    return mine, peer


@cache
def released():
    """A folder with the release's files, until this script ends."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def against_release(name, n, steps, turns=1, **settings):
    """Today's time over the release's: the median, if the two take several turns."""
    trees = HERE.parent, released().name
    runs = [[ours(name, n, steps, tree=tree, **settings) for tree in trees] for _ in range(turns)]
    new, old = sorted(runs, key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])[turns // 2]
    print(f"{Path(name).name}, n = {n}, {steps} steps {settings or ''}: cost {new['cost']:.12g}")
    for who, run in (("today", new), (RELEASE, old)):
        print(
            f"  {who}: {run['seconds']:.3g} s, {run['sweeps']} pairs, {run['optimizer']}, "
            f"{run['peak'] / 1e6:.0f} MB"
        )
    report("relative difference in cost", abs(new["cost"] / old["cost"] - 1), most=1e-8)
    return new["seconds"] / old["seconds"], new


def report(what, value, least=None, most=None):
    met = value >= least if most is None else value <= most
    target = f"at least {least:g}" if most is None else f"at most {most:g}"
    print(f"  {what}: {value:.3g} ({target}: {'met' if met else 'MISSED'})", flush=True)
    if not met:
        MISSED.append(what)


def benchmark(function):
    BENCHMARKS[function.__name__.replace("_", "-")] = function
    return function


@benchmark
def heat():
    mine, peer = side_by_side("heat-box", 64, 64, rounds=20)
    report("times as fast", peer["seconds"] / mine["seconds"], least=80)
    report("a sweep over its back-substitutions", mine["sweep"] / 128, most=2)


@benchmark
def semilinear():
    mine, peer = side_by_side("semilinear-box", 64, 64)
    report("times as fast", peer["seconds"] / mine["seconds"], least=30)


@benchmark
def small_alpha():
    mine, peer = side_by_side("heat-box", 32, 32, alpha=1e-6)
    report("times as fast", peer["seconds"] / mine["seconds"], least=20)


@benchmark
def memory():
    mine, peer = side_by_side("heat-box", 128, 64)
    report("share of the peer's peak memory", mine["peak"] / peer["peak"], most=0.26)


@benchmark
def iterations():
    # A symmetric mesh hides the Hessian's largest eigenvalue from the antisymmetric target. So a
    # grading without symmetry is compared with a nearly uniform mesh without it.
    uniform = [(n, None) for n in (16, 32, 64, 128)]
    for meshes in ([*uniform, (64, "cosine")], [(16, "nudged"), (64, "nudged"), (64, "square")]):
        print(f"heat-box, 64 steps, iterations on {meshes}")
        for optimizer in OPTIMIZERS:
            runs = [ours("heat-box", n, 64, optimizer=optimizer, grading=g) for n, g in meshes]
            counts = [run["iterations"] for run in runs]
            if optimizer in ("model", "newton"):
                report(f"{optimizer} {counts}, spread", max(counts) - min(counts), most=3)
            else:
                report(f"{optimizer} {counts}, growth", max(counts) / counts[0], most=4 / 3)


@benchmark
def optimizers():
    print("seconds (sweeps) of " + ", ".join(OPTIMIZERS))
    for name, n, steps, parameters in (
        ("heat-box", 64, 64, {}),
        ("semilinear-box", 64, 64, {}),
        ("heat-box", 32, 32, {"alpha": 1e-5}),
        ("bilinear", 40, 160, {}),
        ("semilinear-p1", 40, 40, {}),
    ):
        runs = [ours(name, n, steps, parameters=parameters, optimizer=o) for o in OPTIMIZERS]
        cells = ", ".join(f"{run['seconds']:.2f} ({run['sweeps']})" for run in runs)
        print(f"  {name}, n = {n} {parameters or ''}: {cells}", flush=True)


@benchmark
def steps():
    print("heat-box, n = 64: 640 steps against 64")
    for what, key, trace in (("time", "seconds", False), ("memory in arrays", "arrays", True)):
        short, long = (ours("heat-box", 64, count, trace=trace)[key] for count in (64, 640))
        report(what, long / short, most=12)


@benchmark
def bilinear():
    run = ours("bilinear", 80, 640, rounds=3)
    print(f"bilinear, n = 80, 640 steps: {run['seconds']:.1f} s")
    report("time in back-substitutions", run["seconds"] / run["back_substitution"], most=60_000)


@benchmark
def mixed():
    for solver in ("auto", "iterative"):
        run = ours("mixed-box", 512, linear_solver=solver)
        print(f"mixed-box, n = 512, {solver}: cost {run['cost']:.10g}, {run['seconds']:.1f} s")
        report("peak GB", run["peak"] / 1e9, most=4)


@benchmark
def cube():
    one, two = (ours("heat-cube", 48, 8, ranks=ranks) for ranks in (1, 2))
    print(f"heat-cube, n = 48, 8 steps: {one['seconds']:.1f} s and {two['seconds']:.1f} s")
    report("relative difference in cost", abs(one["cost"] / two["cost"] - 1), most=1e-8)
    report("speed-up on 2 ranks", one["seconds"] / two["seconds"], least=1.6)


@benchmark
def second_solve():
    first, second = json.loads(launch(HERE / "second_solve.py").splitlines()[-1])
    print(f"251,001 unknowns, two targets: {first:.2f} s and {second:.2f} s")
    report("second solve over first", second / first, most=0.5)


@benchmark
def pairs():
    for name in ("heat-box", SPOT, "semilinear-box"):
        _, run = against_release(name, 64, 64, grading="skewed")
        report("pairs of sweeps", run["sweeps"], most=10)


@benchmark
def large():
    for name, n, steps, least in (("heat-box", 256, 64, 3), ("heat-cube", 32, 32, 4)):
        ratio, _ = against_release(name, n, steps, grading="skewed")
        report("times as fast", 1 / ratio, least=least)


@benchmark
def unsuited():
    """Where the small model has little or nothing to offer."""
    for name, n, steps, settings in (
        (SWIRL, 48, 32, {"grading": "skewed"}),
        ("heat-box", 8, 8, {"grading": "skewed"}),
        ("mixed-box", 128, None, {}),
        ("semilinear-p0", 40, 40, {}),
        ("semilinear-p1", 40, 40, {}),
        ("integral-jump", 44, 100, {}),
        ("bilinear", 40, 160, {}),
    ):
        report("time over it", against_release(name, n, steps, 5, **settings)[0], most=1.1)


@benchmark
def ranks():
    one, two = (ours("heat-box", 384, 32, ranks=ranks) for ranks in (1, 2))
    print("heat-box, n = 384, 32 steps")
    for count, run in enumerate((one, two), 1):
        print(
            f"  {count}: {run['seconds']:.1f} s, {run['sweeps']} pairs, {run['peak'] / 1e6:.0f} MB"
        )
    report("relative difference in cost", abs(one["cost"] / two["cost"] - 1), most=1e-8)
    report("speed-up on 2 ranks", one["seconds"] / two["seconds"], least=1.5)


@benchmark
def default_run():
    def wall_time(ranks, cache):
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            launch("-m", "ocp_dolfinx.run", "--out", out, ranks=ranks, XDG_CACHE_HOME=cache)
            return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for state in ("cold", "warm"):
            serial, parallel = wall_time(1, first), wall_time(4, second)
            print(f"the default run, {state} cache: {serial:.1f} s, on 4 ranks {parallel:.1f} s")
            report("seconds", serial, most=60)
            report("4 ranks over 1", parallel / serial, most=2)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
    sys.exit(bool(MISSED))
