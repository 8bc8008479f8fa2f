"""In which steps the optimal cost changes when all are halved.

The Lagrangian L is stationary at the optimum, so it has about the same value at the finer optimum
x+, taken at the longer steps. So J(x+) - J(x) is J(x+) - L(x+) up to the square of the error: the
scheme's defect weighted with the adjoint, and the error of the cost's quadrature.
"""

import numpy as np

from ...controls.product import joined
from ...runtime.parallel import Array, total
from .lagrangian import Primal, cost_by_step, latest, state_residuals
from .optimum import Optimum


def by_step(coarse: Optimum, fine: Optimum) -> Array:
    """Collective."""
    reduced, equation = coarse.reduced, coarse.reduced.equation
    march, pairings = equation.sweeps.march, np.zeros(reduced.clock.steps)
    pieces = fine.reduced.controls.metric.split(fine.control)
    control = joined([rows if len(rows) == 1 else (rows[::2] + rows[1::2]) / 2 for rows in pieces])
    stages = march.stages_through(fine.solution.state.values[::2, : equation.form.size])

    def weigh(step: int, residual: Array) -> None:
        pairings[step] = np.dot(equation.adjoints[step], residual)

    starts = latest(fine.reduced, fine.control).starts
    state = state_residuals(reduced, Primal(control, starts, stages), weigh)
    shares = cost_by_step(fine.reduced, fine.reduced.state).reshape(-1, 2).sum(axis=1)
    shares -= cost_by_step(reduced, state)
    shares += reduced.clock.lengths * total(reduced.constraints.comm, pairings)
    if march.rings:  # a part that changes sign with each step belongs to none of them
        shares = np.convolve(np.pad(shares, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return shares
