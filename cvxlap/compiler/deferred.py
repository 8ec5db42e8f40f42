"""A block that is built and compiled on the worker that keeps it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.readings import Readings
from cvxlap.compiler.source import Source
from cvxlap.compiler.sources import Sources
from cvxlap.compiler.trees import next_id, reserve_ids
from cvxlap.errors import BlockError, ModelError
from cvxlap.kernels.base import Kernel, Outcome, Recipe, SolverChoice
from cvxlap.locks import CVXPY_LOCK


@dataclass(eq=False)
class DeferredRecipe(Recipe):
    build: Callable[[], Source]
    solver: SolverChoice
    highest_id: int = field(default_factory=next_id)
    name = "deferred"
    runs_user_code = True

    @property
    def cost(self) -> float:
        return 1e-2

    def start(self, previous: Kernel | None = None) -> Kernel:
        with CVXPY_LOCK:
            # The CVXPY objects that came with `build` must not share ids with those that it makes.
            reserve_ids(self.highest_id)
            source = self.build()
            source.check_convex()
        if source.is_integer or source.coupled[0].is_complex():
            reason = "a DeferredBlock cannot hold integer variables or a complex coupled one. Use a Block."
            raise BlockError(int(source.nodes[0]), reason, ModelError)
        return _DeferredKernel(source, self.solver)


class _DeferredKernel(Kernel):
    def __init__(self, source: Source, solver: SolverChoice) -> None:
        offsets = np.zeros(source.nodes[0] + 2, int)
        offsets[-1] = len(source.entry_index)
        self._plan = Plan(Readings(Sources([source], offsets, is_complex=False)), {})
        self._solver = solver
        self._recipe: Recipe | None = None
        self._kernel: Kernel | None = None
        self._alpha: Array | None = None
        self._current = self._update(uniform=True)

    def _update(self, uniform: bool) -> Kernel:
        self._plan.read(self._solver, closed_forms=uniform)
        recipe = self._plan.refresh(self._solver)[0].recipe
        if self._kernel is None or recipe is not self._recipe:
            self._kernel, self._recipe = recipe.start(self._kernel), recipe
        return self._kernel

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        # Each solve brings a new alpha, so this also notices a change to a Parameter.
        if alpha is not self._alpha:
            self._current = self._update(uniform=bool(np.all(alpha == alpha[0])))
            self._alpha = alpha
        outcome = self._current.prox(v, alpha, tolerance)
        return replace(outcome, objective=outcome.objective + self._plan.constant)

    def check_bounded(self) -> None:
        self._current.check_bounded()

    def solution(self) -> tuple[Any, Array, Array] | None:
        return self._current.solution()
