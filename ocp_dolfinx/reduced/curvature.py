"""The weight alpha of a control's own cost alpha / 2 |u|^2, for each of its components."""

import numpy as np
import ufl

from ..assembly.workspace import Workspace
from ..controls.unknowns import Unknowns
from ..fields.dofs import assign
from ..forms.rewriting import lowered, map_form
from ..marching.sweeps import Trajectory
from ..runtime.parallel import Array, largest, total
from .cost import Cost


class Curvature:
    """For the control that is unknown `index` of the `running` cost. 0 means that there is none.

    Too large a value would let an optimiser stop early. So a weight that varies counts with its
    least value, times the control's `profile`. The curvature of a cost that is not quadratic is
    taken anew at each point.
    """

    def __init__(
        self, unknowns: Unknowns, index: int, running: Cost | None, workspace: Workspace
    ) -> None:
        self._unknowns, self._running, self._clock = unknowns, running, workspace.clock
        self._varying = None
        if running is not None and running.by_unknown[index].rest is not None:
            self._direction = workspace.function(unknowns.function.function_space)
            rest = running.by_unknown[index].rest_form
            form = map_form(ufl.derivative(rest, unknowns.function, self._direction), lowered)
            self._varying = workspace.assembler(form)
        self.varies = self._varying is not None
        workspace.follow([operator for _, operator in unknowns.own_cost], self._read_fixed)

    def __call__(self, state: Trajectory, inside: np.ndarray) -> Array:
        """`inside` marks the unknowns that are not at a bound."""
        if self._unknowns.sobolev is not None:
            return self._unknowns.sobolev.weights * (not self.varies)
        return self._mean_weights(state, inside) if self.varies else self._least

    @property
    def is_fixed_weight(self) -> bool:
        """Whether each component has an own cost, with a weight that never changes."""
        return not self.varies and bool(self._least.all())

    def _ones(self, component: int) -> Array:
        return self._unknowns.expand(1.0 * (self._unknowns.components.labels == component))

    def _read_fixed(self) -> None:
        unknowns, metric = self._unknowns, self._unknowns.metric
        components, self._rises = unknowns.components, np.zeros(metric.shape[1])
        for component in range(components.count):
            ones, is_own = self._ones(component), components.labels == component
            for factor, operator in unknowns.own_cost:
                rises = operator(ones)
                # A term in the gradient of u leaves rounding here.
                rises[rises < 1e-12 * np.abs(operator.diagonal())] = 0.0
                self._rises += factor * unknowns.restrict(rises) * is_own
        usable = (self._rises > 0) & (metric.volumes > 0.1 * metric.diagonal)
        weights = self._rises[usable] / metric.volumes[usable]
        labels = components.labels[usable]
        least = np.array(
            [-largest(metric.comm, -weights[labels == k]) for k in range(components.count)]
        )
        self._least = np.where(np.isfinite(least), least, 0.0)
        unknowns.profile = 1.0 if self.varies or unknowns.has_gradient_cost else self._profile()

    def _profile(self) -> Array | float:
        """From the diagonals, which are positive for any element."""
        unknowns, components = self._unknowns, self._unknowns.components
        if unknowns.stated.coarse_space is not None or not self._least.all():
            return 1.0
        diagonal = np.sum([factor * matrix.diagonal() for factor, matrix in unknowns.own_cost], 0)
        least = self._least[components.labels]
        weights = unknowns.restrict(diagonal) / unknowns.metric.diagonal
        profile = np.maximum(weights / least, 1.0)
        return profile if largest(components.comm, profile) > 2 else 1.0

    def _mean_weights(self, state: Trajectory, inside: np.ndarray) -> Array:
        """Over the unknowns inside their bounds, at the least of a few steps."""
        assert self._varying is not None and self._running is not None
        unknowns, components, clock = self._unknowns, self._unknowns.components, self._clock
        least = np.full(components.count, np.inf)
        for step in sorted({0, clock.steps // 2, clock.steps - 1}):
            self._running.place(state.at_stage(step))
            free = inside[min(step, len(inside) - 1)]
            for component in range(components.count):
                assign(self._direction, self._ones(component))
                rises = unknowns.restrict(self._varying.local(clock.stage_times[step]))
                columns = np.array(
                    [self._rises + unknowns.time_share * rises, unknowns.metric.volumes]
                )
                columns *= components.labels == component
                sums = total(components.comm, [columns[:, free].sum(1), columns.sum(1)])
                rise, volume = sums[0] if sums[0, 1] > 0 else sums[1]
                if rise / volume > 0:
                    least[component] = min(least[component], rise / volume)
        return np.where(np.isfinite(least), least, 0.0)
