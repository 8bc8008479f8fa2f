"""Several controls as one flat array, in the terms of `optimize.protocol`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..optimize.interior.protocol import Outline
from ..runtime.parallel import Array, Indices, dot, total
from ..runtime.scratch import empty, filled
from .admissible_set import Face, FeasibleSet, Mask
from .inner_product import Metric
from .outline import outline_of


class ProductMetric:
    """`labels` has, for each control, the component of each column, and `counts` their number."""

    def __init__(
        self, parts: Sequence[Metric], labels: Sequence[Indices], counts: Sequence[int]
    ) -> None:
        self.parts, self.labels, self.counts, self.comm = parts, labels, counts, parts[0].comm
        self.component_count = sum(counts)
        self._ends = np.cumsum([np.prod(part.shape) for part in parts])
        self.size = int(self._ends[-1])

    def split(self, flat: np.ndarray) -> list[Array]:
        """A view of each control's rows."""
        pieces = np.split(flat, self._ends[:-1])
        return [piece.reshape(part.shape) for piece, part in zip(pieces, self.parts, strict=True)]

    def by_column(self, by_component: Array) -> list[Array | float]:
        pieces = np.split(by_component, np.cumsum(self.counts)[:-1])
        return [
            piece[labels] if len(piece) > 1 else float(piece[0])
            for piece, labels in zip(pieces, self.labels, strict=True)
        ]

    def apply(self, control: Array) -> Array:
        return joined([m.apply(u) for m, u in zip(self.parts, self.split(control), strict=True)])

    def pair(self, derivative: Array, control: Array) -> float:
        return dot(self.comm, derivative, control)

    def norm(self, control: Array) -> float:
        return max(self.pair(self.apply(control), control), 0.0) ** 0.5

    def norms(self, control: Array) -> Array:
        if self.component_count == 1:
            return np.array([self.norm(control)])
        squares = self.split(self.apply(control) * control)
        sums = [
            np.bincount(labels, rows.sum(axis=0), count)
            for rows, labels, count in zip(squares, self.labels, self.counts, strict=True)
        ]
        return np.sqrt(np.abs(total(self.comm, np.concatenate(sums))))

    def spread_out(self, by_component: Array) -> Array:
        return self.filled(self.by_column(by_component))

    def diagonal(self) -> Array:
        return self.filled([part.scaling for part in self.parts])

    def filled(self, values: Sequence[Array | float]) -> Array:
        """A flat array from something for each control that can be broadcast to its rows."""
        result = empty(self.size)
        for rows, value in zip(self.split(result), values, strict=True):
            rows[:] = value
        return result


class ProductSet:
    """`profiles` has each control's own weight over its least, which `weighted` takes in."""

    def __init__(
        self,
        parts: Sequence[FeasibleSet],
        labels: Sequence[Indices],
        counts: Sequence[int],
        profiles: Sequence[Array | float] | None = None,
    ) -> None:
        self.parts, self._profiles = parts, profiles or [1.0] * len(parts)
        self.metric = ProductMetric([part.metric for part in parts], labels, counts)
        self.is_met_inexactly = any(part.limits is not None for part in parts)
        self.is_dear = any(part.is_dear for part in parts)

    def weighted(self, weights: Array) -> "ProductSet":
        factors = zip(self.parts, self.metric.by_column(weights), self._profiles, strict=True)
        parts = [part.weighted(factor * profile) for part, factor, profile in factors]
        return ProductSet(parts, self.metric.labels, self.metric.counts)

    def penalty(self, control: Array, origin: Array | None = None) -> float:
        arrays = [control] if origin is None else [control, origin]
        return sum(part.penalty(*rows) for part, *rows in self._each(*arrays))

    def project(self, control: Array) -> Array:
        return joined([part.project(rows) for part, rows in self._each(control)])

    def step(self, control: Array, derivative: Array, curvature: float) -> "ProductFace":
        faces = [part.step(*rows, curvature) for part, *rows in self._each(control, derivative)]
        return ProductFace(faces, self.metric)

    def gradient(self, derivative: Array) -> Array:
        return joined([part.whole(rows).gradient(rows) for part, rows in self._each(derivative)])

    def outline(self) -> Outline:
        return outline_of(self)

    def _each(self, *arrays: Array) -> "zip[tuple]":
        return zip(self.parts, *map(self.metric.split, arrays), strict=True)


@dataclass(frozen=True, eq=False)
class ProductFace:
    parts: Sequence[Face]
    metric: ProductMetric

    @cached_property
    def point(self) -> Array:
        return joined([face.point for face in self.parts])

    @cached_property
    def free(self) -> Mask | None:
        if all(face.free is None for face in self.parts):
            return None
        return joined(
            [filled(f.point.shape, True, bool) if f.free is None else f.free for f in self.parts]
        )

    def slope(self, derivative: Array) -> Array:
        return joined([face.slope(rows) for face, rows in self._each(derivative)])

    def restrict(self, derivative: Array) -> Array:
        return joined([face.restrict(rows) for face, rows in self._each(derivative)])

    def tangent(self, direction: Array) -> Array:
        return joined([face.tangent(rows) for face, rows in self._each(direction)])

    def gradient(self, restricted: Array) -> Array:
        return joined([face.gradient(rows) for face, rows in self._each(restricted)])

    def moved(self, direction: Array) -> Array:
        return joined([face.moved(rows) for face, rows in self._each(direction)])

    def _each(self, array: Array) -> "zip[tuple[Face, Array]]":
        return zip(self.parts, self.metric.split(array), strict=True)


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0].ravel() if len(parts) == 1 else np.concatenate([p.ravel() for p in parts])
