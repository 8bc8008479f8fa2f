"""All controls' unknowns as one flat array, and the ways between it and the forms' functions."""

from collections.abc import Callable, Sequence

import numpy as np

from ..assembly.split_form import ByUnknown
from ..runtime.parallel import Array
from ..runtime.scratch import zeros
from .admissible_set import FeasibleSet
from .product import ProductMetric, ProductSet
from .unknowns import Unknowns


class ControlVector:
    def __init__(self, parts: Sequence[Unknowns]) -> None:
        self.parts = parts
        self._labels = [part.components.labels for part in parts]
        self._counts = [part.components.count for part in parts]

    @property
    def metric(self) -> ProductMetric:
        return ProductMetric([part.metric for part in self.parts], self._labels, self._counts)

    def product_of(self, sets: Sequence[FeasibleSet]) -> ProductSet:
        return ProductSet(sets, self._labels, self._counts, [part.profile for part in self.parts])

    def by_step(self, flat: Array) -> Callable[[int], list[Array]]:
        """A function from a step to the owned dofs of each control at that step."""
        pairs = list(zip(self.parts, self.metric.split(flat), strict=True))
        return lambda step: [part.expand(rows[min(step, len(rows) - 1)]) for part, rows in pairs]

    def penalty(self, flat: Array) -> float:
        """The L1 terms."""
        sets = [
            FeasibleSet(part.metric, sparsity=float(part.stated.sparsity)) for part in self.parts
        ]
        return self.product_of(sets).penalty(flat)

    def collector(self) -> "Derivative":
        return Derivative(self.parts, self.metric)


class Derivative:
    """Adds up a derivative by the unknowns, in `flat`, from derivatives by the dofs."""

    def __init__(self, parts: Sequence[Unknowns], metric: ProductMetric) -> None:
        self.flat = zeros(metric.size)
        self._parts, self._rows = parts, metric.split(self.flat)

    def at_stage(self, step: int, length: float, by_control: ByUnknown) -> None:
        for part, rows, derivative in zip(self._parts, self._rows, by_control, strict=True):
            if derivative is None:
                continue
            if len(rows) == 1:
                rows[0] += length * part.restrict(derivative)
            else:
                np.multiply(part.restrict(derivative), length, out=rows[step])

    def once(self, by_control: ByUnknown) -> None:
        """For controls that are constant in time."""
        self.at_stage(0, 1.0, by_control)
