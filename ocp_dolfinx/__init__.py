"""PDE-constrained optimal control on FEniCSx. The names in `__all__` are the public interface."""

# ruff: noqa: E402
from .runtime.environment import check_environment

check_environment()

from .adaptivity.estimate import estimate
from .adaptivity.loop import adapt
from .fields.series import Series
from .io.meshes.read import read_mesh
from .io.sensors.read import read_sensors
from .meshes.domain import Domain
from .model.admissible import Box, Budget
from .model.boundary import dirichlet
from .model.constraints import Integral, Pointwise
from .model.control import Control, amplitudes
from .model.data import Data
from .model.evolution import Evolution
from .model.problem import Problem
from .model.schemes import BACKWARD_EULER, CRANK_NICOLSON
from .model.sensors import Sensors
from .model.study import Study
from .results.norms import error, norm
from .results.projections import l2_projection, ritz_projection
from .results.rates import rates
from .runtime.errors import InputError, SolveError
from .solving.monitor import Monitor
from .solving.progress import Progress
from .solving.solution import Solution, load
from .solving.solver import NotConvergedError, Solver, simulate, solve
from .solving.taylor import taylor_test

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
    "Integral",
    "Monitor",
    "NotConvergedError",
    "Pointwise",
    "Problem",
    "Progress",
    "Sensors",
    "Series",
    "Solution",
    "SolveError",
    "Solver",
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
    "read_sensors",
    "ritz_projection",
    "simulate",
    "solve",
    "taylor_test",
]
