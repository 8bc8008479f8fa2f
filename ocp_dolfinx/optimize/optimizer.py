"""What the iteration asks of an optimiser, and the list of those in `methods/`."""

import pkgutil
from abc import ABC, abstractmethod
from importlib import import_module
from typing import ClassVar

from . import methods
from .protocol import Face, Objective, Point
from .scales import ScaledObjective

INTERIOR = "interior"  # has a loop of its own, in `interior/`
MODEL = "model"


class Optimizer(ABC):
    """`class Mine(Optimizer, name="mine")` makes `optimizer="mine"` work.

    `tol` is the residual to be reached. A new one is made whenever the inner product changes.
    """

    _by_name: ClassVar[dict[str, type["Optimizer"]]] = {}
    _name: ClassVar[str]

    def __init_subclass__(cls, name: str) -> None:
        Optimizer._by_name[name], cls._name = cls, name

    def __init__(self, objective: ScaledObjective, tol: float) -> None:
        self.objective, self.tol = objective, tol
        self.admissible, self.metric = objective.admissible, objective.admissible.metric

    @property
    def alpha(self) -> float:
        """The curvature of the control's own cost."""
        return self.objective.alpha

    @property
    def last_word(self) -> str:
        """Its name, or that of the optimiser that it has handed over to."""
        return self._name

    @property
    def meets_bounds(self) -> bool:
        """Whether its last point ends a proximal step, and so is on any bound that presses it."""
        return False

    @abstractmethod
    def advance(self, point: Point, natural: Face, residual: float) -> Point:
        """A better point. `natural` is where the projected gradient step of 1 / alpha ends."""

    def gradient_step(self, point: Point, natural: Face, curvature: float) -> Face:
        if curvature == self.alpha:
            return natural
        return self.admissible.step(point.control, point.derivative, curvature)


def optimizers() -> dict[str, type[Optimizer]]:
    for module in pkgutil.iter_modules(methods.__path__):
        import_module(f"{methods.__name__}.{module.name}")
    return dict(sorted(Optimizer._by_name.items()))


def choices() -> tuple[str, ...]:
    return ("auto", *optimizers(), INTERIOR)


def choose(name: str, objective: Objective) -> str:
    if name != "auto":
        return name
    return MODEL if objective.is_worth_a_model else plain_choice(objective)


def plain_choice(objective: Objective | ScaledObjective) -> str:
    """Newton wins where a Hessian action costs no more than a gradient and needs no assembly.

    It also takes far fewer projections.
    """
    return "newton" if objective.is_quadratic or objective.admissible.is_dear else "lbfgs"
