"""PDE-constrained optimal control on FEniCSx."""

from mpi4py import MPI  # noqa: F401

from .errors import InputError, SolveError
from .model.domain import Domain
from .series import Series

__all__ = ["Domain", "InputError", "Series", "SolveError"]
