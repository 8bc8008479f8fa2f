"""Small collective operations that keep all ranks on the same path."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .errors import InputError, SolveError

type Array = npt.NDArray[np.float64]
type Indices = npt.NDArray[np.integer[Any]]


def total(comm: MPI.Comm, values: npt.ArrayLike) -> Array:
    """Sum a number or an array over all ranks."""
    result = np.array(values, dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def dot(comm: MPI.Comm, first: Array, second: Array) -> float:
    """The Euclidean product of two distributed arrays of any shape."""
    local = float(np.dot(first.ravel(), second.ravel()))
    return local if comm.size == 1 else float(total(comm, local))


def length(comm: MPI.Comm, values: Array) -> float:
    """The Euclidean norm of a distributed array."""
    return dot(comm, values, values) ** 0.5


def largest(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """The largest entry on any rank; minus infinity if there is none."""
    return comm.allreduce(float(np.max(np.asanyarray(values, float), initial=-np.inf)), op=MPI.MAX)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on some rank."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LOR)


def agreed[T](comm: MPI.Comm, value: T) -> T:
    """Rank 0's value of what all have computed alike: unlike processors may round differently."""
    return value if comm.size == 1 else comm.bcast(value)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    # Only the kind and the text travel: an arbitrary exception may not survive pickling.
    kind = next((k for k in (InputError, SolveError) if isinstance(failure, k)), RuntimeError)
    report = None if failure is None else (kind, str(failure))
    reports = [report for report in comm.allgather(report) if report is not None]
    if failure is not None:
        raise failure
    if reports:
        kind, message = reports[0]
        raise kind(message)
