"""PDE-constrained optimal control on FEniCSx. The names in `__all__` are the public interface."""

# ruff: noqa: E402
from .environment import check_environment

check_environment()

from .adaptation import adapt
from .analysis.norms import error, norm
from .analysis.projections import l2_projection, ritz_projection
from .analysis.rates import rates
from .analysis.taylor import taylor_test
from .errors import InputError, SolveError
from .estimation.estimate import estimate
from .io.meshes.read import read_mesh
from .model.admissible import Box, Budget
from .model.boundary import dirichlet
from .model.control import Control, amplitudes
from .model.data import Data
from .model.domain import Domain
from .model.evolution import BACKWARD_EULER, CRANK_NICOLSON, Evolution
from .model.problem import Problem
from .monitor import Monitor
from .progress import Progress
from .series import Series
from .solution import Solution, load
from .solver import NotConvergedError, simulate, solve
from .study import Study

__all__ = [
    "BACKWARD_EULER",
    "CRANK_NICOLSON",
    "Box",
    "Budget",
    "Control",
    "Data",
    "Domain",
    "Evolution",
    "InputError",
    "Monitor",
    "NotConvergedError",
    "Problem",
    "Progress",
    "Series",
    "Solution",
    "SolveError",
    "Study",
    "adapt",
    "amplitudes",
    "dirichlet",
    "error",
    "estimate",
    "l2_projection",
    "load",
    "norm",
    "rates",
    "read_mesh",
    "ritz_projection",
    "simulate",
    "solve",
    "taylor_test",
]
