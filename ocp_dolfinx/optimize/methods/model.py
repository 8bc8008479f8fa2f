"""Steps to the minimum of a small model, which learns from each point that it leads to.

The model has the true derivative and an approximate Hessian, so it only proposes: the cost accepts
or rejects a step, and the true residual ends the iteration. Curvature that the model missed along
one step damps the next. Where the model does not pay, a plain optimiser takes over for good.
"""

import numpy as np

from ...runtime.errors import SolveError
from ..line_search import Trial, attempt
from ..model_step import ModelStep
from ..optimizer import MODEL, Optimizer, optimizers, plain_choice
from ..protocol import Face, Model, Point
from ..scales import ScaledObjective

_EASY = 0.1  # a model this stiff, over alpha, is not needed: a gradient step gains a digit
_MOST_PRODUCTS = 300  # for one step; more means that alpha is too small for this method
_PATIENCE = 4  # steps, in which the decrease that they promise has to fall tenfold
_MOST_RANK_A_DIGIT = 30  # a model that needs more, and is still poor, will not get there
_ACCURACY = 0.02  # of a step; the model itself is seldom better


class ModelSteps(Optimizer, name=MODEL):
    def __init__(self, objective: ScaledObjective, tol: float) -> None:
        super().__init__(objective, tol)
        self._plain = optimizers()[plain_choice(objective)](objective, tol)
        self._model: Model | None = None
        self._damping, self._gives_way = 0.0, False
        self._promises: list[float] = []
        self._steepness: list[float] = []

    @property
    def last_word(self) -> str:
        return self._plain.last_word if self._gives_way else MODEL

    @property
    def meets_bounds(self) -> bool:
        return self._model is not None

    def advance(self, point: Point, natural: Face, residual: float) -> Point:
        self._steepness.append(self.objective.steepness)
        if self._model is None and not self._gives_way:
            if len(self._steepness) == 1 and self._may_be_easy(point, natural):
                return self._plain.advance(point, natural, residual)
            if self._steepness[-1] > _EASY * self._steepness[0]:
                self._model = self.objective.model()
        while self._model is not None:
            trial = self._try(self._model, point, residual)
            if trial is None or self._is_stuck(self._model):
                self._model = None
            if trial is not None and trial.accepted:
                return trial.point
            del trial
        self._gives_way = True
        return self._plain.advance(point, natural, residual)

    def _may_be_easy(self, point: Point, natural: Face) -> bool:
        """Whether to try a gradient step before paying for second derivatives.

        It is too long for certain if it promises to lower the cost by more than there is.
        """
        if self.objective.is_quadratic:
            return False
        slope = self.metric.pair(point.derivative, natural.point - point.control)
        slope += self.admissible.penalty(natural.point, point.control)
        return -slope - self.objective.steepness**2 / (2 * self.alpha) <= point.magnitude

    def _try(self, model: Model, point: Point, residual: float) -> Trial | None:
        try:
            model.learn()
            step = ModelStep(model, point, self.alpha + self._damping)
            if not (self._promises or step.stiffness > _EASY * self.alpha):
                return None
            # No more digits than the model has, than hold far from the end, or than are missing.
            doubt = 3 * self._damping / (self.alpha + self._damping)
            accuracy = max(_ACCURACY, 0.1 * max(doubt, residual, self.tol / residual))
            control = step.solve(accuracy, _MOST_PRODUCTS, is_far=residual > 0.1)
            if control is None or not step.squared:
                return None
            is_last = residual * self._contraction < self.tol
            trial = attempt(self.objective, point, control, exact=is_last)
        except SolveError:
            return None
        if trial is not None:
            missed = trial.bending / step.squared - step.stiffness - self.alpha
            self._damping = max(missed, 0.0) / 2
            self._promises.append(abs(trial.slope))
        return trial

    @property
    def _contraction(self) -> float:
        """What the next step is expected to leave of the residual."""
        recent = self._steepness[-3:]
        return (recent[-1] / recent[0]) ** 0.5 if len(recent) == 3 else np.inf

    def _is_stuck(self, model: Model) -> bool:
        digits, rank = np.log10(self._promises[0] / min(self._promises)) / 2, model.shape[1]
        if self._damping > self.alpha / 2 and rank > _MOST_RANK_A_DIGIT * max(digits, 1):
            return True
        earlier, recent = self._promises[:-_PATIENCE], self._promises[-_PATIENCE:]
        return bool(earlier) and not min(recent) < 0.1 * min(earlier)
