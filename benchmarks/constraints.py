"""Count the pairs of sweeps with constraints on the state and with small weights.

Usage: python -m benchmarks.constraints, in a checkout. A preconditioner's sweeps count too.
"""

from dataclasses import replace

import numpy as np

from tests.support.constrained import (
    capped,
    counted,
    final_mean,
    point_mass,
    touched_once,
    tracking,
)


def show(label, problem, **options):
    solution, pairs = counted(problem, **options)
    print(
        f"{label}: cost {solution.cost:.12g}, {solution.iterations} iterations of "
        f"{solution.optimizer}, {pairs:g} pairs, {solution.seconds['solve']:.1f} s",
        flush=True,
    )


for make in (point_mass, touched_once, final_mean):
    for n in (16, 32, 64, 128):
        problem = make(n).problem
        show(f"{make.__name__}, n = {n}", problem)
    show("  without the constraint", replace(problem, constraints=[]), optimizer="newton")
for n in (16, 32, 64):
    show(f"heat, n = {n}, y <= 0.4", capped(tracking(n, 1e-4, steps=32), upper=0.4))
for kind in ("heat", "semilinear", "boundary", "partial"):
    for alpha in (1e-4, 1e-6, 1e-8, 1e-10):
        show(f"{kind}, alpha = {alpha:g}", tracking(32, alpha, kind))
for optimizer in ("newton", "lbfgs"):
    for label, weight in (
        ("1e-4", 1e-4),
        ("rising to 1", lambda x: 1e-4 * 1e4 ** x[0]),
        ("jumping to 1", lambda x: np.where(x[0] < 0.6, 1e-4, 1.0)),
    ):
        show(f"heat, alpha {label}", tracking(32, weight), optimizer=optimizer)
