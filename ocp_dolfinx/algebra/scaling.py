"""Takes the units out of a matrix.

Each equation and each component of the unknown gets one factor, such that the blocks of the matrix
come as near to size 1 as they can, in the least squares of their logarithms (after Curtis and
Reid). The scaled matrix is then the same whatever units the components were in.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..fields.components import Components
from ..runtime.parallel import Array
from .operator import Operator, rows_of

_DIAGONAL_WEIGHT = 30.0


class Scaling(NamedTuple):
    """The factors of each component's `rows` and `columns`, and the `blocks`' sizes after them."""

    rows: Array
    columns: Array
    blocks: Array


def equilibrate(operator: Operator, components: Components) -> Scaling:
    """Scale the matrix in place. Collective."""
    blocks, count = _block_sizes(operator, components), components.count
    if not np.isfinite(blocks).all():
        return Scaling(np.ones(count), np.ones(count), blocks)
    if count == 1:  # a power of two changes no digit
        factor = np.exp2(-np.frexp(blocks[0])[1].astype(float))
        operator.matrix.scale(factor[0])
        return Scaling(factor, np.ones(1), factor * blocks)
    i, j = np.nonzero(blocks)
    weights, units = np.where(i == j, _DIAGONAL_WEIGHT, 1.0), np.eye(2 * count)
    system = weights[:, None] * (units[i] + units[count + j])
    logarithms = np.linalg.lstsq(system, -weights * np.log(blocks[i, j]))[0].reshape(2, count)
    if np.allclose(blocks, blocks.T, rtol=1e-12, atol=0):
        logarithms[:] = logarithms.mean(axis=0)
    rows, columns = np.exp(logarithms)
    operator.scale(rows[components.labels], columns[components.labels])
    return Scaling(rows, columns, rows[:, None] * blocks * columns)


def _block_sizes(operator: Operator, components: Components) -> Array:
    """About the sum of magnitudes in a row of each block."""
    matrix = operator.matrix
    if components.count == 1:
        return np.array([[matrix.norm(PETSc.NormType.INFINITY)]])
    absolute = Operator.from_rows(abs(rows_of(matrix)), len(components.labels), components.comm)
    members = (1.0 * (components.labels == k) for k in range(components.count))
    sums = [components.sums(absolute(own)) for own in members]
    absolute.destroy()
    sizes = np.maximum(components.sums(np.ones(len(components.labels))), 1)
    return np.transpose(sums) / np.sqrt(np.outer(sizes, sizes))
