"""The problems that the small model can stand for, and those that are worth one."""

from collections.abc import Sequence

import numpy as np

from ...controls.vector import ControlVector
from ...marching.state_equation import StateEquation
from ...runtime.parallel import anywhere, total
from ..curvature import Curvature

_MOST_KINDS_OF_STEP = 64  # each has dense matrices of its own
_LEAST_STEPS = 4
# A step takes as long as if it had this many more dofs. Below the least sum of that over the
# steps, a sweep costs less than building the model does.
_STEP_OVERHEAD, _LEAST_SWEEP = 700, 6000


def is_covered(
    equation: StateEquation, controls: ControlVector, curvatures: Sequence[Curvature]
) -> bool:
    """Collective."""
    march = equation.sweeps.march
    if not march.inertia or len(set(march.steps)) > _MOST_KINDS_OF_STEP:
        return False
    # The loads are one fixed matrix times the controls, whose own cost is their inner product.
    if len(equation.forms) > 1 or any(equation.form.paired[1:]):
        return False
    if any(part.has_gradient_cost for part in controls.parts):
        return False
    if not all(curvature.is_fixed_weight for curvature in curvatures):
        return False
    # Projecting a constraint, such as a flow's on its divergence, is not stable.
    masses = np.delete(march.inertia[0].diagonal(), equation.boundary.dofs)
    return not anywhere(controls.metric.comm, not masses.all())


def is_worthwhile(equation: StateEquation) -> bool:
    """Collective, and the same on any number of ranks."""
    steps, dofs = equation.stages.shape
    work = steps * (total(equation.solver.methods.comm, dofs) + _STEP_OVERHEAD)
    return steps >= _LEAST_STEPS and bool(work >= _LEAST_SWEEP)
