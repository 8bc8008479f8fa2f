"""Pointwise bounds for a control in the Bernstein basis."""

from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from ...assembly.clock import Clock
from ...fields.interpolation import Interpolator
from ...model.admissible import Box
from ...model.data import Data, as_data
from ...runtime.parallel import Array, largest


def bernstein_box(
    box: Box, nodal: fem.FunctionSpace, space: fem.FunctionSpace, clock: Clock, times: Array
) -> Box:
    """The coefficients of the bounds' interpolants in the Lagrange space `nodal`. Collective.

    Beside a jump these overshoot, so they are kept within the bound's range. Where they cross, or
    are undefined beside an infinite value, the nodal values stand in.
    """
    given = [box.lower, box.upper]
    fields = {
        side: as_data(nodal, bound, "a bound")
        for side, bound in enumerate(given)
        if not (bound is None or isinstance(bound, Real))
    }
    if not fields:
        return box
    if not any(map(clock.varies, fields.values())):
        times = times[:1]
    source = fem.Function(nodal)
    convert, rows = Interpolator(space).formula(source), []
    for time in times:
        values = np.empty((2, len(source.x.array)))
        for side, missing in enumerate((-np.inf, np.inf)):
            values[side] = given[side] if isinstance(given[side], Real) else missing
        coefficients = values.copy()
        for side, field in fields.items():
            clock.set(time, [field], slice(0))
            source.x.array[:] = values[side] = field.x.array
            least, most = (
                s * largest(space.mesh.comm, s * values[side][np.isfinite(values[side])])
                for s in (-1, 1)
            )
            found = convert()
            coefficients[side] = np.where(np.isfinite(found), found.clip(least, most), np.nan)
        is_usable = np.isfinite(coefficients) & (coefficients[0] <= coefficients[1])
        rows.append(np.where(is_usable, coefficients, values))
    bounds: list[Any] = given
    for side in fields:
        bounds[side] = Data(space, [row[side] for row in rows], times=times if rows[1:] else None)
    return Box(*bounds)
