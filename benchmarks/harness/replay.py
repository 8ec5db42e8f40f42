"""A sequence of re-solves, which the harness calls as it does one problem."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.harness.case import Model


class Replay:
    """Updates one model with each step in turn, and solves it. It is optimal only if every solve is."""

    def __init__(self, model: Model, steps: Sequence[Any]) -> None:
        self._model, self.steps = model, steps

    def solve(self, **keywords: Any) -> None:
        problem, self._answers, self.status, iterations = self._model.problem, [], cp.OPTIMAL, 0
        for step in self.steps:
            self._model.update(step)
            problem.solve(**keywords)
            self.status = self.status if problem.status == cp.OPTIMAL else problem.status
            if problem.status not in cp.settings.SOLUTION_PRESENT:
                break
            self._answers.append(self._model.answer())
            iterations += problem.solver_stats.num_iters or 0
        last = getattr(problem.solver_stats, "extra_stats", problem.solver_stats)
        self.solver_stats = SimpleNamespace(num_iters=iterations, extra_stats=last)

    def answer(self) -> np.ndarray:
        """A row a step."""
        return np.array(self._answers)
