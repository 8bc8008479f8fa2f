"""The inner product of one control.

Its unknowns are an array with a row for each time step, or a single row, and a column for each
that this rank owns. A derivative has the same shape, and acts on them by the plain product.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, dot
from ..runtime.scratch import outer

# The least eigenvalue of a P1 mass matrix divided by its diagonal, on any simplex mesh. For other
# elements it is too high, which slows the iterations that use it but does not harm them.
LEAST_EIGENVALUE = 0.5


@dataclass(frozen=True, eq=False)
class Metric:
    """(a, b) = sum over rows i of weights[i] * a[i] . S M S b[i], with a diagonal S.

    `mass` multiplies by M, and is None if M is diagonal. `diagonal` is that of S M S, and `roots`
    that of S. `volumes` integrates a row, and `spread` bounds the eigenvalues of M divided by its
    diagonal from above.
    """

    comm: MPI.Comm
    weights: Array
    diagonal: Array
    volumes: Array
    mass: Callable[[Array], Array] | None = None
    spread: float = 1.0
    roots: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights), len(self.diagonal)

    @cached_property
    def scaling(self) -> Array:
        """The diagonal of the whole space-time matrix, with one row if all rows are equal."""
        distinct = self.weights if np.ptp(self.weights) else self.weights[:1]
        return outer(distinct, self.diagonal)

    def weighted(self, factors: Array | float) -> "Metric":
        """With the squares of all columns, or of each, multiplied by a factor."""
        return replace(self, diagonal=self.diagonal * factors, roots=self.roots * factors**0.5)

    def apply(self, control: Array) -> Array:
        """The derivative that pairs like the inner product with this control."""
        if self.mass is None:
            return control * self.scaling
        result, roots = np.empty_like(control), self.roots
        for target, weight, row in zip(result, self.weights, control, strict=True):
            if isinstance(roots, np.ndarray):
                np.multiply(self.mass(roots * row), weight * roots, out=target)
            else:
                np.multiply(self.mass(row), weight * roots**2, out=target)
        return result

    def pair(self, derivative: Array, control: Array) -> float:
        return dot(self.comm, derivative, control)

    def norm(self, control: Array) -> float:
        return max(self.pair(self.apply(control), control), 0.0) ** 0.5

    def rough_norm(self, control: Array) -> float:
        """Euclidean, but in the same unit for all columns."""
        scaled = control * self.roots if isinstance(self.roots, np.ndarray) else control
        return dot(self.comm, scaled, scaled) ** 0.5
