"""Presents the parts on an executor to the methods as one proximal operator."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvxlap.admm.step import Sums, Update
from cvxlap.arrays import Array, as_index
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.executors.base import Executor, Orders, Question
from cvxlap.executors.guards import limit_blas
from cvxlap.kernels.base import Order, Outcome, Part, Verdict
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.methods.sweeps import Sweep
from cvxlap.solving.result import Deployment


class Sweeper:
    def __init__(self, executor: Executor, parts: Sequence[Part]) -> None:
        executor.load(parts)
        self._executor, self.parts = executor, parts
        self._places = [as_index(part.entries) for part in parts]
        self.kept: list[Any] | None = None
        self._sharing = [part.key for part in parts if part.recipe.shares_steps]
        self._curvature: Array | None = None
        self.map = executor.map

    def prox(self, v: Array, alpha: Array, tolerance: float, is_brief: bool = False) -> Sweep:
        orders = dict.fromkeys(self._sharing, Order(is_brief_prox=True)) if is_brief else None
        outcomes = self._sweep(v, alpha, tolerance, orders)
        x = self._gathered(outcomes, len(v))
        if not np.isfinite(x.sum()):
            broken = next(part for part in self.parts if not np.isfinite(x[part.entries].sum()))
            raise BlockError(int(broken.nodes[0]), "its update overflowed. Rescale the model's data.")
        objective = sum(outcome.objective for outcome in outcomes)
        return Sweep(x, objective, math.hypot(*(outcome.error for outcome in outcomes)))

    def _sweep(self, v: Array, alpha: Array, tolerance: float, orders: Orders | None) -> list[Outcome]:
        limit_blas()
        return self._executor.sweep(v, alpha, tolerance, orders)

    def _gathered(self, outcomes: list[Outcome], size: int) -> Array:
        _raise_any([outcome.verdict for outcome in outcomes])
        x = np.empty(size)
        for place, outcome in zip(self._places, outcomes, strict=True):
            x[place] = outcome.x
        return x

    def composite_recipes(self) -> list[CompositeRecipe]:
        """Those of the parts that were read as rows. Only such parts can join in one model."""
        return [part.recipe for part in self.parts if isinstance(part.recipe, CompositeRecipe)]

    def may_join(self, is_linked: bool) -> bool:
        """Only links know that entries are one, as the halves of a symmetric matrix are."""
        models = [recipe.model for recipe in self.composite_recipes()]
        has_own_columns = (np.count_nonzero(each.coupled) == len(each.entry_column) for each in models)
        return 0 < len(models) == len(self.parts) and (is_linked or all(has_own_columns))

    def entries(self) -> Array:
        """The places in `x` of those parts' entries."""
        places = (part.entries for part in self.parts if isinstance(part.recipe, CompositeRecipe))
        return np.concatenate([np.zeros(0, np.int32), *places])

    def shares_steps(self) -> bool:
        return bool(self._sharing)

    def steps_an_update(self) -> float:
        recipes = [part.recipe for part in self.parts]
        return sum(recipe.exact_cost for recipe in recipes) / sum(recipe.cost for recipe in recipes)

    def advance(
        self,
        v: Array,
        alpha: Array,
        tolerance: float,
        update: Update | None,
        retunes: bool,
        wants_value: bool,
    ) -> tuple[Sweep, list[Sums]]:
        orders = dict.fromkeys((part.key for part in self.parts), Order(update, retunes, wants_value))
        outcomes = self._sweep(v, alpha, tolerance, orders)
        sweep = Sweep(self._gathered(outcomes, len(v)), sum(each.objective for each in outcomes), 0.0)
        return sweep, [each.sums for each in outcomes if each.sums]

    def check_bounded(self) -> None:
        _raise_any(self._executor.boundedness())

    def is_polyhedral(self) -> bool:
        return all(part.recipe.is_polyhedral for part in self.parts)

    def curvature(self) -> Array:
        if self._curvature is None:
            curvature = np.zeros(sum(len(part.entries) for part in self.parts))
            if not any(part.recipe.needs_level_rho for part in self.parts):
                for part in self.parts:
                    curvature[part.entries] = part.recipe.curvature()
            self._curvature = curvature
        return self._curvature

    def stiffness(self) -> Array:
        stiffness = np.zeros(sum(len(part.entries) for part in self.parts))
        for part in self.parts:
            stiffness[part.entries] = part.recipe.stiffness()
        return stiffness

    def owners(self) -> Array:
        owners = np.zeros(sum(len(part.entries) for part in self.parts), int)
        for part in self.parts:
            owners[part.entries] = part.nodes[part.recipe.entry_owners()]
        return owners

    def largest_by_node(self, majorizer: Array, is_rho: bool = True) -> Array:
        """Raised, in place, to one value a node for the kernels that need that. It stays a majorizer."""
        return self._by_node(majorizer, np.max, is_rho)

    def _by_node(self, weights: Array, reduce: Callable[..., Array], is_rho: bool) -> Array:
        for part in self.parts:
            if part.recipe.needs_level_alpha or (is_rho and part.recipe.needs_level_rho):
                lines = weights[part.entries].reshape(len(part.nodes), -1)
                weights[part.entries] = np.repeat(reduce(lines, axis=1), lines.shape[1])
        return weights

    def mean_by_node(self, rho: Array) -> Array:
        return self._by_node(rho, lambda lines, axis: np.exp(np.log(lines).mean(axis)), is_rho=True)

    def keep(self) -> None:
        self.kept = self.details()

    def release(self) -> None:
        self.kept = None

    def details(self) -> list[Any]:
        return self.last_details() if self.kept is None else self.kept

    def last_details(self) -> list[Any]:
        """Those of the last sweep, even if that was a probe."""
        return self._executor.details()

    def ask(self, question: Callable[[Part], Question]) -> list[Any]:
        return self._executor.ask(question)

    def deployment(self) -> Deployment:
        """How many nodes each kernel has, what ran the last sweep, and on how many workers."""
        kernels: Counter[str] = Counter()
        for part in self.parts:
            kernels[part.recipe.name] += len(part.nodes)
        return Deployment(dict(kernels), self._executor.name, self._executor.workers)


def _raise_any(verdicts: Sequence[Verdict | None]) -> None:
    given = list(filter(None, verdicts))
    for status in ("infeasible", "unbounded"):
        nodes = sorted(node for verdict in given if verdict.status == status for node in verdict.nodes)
        if nodes:
            raise NoSolutionError(status, tuple(nodes))
