"""The admissible set in the terms of the interior-point method."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ..optimize.interior.protocol import Outline, Rows
from ..runtime.parallel import total
from ..runtime.scratch import outer

if TYPE_CHECKING:
    from .product import ProductSet


def outline_of(admissible: "ProductSet") -> Outline:
    """For sets that are no more than a box, limits and an L1 term. Collective."""
    parts, metric, l1 = admissible.parts, admissible.metric, None
    count = metric.component_count
    labels = metric.spread_out(np.arange(count, dtype=float)).astype(np.int32)
    shares = metric.diagonal()
    shares /= total(metric.comm, np.bincount(labels, shares, count))[labels]
    lower, upper = (metric.filled([getattr(p, side) for p in parts]) for side in ("lower", "upper"))
    if any(part.sparsity for part in parts):
        l1 = metric.filled([p.sparsity * outer(p.metric.weights, p.metric.volumes) for p in parts])

    matrices, rows = [scipy.sparse.csr_array((0, metric.size))], [np.empty((0, 4))]
    for part, places in zip(parts, metric.split(np.arange(metric.size)), strict=True):
        if part.limits is not None:
            matrices.append(part.limits.matrix(places, metric.size))
            size = matrices[-1].shape[0]
            columns = part.limits.least, part.limits.most, 1 / size, len(rows) - 1
            rows.append(np.column_stack([np.resize(column, size) for column in columns]))
    least, most, parts_of_time, owners = np.vstack(rows)[: 0 if metric.comm.rank else None].T
    return Outline(
        Rows(lower, upper, shares, labels, count),
        l1,
        scipy.sparse.vstack(matrices, format="csr"),
        Rows(least, most, parts_of_time, owners.astype(np.int32), len(rows) - 1),
    )
