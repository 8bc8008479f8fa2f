"""The one time at which a picture shows all its fields. All is collective."""

from collections.abc import Sequence

import numpy as np

from ...fields.series import Series
from ...results.record import Field, Result
from ...runtime.parallel import Array
from .scenes import sizes_over_time


def moment_of(result: Result, fields: Sequence[Field], wanted: float | None) -> float | None:
    """The stored time nearest to `wanted`, or a telling one. None if no field varies in time.

    Fields that are stored at different times meet at the ends of the steps.
    """
    moving = [field for field in fields if len(field.series) > 1]
    if not moving:
        return None
    times = moving[0].series.times
    if not all(np.array_equal(field.series.times, times) for field in moving):
        # At the start, the controls have done nothing yet.
        times = result.state.times[1 if wanted is None else 0 :]
    if wanted is not None:
        return float(times[np.abs(times - wanted).argmin()])
    # A product favours a time when all fields show something over one when most of them peak.
    shares = [_interest(result, field)[frames_at(field.series, times)] for field in moving]
    scores = np.prod(np.add(shares, 0.02), axis=0)
    return float(times[np.flatnonzero(scores >= (1 - 1e-9) * np.max(scores))[-1]])


def frames_at(series: Series, times: Array) -> np.ndarray:
    """The values stored at these times, or else those of the steps that end there."""
    slack = 1e-6 * np.diff(series.times).min() if len(series) > 1 else 0.0
    return np.maximum(np.searchsorted(series.times, times + slack, side="right") - 1, 0)


def _interest(result: Result, field: Field) -> Array:
    """From 0 to 1 as the field grows, whatever its unit. An empty active set is worth nothing."""
    sizes = sizes_over_time(field.series)
    if field.kind == "active":
        control = Field("control", field.number, result.controls[field.number])
        return (sizes > 0) * (1 + _interest(result, control)) / 2
    # From the least size, since a temperature in kelvins is large at all times.
    rise = np.ptp(sizes)
    return np.sqrt((sizes - sizes.min()) / rise) if rise > 1e-9 * sizes.max() else 0 * sizes
