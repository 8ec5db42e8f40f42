"""Presents the parts on an executor to the algorithms as one proximal operator."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxlap.algorithms.base import Sweep
from cvxlap.arrays import Array
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.executors import Executor
from cvxlap.executors.slicing import as_index
from cvxlap.kernels.base import Part
from cvxlap.kernels.direct.callback import CallbackRecipe


class Sweeper:
    def __init__(self, executor: Executor, parts: Sequence[Part]) -> None:
        self._executor, self._parts = executor, parts
        self._places = [as_index(part.entries) for part in parts]
        self._kept: list[Any] | None = None

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Sweep:
        outcomes = self._executor.sweep(v, alpha, tolerance)
        for status in ("infeasible", "unbounded"):
            nodes = sorted(node for outcome in outcomes if outcome.status == status for node in outcome.nodes)
            if nodes:
                raise NoSolutionError(status, tuple(nodes))
        x = np.empty(len(v))
        for place, outcome in zip(self._places, outcomes, strict=True):
            x[place] = outcome.x
        if not np.isfinite(x.sum()):
            broken = next(part for part in self._parts if not np.isfinite(x[part.entries].sum()))
            raise BlockError(int(broken.nodes[0]), "its update overflowed. Rescale the model's data.")
        objective = sum(outcome.objective for outcome in outcomes)
        return Sweep(x, objective, math.hypot(*(outcome.error for outcome in outcomes)))

    def curvature(self) -> Array:
        curvature = np.zeros(sum(len(part.entries) for part in self._parts))
        if any(
            part.recipe.needs_level_alpha or isinstance(part.recipe, CallbackRecipe) for part in self._parts
        ):
            return curvature  # That keeps ADMM's rho as level as the majorizer is.
        for part in self._parts:
            curvature[part.entries] = part.recipe.curvature()
        return curvature

    def keep(self) -> None:
        self._kept = self.details()

    def release(self) -> None:
        self._kept = None

    def details(self) -> list[Any]:
        return self._executor.details() if self._kept is None else self._kept
