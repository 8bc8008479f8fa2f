"""A number that a user gave for the whole domain, at each of some times."""

from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ..forms.leaves import is_uniform, uniform_function
from ..model.sources import as_numbers
from ..runtime.errors import InputError
from ..runtime.parallel import Array, together
from .clock import Clock


def uniform_values(given: Any, name: str, clock: Clock, times: Array, comm: MPI.Comm) -> Array:
    """From a number, UFL in t, a function of t, or a number for each step. Collective.

    One number more than there are steps is for their ends.
    """
    if isinstance(given, Real):
        return np.full(len(times), float(given))
    is_ufl, values = isinstance(given, ufl.core.expr.Expr), np.empty(len(times))
    steps = len(clock.grid) - 1
    with together(comm):
        formula = uniform_function(given) if is_ufl and is_uniform(given) else lambda: np.empty(0)
        for index, time in enumerate(times):
            clock.set(time)
            if is_ufl:
                value = formula()
            else:
                value = as_numbers(given(time) if callable(given) else given, name)
            if value.shape in ((), (1,)):
                values[index] = value.item()
            elif value.shape == (steps,):
                values[index] = value[np.searchsorted(clock.grid, clock.step_around(time)[0])]
            elif value.shape == (steps + 1,) and clock.t is not None:
                values[index] = np.interp(time, clock.grid, value)
            else:
                raise InputError(
                    f"{name} must be a number, one for each step, or depend on t alone"
                )
    if np.isnan(values).any():
        raise InputError(f"{name} is NaN or masked")
    return values
