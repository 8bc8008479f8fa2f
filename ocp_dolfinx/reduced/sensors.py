"""The misfit of sensors, each of which is counted by the one rank that hosts its point."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..assembly.point_values import PointValues
from ..assembly.step_matrices import MatrixStore
from ..assembly.workspace import Workspace
from ..marching.sweeps import Slopes, Trajectory, interpolation_matrix
from ..model.records import time_slack
from ..model.sensors import Sensors
from ..runtime.digest import digest
from ..runtime.errors import InputError
from ..runtime.parallel import Array, together, total
from .observation import Bending, Gauge, Spring


class SensorMisfit:
    """Between the ends of two steps, the state is interpolated linearly.

    `observed` is the sensors' expression in the solver's own `state`.
    """

    is_quadratic = True

    def __init__(
        self,
        sensors: Sensors,
        observed: Any,
        state: fem.Function,
        controls: int,
        workspace: Workspace,
    ) -> None:
        self.sensors, self._clock, self._no_controls = sensors, workspace.clock, [None] * controls
        self._comm = state.function_space.mesh.comm
        self._probe = workspace.own(PointValues(observed, state, workspace.clock))
        workspace.follow([observed, self._agreed_points], self._locate)
        workspace.follow([self._agreed_points, self._agreed_table], self._read)

    def slopes(self, state: Trajectory, sums: Array) -> Slopes:
        misfit = self._readings(state) + self._probe.offsets - self._values
        weighted = self._weights * misfit
        value = np.vdot(weighted, misfit) / 2
        sums += value, value + np.abs(weighted * self._values).sum()
        return self._spread(weighted)

    def value(self, state: Trajectory) -> float:
        sums = np.zeros(2)
        self.slopes(state, sums)
        return float(sums[0])

    def linearised(self, state: Callable[[], Trajectory], store: MatrixStore) -> Bending:
        def pieces(step: int, at_node: bool) -> Iterator[Spring]:
            if self._shares is None and not at_node:
                yield Spring([[self._probe.matrix]], self._weights[step])
            elif self._shares is not None and at_node and step + 1 in self.nodes:
                shares = self._shares[:, [self.nodes.index(step + 1)]]
                yield Spring([[self._probe.matrix]], (shares.T @ self._weights)[0])

        def gauge() -> Gauge:
            nodes = scipy.sparse.eye_array(self._clock.steps + 1, format="csr")[self.nodes, 1:]
            shares = None if self._shares is None else self._shares @ nodes
            return Gauge(self._probe.matrix, self._weights, shares)

        def bent(change: Trajectory) -> Slopes:
            return self._spread(self._weights * self._readings(change))

        return Bending(bent, pieces, gauge)

    def compared(self, state: Trajectory) -> tuple[Array, Array, Array]:
        """Times, and the measured and computed values by time, point and component. Collective."""
        table = self.sensors._table(self._clock.stage_times)
        computed = np.zeros((len(self._values), *table.values.shape[1:]))
        hosted = self._readings(state) + self._probe.offsets
        computed[:, self._probe.hosted] = hosted.reshape(len(hosted), -1, computed.shape[2])
        times = self._clock.stage_times if table.times is None else table.times
        measured = np.broadcast_to(table.values, computed.shape)
        return times.copy(), measured.copy(), total(self._comm, computed)

    def _agreed_points(self) -> Array:
        with together(self._comm):
            points = self.sensors._points()
        return self._agreed(points)

    def _agreed_table(self) -> Array:
        with together(self._comm):
            parts = [
                part for part in self.sensors._table(self._clock.stage_times) if part is not None
            ]
        return self._agreed(np.concatenate([part.ravel() for part in parts]))

    def _agreed(self, values: Array) -> Array:
        if len(set(self._comm.allgather(digest(values)))) > 1:
            raise InputError(
                "the ranks were given different sensors; give all of them to every rank, and seed "
                "any random numbers alike"
            )
        return values

    def _locate(self) -> None:
        self._probe.locate(self._agreed_points(), self.sensors.names)

    def _read(self) -> None:
        self._agreed_table()
        clock, table = self._clock, self.sensors._table(self._clock.stage_times)
        values, weights = (part[:, self._probe.hosted].reshape(len(part), -1) for part in table[1:])
        weights, values = weights * ~np.isnan(values), np.nan_to_num(values)
        self.nodes: list[int] = []
        self._shares: scipy.sparse.csr_array | None = None
        if table.times is None:
            self._values = np.broadcast_to(values, (clock.steps, values.shape[1]))
            self._weights = clock.lengths[:, None] * weights
            return
        (start, end), slack = clock.grid[[0, -1]], time_slack(clock.grid, clock.lengths.min())
        outside = table.times[(table.times < start - slack) | (table.times > end + slack)]
        if outside.size:
            raise InputError(
                f"a sensor is read at t = {outside[0]:.10g}, outside the run from t = {start:.10g} "
                f"to {end:.10g} ({outside.size} of {table.times.size} times are)"
            )
        shares = interpolation_matrix(clock.grid, np.clip(table.times, start, end))
        self.nodes = np.unique(shares.indices).tolist()
        self._shares, self._values, self._weights = shares[:, self.nodes], values, weights

    def _readings(self, trajectory: Trajectory) -> Array:
        """By time and hosted entry, without the offsets."""
        if self._shares is None:
            return np.array([self._probe.matrix(stage) for stage in trajectory.stages])
        return self._shares @ np.array(
            [self._probe.matrix(trajectory.nodes[n]) for n in self.nodes]
        )

    def _spread(self, weighted: Array) -> Slopes:
        def pull(row: Array) -> list[Array | None]:
            return [self._probe.matrix.transposed(row), *self._no_controls]

        if self._shares is None:
            return Slopes(at_stage=lambda step: pull(weighted[step] / self._clock.lengths[step]))
        by_node = dict(zip(self.nodes, self._shares.T @ weighted, strict=True))
        return Slopes(at_node=lambda node: pull(by_node[node]) if node in by_node else None)
