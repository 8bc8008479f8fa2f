"""A result that can show, save and load itself."""

from dataclasses import dataclass

from .model.problem import Problem
from .result import Result


@dataclass(frozen=True, eq=False)
class Solution(Result):
    problem: Problem | None = None
