"""The parts of the Lagrangian J - (p, F) of an open problem, at points that need not solve it.

They go through the solver's own time loop, with given values in place of its solves. So they hold
for any scheme, control and observation that it knows. All is collective.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...assembly.split_form import ByUnknown
from ...marching.state_equation import negated
from ...marching.sweeps import Trajectory
from ...reduced.objective import ReducedProblem
from ...reduced.sensors import SensorMisfit
from ...runtime.parallel import Array, total

type Reader = Callable[[int, Array], None]


class Primal(NamedTuple):
    """The controls' unknowns, the initial state and velocity, and the state's stages."""

    control: Array
    starts: Sequence[Array | None]
    stages: Array


def latest(reduced: ReducedProblem, control: Array) -> Primal:
    """What the latest sweep found, which was for this control."""
    return Primal(control, list(reduced.equation._starts), reduced.equation.stages)


def state_residuals(reduced: ReducedProblem, point: Primal, read: Reader) -> Trajectory:
    """Hand each step's residual F to `read`."""
    equation, controls = reduced.equation, reduced.controls.by_step(point.control)
    march = equation.sweeps.march

    def stage(step: int, past: Array | None) -> Array:
        values = point.stages[step]
        residual = equation.form.at(step, [values, *controls(step)])
        for rate, matrix in zip(march.rates(step), march.inertia, strict=True):
            residual += rate * matrix(values)
        read(step, residual if past is None else residual - past)
        return values

    trajectory = Trajectory(point.stages, {}, controls)
    return equation.sweeps.forward("state", point.starts, stage, trajectory, reduced.state.nodes)


def adjoint_residuals(
    reduced: ReducedProblem, state: Trajectory, adjoints: Array, forces: Array, read: Reader
) -> tuple[list[Array | None], Array]:
    """Hand the derivative by each stage to `read`. Returns those by the starts and the controls.

    The last includes what the controls do through boundary values and starts. `forces` are the
    constraints' multipliers.
    """
    equation, derivative = reduced.equation, reduced.controls.collector()
    form, march = equation.form, equation.sweeps.march

    def stage(step: int, residual: Array) -> tuple[Array, list[ByUnknown]]:
        form.place(state.at_stage(step))
        by_state, *by_control = form.pulls(step, adjoints[step], first=0)
        residual = residual - (0.0 if by_state is None else by_state)
        for rate, matrix in zip(march.rates(step), march.inertia, strict=True):
            residual -= rate * matrix.transposed(adjoints[step])
        read(step, residual)
        return adjoints[step], [negated(by_control)] + [
            part.pulls(step, state.controls(step), residual[part.dofs])
            for part in equation.boundary.controlled
        ]

    slopes = [term.slopes(state, np.zeros(2)) for term in reduced.observations]
    slopes += reduced.constraints.slopes(state, forces)
    by_start = equation.sweeps.backward("adjoint", slopes, stage, derivative)
    for index, part in equation.controlled_starts.items():
        if (sensitivity := by_start[index]) is not None:
            derivative.once(part.pulls(0, state.controls(0), sensitivity))
    return by_start, derivative.flat


def cost_by_step(reduced: ReducedProblem, state: Trajectory) -> Array:
    """Without any L1 term. What is taken at an instant counts to the step that ends there."""
    clock, comm = reduced.clock, reduced.constraints.comm
    local, sensed = np.zeros(clock.steps), np.zeros(clock.steps)
    for term in reduced.observations:
        if isinstance(term, SensorMisfit):
            times, measured, computed = term.compared(state)
            table = term.sensors._table(clock.stage_times)
            misfits = np.nansum(table.weights * (computed - measured) ** 2, axis=(1, 2)) / 2
            steps = np.searchsorted(clock.grid[1:-1], times)
            np.add.at(sensed, steps, misfits * (clock.lengths if table.times is None else 1))
            continue
        sums = np.zeros(2)
        slopes = term.slopes(state, sums)
        for step in range(clock.steps):
            slopes.at_stage(step)
            for node in (0, 1) if step == 0 else (step + 1,):
                slopes.at_node(node)
            local[step], sums[0] = local[step] + sums[0], 0.0
    return total(comm, local) + sensed
